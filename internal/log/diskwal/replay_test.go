package diskwal

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/btrlog/pgbtrlog/internal/log/wire"
)

// fragments is a Replayer that keeps, for each piece of a record, the batch that it is in.
type fragments map[piece]place

type piece struct {
	lsn uint64
	at  uint32
}

type place struct {
	ring int
	seq  uint64
}

func (all fragments) Record(ring int, seq uint64, _ wire.LogID, f *wire.Fragment) {
	all[piece{f.LSN, f.At}] = place{ring, seq}
}

func (fragments) State(int, uint64, *State) {}

// workers is a node with several rings, which relies on all that a start has given it.
type workers struct {
	*node
	rng    *rand.Rand
	needed fragments
}

func newWorkers(t *testing.T, seed uint64) *workers {
	w := &workers{node: newNode(t), rng: rand.New(rand.NewPCG(seed, 0))}
	w.rings = 3
	w.needed = w.reopen()
	return w
}

func (w *workers) reopen() fragments {
	replayed := fragments{}
	if err := w.openTo(replayed); err != nil {
		w.t.Fatalf("open: %v", err)
	}
	return replayed
}

// work has one ring take a few records, or give up its older ones.
func (w *workers) work() {
	index := w.rng.IntN(w.rings)
	r := w.wal.Rings[index]
	for range w.rng.IntN(6) {
		w.append(index, w.rng.IntN(2000))
	}
	if w.rng.IntN(2) == 0 {
		w.release(index, r.Tail()-w.rng.Uint64N(min(r.Tail(), 4)+1))
	}
	w.sync(r)
}

func (w *workers) append(index, size int) {
	if r := w.wal.Rings[index]; r.Reserve(size+RecordOverhead, ForAppend) {
		w.next++
		r.Record(wire.LogID{1}, &wire.Header{Epoch: 1, LSN: w.next, Segment: 1, Size: uint32(size)}, 0, make([]byte, size))
	}
}

func (w *workers) release(index int, keep uint64) {
	w.wal.Rings[index].Keep(keep)
	w.sync(w.wal.Rings[index])
	maps.DeleteFunc(w.needed, func(_ piece, p place) bool { return p.ring == index && p.seq < keep })
}

func (w *workers) sync(r *Ring) {
	for write, ok := r.Next(); ok; write, ok = r.Next() {
		_ = w.disk.Write(write.File, write.Offset, write.Data)
		write.Replay(w.needed)
		r.Written()
	}
}

// restart requires that the disk has lost nothing if it keeps its ID, and that it does if it is sound.
func (w *workers) restart(sound bool) {
	id := w.wal.Disk
	replayed := w.reopen()
	if sound && w.wal.Disk != id {
		w.t.Fatalf("a sound disk loses its ID: %s", w.wal.Loss)
	}
	for p, at := range w.needed {
		if w.wal.Disk == id && replayed[p] != at {
			w.t.Fatalf("the disk keeps its ID, but has lost batch %d of ring %d", at.seq, at.ring)
		}
	}
	w.needed = replayed
}

// A ring that loses its last batches falls back to files that other rings may be using by then,
// and to batch numbers that an old copy of a file still has.
func TestDiskThatWasDamagedIsAsSafeAsANewOne(t *testing.T) {
	for seed := range uint64(100) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) { newWorkers(t, seed).endure() })
	}
}

func (w *workers) endure() {
	old := w.disk.clone()
	for range 400 {
		w.work()
		switch file := w.rng.IntN(len(w.disk.files)); w.rng.IntN(30) {
		case 0:
			old = w.disk.clone()
			delete(w.disk.files, file)
			w.restart(false)
			if w.rng.IntN(2) == 0 { // somebody finds it, and puts it back
				w.work()
				w.putBack(file, old)
			}
		case 1:
			clear(w.disk.files[file][w.rng.IntN(small.FileSize):])
			w.restart(false)
		case 2:
			w.putBack(file, old)
		case 3:
			w.disk.manifest = nil
			w.restart(false)
		case 4, 5, 6:
			w.restart(true)
		}
	}
	// No file is kept for good.
	for range 4 {
		for index, r := range w.wal.Rings {
			r.Idle(ForReclaim)
			w.release(index, r.Tail())
		}
	}
	if used, _ := w.wal.Pool.Usage(); used > int64(2*w.rings*small.FileSize) {
		w.t.Fatalf("a WAL that holds nothing uses %d files", used/int64(small.FileSize))
	}
}

func (w *workers) putBack(file int, from memoryDisk) {
	_ = w.wal.Pool.Witness() // as a node does when it is stopped
	w.disk.files[file] = slices.Clone(from.files[file])
	w.restart(false)
}

