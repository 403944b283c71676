package diskwal

import (
	"bytes"
	"errors"
	"io/fs"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/btrlog/pgbtrlog/internal/log/metadata"
	"github.com/btrlog/pgbtrlog/internal/log/wire"
)

var small = Geometry{Block: 1024, FileSize: 16 << 10, MaxBatch: 4 << 10}

type memoryDisk struct {
	manifest []byte
	files    map[int][]byte
	full     bool
	// onChange is called after each change, to see what a crash there would leave.
	onChange func()
}

func (d *memoryDisk) ReadManifest() ([]byte, error) {
	if d.manifest == nil {
		return nil, fs.ErrNotExist
	}
	return d.manifest, nil
}

func (d *memoryDisk) changed() error {
	if d.onChange != nil {
		d.onChange()
	}
	return nil
}

func (d *memoryDisk) WriteManifest(data []byte) error {
	if d.full {
		return errors.New("no space left")
	}
	d.manifest = data
	return d.changed()
}

func (d *memoryDisk) Fill(n int, p []byte) error {
	d.files[n] = bytes.Clone(p)
	return d.changed()
}

func (d *memoryDisk) clone() memoryDisk {
	c := memoryDisk{manifest: d.manifest, files: map[int][]byte{}}
	for n, file := range d.files {
		c.files[n] = bytes.Clone(file)
	}
	return c
}

func (d *memoryDisk) Read(n int, p []byte) (int, error) {
	if d.files[n] == nil {
		return 0, fs.ErrNotExist
	}
	return copy(p, d.files[n]), nil
}

func (d *memoryDisk) Write(n int, offset int64, p []byte) error {
	copy(d.files[n][offset:][:len(p)], p)
	return nil
}

type fataler interface{ Fatalf(string, ...any) }

// node writes numbered records to one ring, and is the Replayer that gets them back.
type node struct {
	t      fataler
	disk   memoryDisk
	random *rand.ChaCha8
	rings  int
	wal    *WAL

	next     uint64
	needed   []written // in order
	replayed map[uint64][]byte
	states   []State
}

type written struct {
	lsn, firstBatch, lastBatch uint64
	data                       []byte
}

func newNode(t fataler) *node {
	n := &node{t: t, disk: memoryDisk{files: map[int][]byte{}}, random: rand.NewChaCha8([32]byte{}), rings: 1}
	n.restart()
	return n
}

func (n *node) Record(_ int, _ uint64, _ wire.LogID, f *wire.Fragment) {
	n.replayed[f.LSN] = append(n.replayed[f.LSN], f.Data...)
}

func (n *node) State(_ int, _ uint64, s *State) { n.states = append(n.states, *s) }

func (n *node) open() error {
	n.replayed, n.states = map[uint64][]byte{}, nil
	return n.openTo(n)
}

func (n *node) openTo(to Replayer) (err error) {
	size := 12 * int64(small.FileSize)
	n.wal, err = Open(&n.disk, Options{
		Rings: n.rings, Geometry: small, Preallocate: size, MaxBytes: size, Random: func(p []byte) { _, _ = n.random.Read(p) },
		OpenEpochs: func() (map[string]uint64, error) { return map[string]uint64{"open": 7}, nil },
	}, to)
	return err
}

func (n *node) restart() {
	if err := n.open(); err != nil {
		n.t.Fatalf("open: %v", err)
	}
}

func (n *node) ring() *Ring { return n.wal.Rings[0] }

func (n *node) append(data []byte) bool {
	if !n.ring().Reserve(len(data)+RecordOverhead, ForAppend) {
		return false
	}
	n.next++
	first := n.ring().Record(wire.LogID{1}, &wire.Header{Epoch: 1, LSN: n.next, Segment: 1, Size: uint32(len(data))}, 0, data)
	n.needed = append(n.needed, written{n.next, first, n.ring().Tail(), data})
	return true
}

func (n *node) bytes(size int) []byte {
	p := make([]byte, size)
	_, _ = n.random.Read(p)
	return p
}

func (n *node) writeOne() (Write, bool) {
	w, ok := n.ring().Next()
	if ok {
		_ = n.disk.Write(w.File, w.Offset, w.Data)
		n.ring().Written()
	}
	return w, ok
}

func (n *node) sync() (writes []Write) {
	for w, ok := n.writeOne(); ok; w, ok = n.writeOne() {
		writes = append(writes, w)
	}
	return writes
}

// release gives up all but the last records.
func (n *node) release(keep int) {
	n.needed = n.needed[max(0, len(n.needed)-keep):]
	if len(n.needed) > 0 {
		n.ring().Keep(n.needed[0].firstBatch)
	} else {
		n.ring().Keep(n.ring().Tail())
	}
}

