package diskwal

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"sync/atomic"

	"github.com/btrlog/pgbtrlog/internal/log/bounds"
	"github.com/btrlog/pgbtrlog/internal/log/metadata"
	"github.com/btrlog/pgbtrlog/internal/log/wire"
	"github.com/btrlog/pgbtrlog/internal/sys/ioloop"
)

const (
	maxFiles = 1 << 16
	// unwitnessed bounds how far a ring is ahead of its manifest. It is days of batches, and a manifest that can be written follows within seconds.
	unwitnessed = 1 << 32
)

// Disk is the files of one node. Every call that changes them returns once the change is durable.
type Disk interface {
	// ReadManifest fails with fs.ErrNotExist if there is none.
	ReadManifest() ([]byte, error)
	// WriteManifest replaces it whole or not at all.
	WriteManifest(data []byte) error
	// Fill writes all of file n, in place if it exists. If it is interrupted, each sector is old or new.
	Fill(n int, contents []byte) error
	// Read fills p from the start of file n as far as the file goes. It fails with fs.ErrNotExist if there is none.
	Read(n int, p []byte) (int, error)
	Write(n int, offset int64, p []byte) error
}

// Options describe the node that opens a disk.
type Options struct {
	Cluster               wire.LogID
	Slot, Rings           int
	Geometry              Geometry // for a new disk
	Preallocate, MaxBytes int64
	Random                func([]byte)
	// OpenEpochs returns the last epoch of each log that is open. It is called only to upgrade format 1.
	OpenEpochs func() (map[string]uint64, error)
	Bounds     *bounds.Set
}

// WAL is an opened disk.
type WAL struct {
	Disk  wire.DiskID
	Rings []*Ring // as many as asked for, or as the disk had if that is more
	Pool  *Pool
	// Loss says what damage made the disk get a new ID, if any did.
	Loss string
	// Resumed means that the disk had this ID before.
	Resumed bool
	// Doubted holds the logs, with their epochs, that were open when the disk left format 1.
	// It may have lost records of those epochs unnoticed.
	Doubted map[string]uint64
}

type opener struct {
	Options
	WAL
	disk        Disk
	m           manifest
	hadManifest bool // and it was intact

	buf      []byte // one file
	buffered int    // which
	batch    []byte // one batch, without seals

	broken []int       // the files that have a broken seal
	plain  map[int]int // for each file, where its last batch of format 1 that is still needed ends
}

func (o *Options) random() uint64 {
	var p [8]byte
	o.Random(p[:])
	return binary.LittleEndian.Uint64(p[:]) | 1
}

// Open formats an empty disk, or checks a used one and replays all that is intact on it.
func Open(disk Disk, options Options, to Replayer) (*WAL, error) {
	o := &opener{Options: options, disk: disk, buffered: -1, plain: map[int]int{}}
	if err := o.loadManifest(); err != nil {
		return nil, err
	}
	if err := o.adoptFiles(); err != nil {
		return nil, err
	}
	batches, err := o.scan()
	if err != nil {
		return nil, err
	}
	rings := max(o.Options.Rings, len(batches), len(o.m.Rings))
	added := rings - len(o.m.Rings)
	o.m.Rings = append(o.m.Rings, make([]ringCheck, added)...)
	batches = append(batches, make([][]found, rings-len(batches))...)
	o.Pool = &Pool{disk: disk, salt: o.m.Salt, fileSize: o.m.Geometry.FileSize, files: o.m.Files, durable: make([]atomic.Uint64, rings)}
	o.Pool.limit = max(o.m.Files, int(min(o.MaxBytes/int64(o.m.Geometry.FileSize), maxFiles)))
	checks := make([]ringCheck, rings)
	for ring := range batches {
		checks[ring], err = o.replay(ring, batches[ring], to)
		if err != nil {
			return nil, err
		}
	}
	// The new ID must be durable before a repair hides the damage.
	if err := o.settleID(checks); err != nil {
		return nil, err
	}
	if err := o.reseal(); err != nil {
		return nil, err
	}
	o.Disk, o.Doubted, o.Resumed = o.m.Disk, o.m.Doubted, o.hadManifest && o.Loss == ""
	if err := o.fillPool(); err != nil {
		return nil, err
	}
	// The manifest must list a new ring, or a loss would not make that one skip.
	o.Pool.unwitnessed = added > 0
	_ = o.Pool.Witness() // a full file system must not prevent a restart
	wal := o.WAL
	return &wal, nil
}

func (o *opener) lose(format string, args ...any) {
	if o.Loss == "" {
		o.Loss = fmt.Sprintf(format, args...)
	}
}

func (o *opener) loadManifest() error {
	data, err := o.disk.ReadManifest()
	if err == nil {
		o.m, err = parseManifest(data)
	}
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, errBadManifest):
		o.m = manifest{Format: format, Cluster: o.Cluster, Slot: o.Slot, Salt: o.random(), Geometry: o.Geometry}
	case err != nil:
		return err
	case o.m.Cluster != o.Cluster:
		return metadata.Errorf(metadata.ErrConfig, "the directory belongs to cluster %s, and the store holds cluster %s: check both, or use an empty directory", o.m.Cluster, o.Cluster)
	case o.m.Slot != o.Slot:
		return metadata.Errorf(metadata.ErrConfig, "the directory belongs to node %d of the cluster, and this is node %d: check the address and the directory", o.m.Slot+1, o.Slot+1)
	default:
		o.hadManifest, o.Loss = true, o.m.Disowned
	}
	o.buf = ioloop.Aligned(o.m.Geometry.FileSize)
	return nil
}