// plant puts a batch with one record into a block.
func (w *workers) plant(file, block int, at place) {
	w.next++
	h := &wire.Header{Epoch: 1, LSN: w.next, Segment: 1}
	batch := wire.AppendFragmentHeader(append(append(make([]byte, headerSize), kindRecord), make([]byte, len(wire.LogID{}))...), h, 0, 0)
	header{salt: w.wal.Pool.salt, seq: at.seq, keep: 1, ring: at.ring}.seal(batch)
	sectors := w.disk.files[file][block*small.Block:][:small.Block]
	copy(sectors, batch) // it ends before the first seal
	sealer{w.wal.Pool.salt, file}.seal(sectors, block*small.Block)
}

func TestFileThatIsNeededTwiceIsNeitherWrittenToNorFreedEarly(t *testing.T) {
	for name, behind := range map[string]place{"by two rings": {1, 1}, "by one ring, out of order": {0, 1}} {
		t.Run(name, func(t *testing.T) {
			w := newWorkers(t, 0)
			w.plant(0, 0, place{0, 3})
			w.plant(0, 1, behind)
			if w.restart(false); len(w.needed) != 2 {
				t.Fatalf("a start finds only %v", w.needed)
			}
			w.append(0, 10)
			w.sync(w.wal.Rings[0])
			w.restart(true)
			for range 2 * len(w.disk.files) {
				w.append(1, small.FileSize/2)
				w.release(1, w.wal.Rings[1].Tail())
			}
			w.restart(true)
		})
	}
}

func TestBatchThatComesBackCostsTheID(t *testing.T) {
	w := newWorkers(t, 0)
	for file := range 3 {
		w.plant(file, 0, place{0, uint64(file + 1)})
	}
	w.restart(false)
	old := w.disk.clone()
	delete(w.disk.files, 1)
	w.restart(false)
	id := w.wal.Disk
	if w.putBack(1, old); w.wal.Disk == id || !strings.Contains(w.wal.Loss, "is back") || len(w.needed) != 3 {
		t.Errorf("new ID %t for %q, with %v", w.wal.Disk != id, w.wal.Loss, w.needed)
	}
}

// write puts batches of one record into a ring, and returns the file of the last.
func (w *workers) write(index, batches int) int {
	r := w.wal.Rings[index]
	for range batches {
		w.append(index, 100)
		w.sync(r)
	}
	return r.used[len(r.used)-1].n
}

func TestOldManifestDoesNotBringBackAnIDThatLostBatches(t *testing.T) {
	w := newWorkers(t, 0)
	file := w.write(1, 3)
	w.restart(true)
	id, manifest, needed := w.wal.Disk, w.disk.manifest, maps.Clone(w.needed)
	delete(w.disk.files, file)
	w.restart(false)
	w.write(1, 3)
	w.release(1, w.wal.Rings[1].Tail())
	w.append(1, 10)
	w.sync(w.wal.Rings[1])
	w.wal.Disk, w.disk.manifest, w.needed = id, manifest, needed
	w.restart(false)
}

func TestRingThatWasAddedSkipsItsLostNumbersToo(t *testing.T) {
	w := newWorkers(t, 0)
	w.rings = 4
	w.restart(true)
	file, old := w.write(3, 8), w.disk.clone()
	delete(w.disk.files, file)
	w.rings = 3
	w.restart(false)
	w.rings = 4
	w.restart(true)
	w.write(3, 5)
	w.putBack(file, old)
}

func TestSkipThatWasLostWithTheManifestIsNotRepeated(t *testing.T) {
	w := newWorkers(t, 0)
	w.write(0, small.FileSize/small.Block)
	w.disk.files[len(w.disk.files)-1][0] ^= 1
	w.restart(false)
	file, old := w.write(0, 8), w.disk.clone()
	w.disk.manifest = nil
	delete(w.disk.files, file)
	w.restart(false)
	w.write(0, 5)
	w.putBack(file, old)
}

func TestDiskWhoseNumbersAreUsedUpIsRefused(t *testing.T) {
	w := newWorkers(t, 0)
	w.plant(0, 0, place{0, wire.MaxLSN / 2 / uint64(w.rings)})
	if err := w.openTo(fragments{}); err == nil || !strings.Contains(err.Error(), "damaged too often") {
		t.Errorf("got %v", err)
	}
}

func TestFullFileSystemStartsWithMoreRings(t *testing.T) {
	w := newWorkers(t, 0)
	w.disk.full, w.rings = true, 4
	w.restart(true)
	w.disk.full = false
	if err := w.wal.Pool.Witness(); err != nil {
		t.Fatal(err)
	}
	if m, err := parseManifest(w.disk.manifest); len(m.Rings) != 4 {
		t.Errorf("once there is room, the manifest lists %d rings, %v", len(m.Rings), err)
	}
}