// lost returns the needed records that the last restart did not bring back.
func (n *node) lost() (lsns []uint64) {
	for _, w := range n.needed {
		if got, ok := n.replayed[w.lsn]; !ok || !bytes.Equal(got, w.data) {
			lsns = append(lsns, w.lsn)
		}
	}
	return lsns
}

func TestCrashesLoseNothingDurableAndKeepTheDisksID(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		n := newNode(t)
		id := n.wal.Disk
		for range 150 {
			switch step := rapid.IntRange(0, 19).Draw(t, "step"); {
			case step%2 == 0:
				n.append(n.bytes(rapid.IntRange(0, 3*small.FileSize/2).Draw(t, "size")))
			case step < 6:
				n.writeOne()
			case step < 10:
				n.sync()
				n.ring().Idle(ForReclaim)
			case step < 16:
				n.release(rapid.IntRange(0, 5).Draw(t, "keep"))
			default:
				durable := n.ring().Durable()
				n.needed = slices.DeleteFunc(n.needed, func(w written) bool { return w.lastBatch > durable })
				if w, ok := n.ring().Next(); ok {
					for at := 0; at < len(w.Data); at += SectorSize {
						if rapid.Bool().Draw(t, "sector survives") {
							_ = n.disk.Write(w.File, w.Offset+int64(at), w.Data[at:][:SectorSize])
						}
					}
				}
				if n.restart(); n.wal.Disk != id || n.wal.Loss != "" || len(n.lost()) > 0 {
					t.Fatalf("lost records %v, or the disk's ID: %s", n.lost(), n.wal.Loss)
				}
			}
		}
		// However full it was, giving everything up makes room again.
		for range 3 {
			n.sync()
			n.release(0)
		}
		if n.sync(); !n.append(n.bytes(small.FileSize)) || len(n.disk.files) > 12 {
			t.Fatalf("a WAL of %d files that holds nothing has no room", len(n.disk.files))
		}
	})
}

func TestDamageNeverLosesARecordUnderTheSameID(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		n := newNode(t)
		// The second time, the disk has been damaged and repaired before.
		for range 2 {
			for range rapid.IntRange(1, 30).Draw(t, "records") {
				n.append(n.bytes(rapid.IntRange(0, 3000).Draw(t, "size")))
				n.sync()
				n.release(6)
			}
			n.sync()
			id, file := n.wal.Disk, rapid.SampledFrom(n.ring().used).Draw(t, "file").n
			at := rapid.IntRange(0, small.FileSize-1).Draw(t, "offset")
			switch rapid.IntRange(0, 5).Draw(t, "damage") {
			case 0:
				n.disk.files[file][at] ^= 4
			case 1:
				clear(n.disk.files[file][at:])
			case 2:
				n.disk.files[file] = n.disk.files[file][:at]
			case 3:
				delete(n.disk.files, file)
			case 4:
				n.disk.manifest = nil
			case 5:
				n.disk.manifest[at%len(n.disk.manifest)] ^= 4
			}
			n.restart()
			if changed := n.wal.Disk != id; changed != (n.wal.Loss != "") || len(n.lost()) > 0 && !changed {
				t.Fatalf("lost records %v; new ID %t; %q", n.lost(), changed, n.wal.Loss)
			}
			id, lost := n.wal.Disk, n.lost()
			if n.restart(); n.wal.Disk != id || !slices.Equal(n.lost(), lost) {
				t.Fatalf("a second restart lost %v after %v; %q", n.lost(), lost, n.wal.Loss)
			}
			n.needed = nil
		}
	})
}

func TestRecordCannotPoseAsABatch(t *testing.T) {
	n := newNode(t)
	forged := make([]byte, headerSize)
	header{salt: 1, seq: 99, keep: 99}.seal(forged)
	for shift := range small.Block { // one of them lies on a block's boundary
		n.append(slices.Concat(make([]byte, shift), forged))
		w := n.sync()[0]
		if bytes.Index(n.disk.files[w.File][w.Offset:], forged) == small.Block {
			copy(n.disk.files[w.File][w.Offset:], sealer{n.wal.Pool.salt, w.File}.blank(small.FileSize)[w.Offset:][:SectorSize]) // torn, so that a scan looks inside
			if n.restart(); n.wal.Loss != "" || n.ring().Tail() == 99 || len(n.lost()) != 1 {
				t.Fatalf("the tail is %d, and %v are lost; %q", n.ring().Tail(), n.lost(), n.wal.Loss)
			}
			return
		}
		n.release(3)
	}
	t.Fatal("no forgery lay on a boundary")
}