// adoptFiles takes up the files that the manifest does not count, so that they keep their records.
func (o *opener) adoptFiles() error {
	for file := o.m.Files; file < maxFiles; file++ {
		if _, err := o.disk.Read(file, o.buf); errors.Is(err, fs.ErrNotExist) {
			if int64(file) < o.MaxBytes/int64(o.m.Geometry.FileSize) {
				continue // one that lies beyond a lost file would otherwise cost another ID later
			}
			break
		}
		if _, err := o.read(file); err != nil {
			return err
		}
		// A file's first block is a real header or blank, so it gives the salt.
		h, _, used := o.parse(0, 0, true)
		switch {
		case !o.hadManifest:
			o.lose("its manifest is missing or damaged")
			if used {
				o.m.Salt = h.salt
			}
		case used && h.salt == o.m.Salt:
			o.lose("its manifest is older than WAL file %d", file)
		default:
			continue // a crash came before it was counted
		}
		o.m.Files = file + 1
	}
	if o.m.Format == 1 || !o.hadManifest {
		o.m.Plain = map[int]int{}
		for file := range o.m.Files {
			o.m.Plain[file] = o.m.Geometry.FileSize
		}
	}
	return nil
}

// settleID stores the ID under which the disk goes on, and its format.
func (o *opener) settleID(checks []ringCheck) (err error) {
	switch {
	case o.Loss != "" || !o.hadManifest:
		if o.Loss != "" {
			err = o.skipLostNumbers(checks)
		}
		o.m.Disk, o.m.Rings, o.m.Doubted, o.m.Disowned = wire.DiskID(o.random()), checks, nil, ""
	case o.m.Format == 1:
		for ring, check := range checks {
			o.m.Rings[ring].Tail = check.Tail
		}
		o.m.Doubted, err = o.OpenEpochs()
	default:
		return nil
	}
	if err != nil {
		return err
	}
	o.m.Format = format
	return o.disk.WriteManifest(o.m.encode())
}

// skipLostNumbers makes every ring go on far from any batch that the disk may have had.
// Otherwise an old copy of a file could bring back lost batches that pass for the newest.
// The distance is random, since an earlier skip may have been lost with the manifest and all that followed it.
func (o *opener) skipLostNumbers(checks []ringCheck) error {
	var last uint64
	for ring, check := range checks {
		last = max(last, check.Tail, o.m.Rings[ring].Tail)
	}
	last += unwitnessed + o.random()%(unwitnessed<<8)
	if last > wire.MaxLSN/2/uint64(len(checks)) { // Progress must fit the wire; it takes 65,000 losses or more
		return metadata.Errorf(metadata.ErrConfig, "the directory has been damaged too often, and now %s: replace its disk", o.Loss)
	}
	for ring, check := range checks {
		checks[ring] = ringCheck{last, append(check.Gaps, [2]uint64{check.Tail + 1, last + 1})}
		o.WAL.Rings[ring].resumeAt(last)
	}
	return nil
}

// reseal seals every sector as it is, but for those of needed batches of format 1. So damage costs
// one ID and no more, and the place of each ring's next batch shows that nothing has been written there.
func (o *opener) reseal() error {
	for file := range o.m.Files {
		if !slices.Contains(o.broken, file) && o.m.Plain[file] == o.plain[file] {
			continue
		}
		if _, err := o.read(file); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		sealer{o.m.Salt, file}.seal(o.buf[o.plain[file]:], o.plain[file])
		if err := o.disk.Fill(file, o.buf); err != nil {
			return err
		}
	}
	if maps.Equal(o.m.Plain, o.plain) {
		return nil
	}
	o.m.Plain = o.plain
	return o.disk.WriteManifest(o.m.encode())
}

// claimFiles counts how often the rings need each file. A ring that has lost its last batches has also lost its word that
// older files are free, so it may need one that has been reused since. Nobody writes to such a file while it is shared.
func (o *opener) claimFiles() map[int]int {
	claims := map[int]int{}
	for _, r := range o.WAL.Rings {
		for _, f := range r.used {
			claims[f.n]++
		}
	}
	for _, r := range o.WAL.Rings {
		if n := len(r.used); n > 0 && claims[r.used[n-1].n] > 1 {
			r.offset = r.geo.FileSize
		}
	}
	return claims
}

func (o *opener) fillPool() error {
	p := o.Pool
	p.manifest, p.plain = o.m, o.m.Plain
	p.claims = o.claimFiles()
	p.mu.Lock()
	for n := range p.files {
		if p.claims[n] == 0 {
			p.free = append(p.free, n)
		}
	}
	p.unlock()
	const least = 2
	for want := min(p.limit, int(o.Preallocate/int64(p.fileSize))); p.files < max(want, least); {
		if err := p.Grow(); err != nil && p.files < least {
			return err
		} else if err != nil {
			break
		}
	}
	return nil
}