func sealManifest(line []byte) []byte { return slices.Concat(line, []byte("\n"), checksumLine(line)) }

func TestLaterFormatIsRefusedAndLeftAlone(t *testing.T) {
	n := newNode(t)
	later := sealManifest([]byte(`{"format":3,"disk":[]}`))
	n.disk.manifest = later
	if err := n.open(); !errors.Is(err, metadata.ErrVersion) || !bytes.Equal(n.disk.manifest, later) {
		t.Errorf("got %v, and the manifest is %q", err, n.disk.manifest)
	}
}

func FuzzManifest(f *testing.F) {
	line, _, _ := bytes.Cut(newNode(f).disk.manifest, []byte("\n"))
	f.Add(line)
	f.Fuzz(func(t *testing.T, line []byte) {
		_, _ = parseManifest(line)
		if m, err := parseManifest(sealManifest(line)); err == nil {
			if again, err := parseManifest(m.encode()); err != nil || !reflect.DeepEqual(again, m) {
				t.Errorf("%+v came back as %+v, %v", m, again, err)
			}
		}
	})
}

// FuzzBatch puts any entries under a valid checksum, and any bytes into another file.
func FuzzBatch(f *testing.F) {
	n := newNode(f)
	n.append([]byte("record"))
	n.ring().State(&State{Name: "log", Mark: wire.Mark{Epoch: 1, LSN: 1}})
	w := n.sync()[0]
	h, _ := parseBatch(w.Data, 0)
	f.Add(w.Data[headerSize:h.size], uint64(2), uint64(1), uint8(0), w.Data)
	f.Add([]byte{}, uint64(wire.MaxLSN-2), uint64(1), uint8(0), []byte{})
	f.Fuzz(func(t *testing.T, entries []byte, seq, keep uint64, ring uint8, other []byte) {
		n := newNode(t)
		batch := append(make([]byte, headerSize), entries...)
		header{salt: h.salt, seq: seq, keep: keep, ring: int(ring)}.seal(batch)
		batch = batch[:min(len(batch), capacity(small.FileSize))]
		copy(n.disk.files[0], batch)
		spread(n.disk.files[0], len(batch))
		sealer{h.salt, 0}.seal(n.disk.files[0], 0)
		copy(n.disk.files[1], other)
		if err := n.open(); err != nil {
			if seq < wire.MaxLSN/4/wire.MaxWorkers || !strings.Contains(err.Error(), "damaged too often") {
				t.Fatal(err)
			}
			return // the batch numbers are used up
		}
		if !n.append([]byte("next")) {
			t.Fatal("there is no room")
		}
		n.sync()
		if n.restart(); !bytes.Contains(n.replayed[n.next], []byte("next")) {
			t.Errorf("a record that was written afterwards is lost; %q", n.wal.Loss)
		}
	})
}

func TestStateComesBack(t *testing.T) {
	n, most := newNode(t), wire.Mark{Epoch: wire.MaxLSN, LSN: wire.MaxLSN}
	s := State{wire.LogID{3}, string(make([]byte, wire.MaxName)), most, wire.Archived(most), wire.MaxLSN, true}
	if len(s.encode(nil)) > StateSize || !n.ring().Reserve(StateSize, ForReclaim) {
		t.Fatal("the largest state does not fit")
	}
	n.ring().State(&s)
	n.sync()
	if n.restart(); !slices.Equal(n.states, []State{s}) {
		t.Errorf("got %+v", n.states)
	}
}

func TestManifestWithImpossibleValuesIsRefused(t *testing.T) {
	for name, spoil := range map[string]func(*manifest){
		"no format":                 func(m *manifest) { m.Format = 0 },
		"seals beyond a file's end": func(m *manifest) { m.Plain = map[int]int{0: m.Geometry.FileSize + m.Geometry.Block} },
	} {
		m, err := parseManifest(newNode(t).disk.manifest)
		if err != nil {
			t.Fatal(err)
		}
		spoil(&m)
		if _, err := parseManifest(m.encode()); err == nil {
			t.Errorf("one with %s is taken", name)
		}
	}
}

func TestPromiseThatFreesNoFileCostsNoWrite(t *testing.T) {
	n := newNode(t)
	for len(n.ring().used) < 2 {
		n.append(n.bytes(1000))
		n.sync()
	}
	n.ring().Keep(1)
	if writes := n.sync(); len(writes) != 0 {
		t.Errorf("it takes %d writes", len(writes))
	}
}
