package diskwal

import (
	"slices"

	"github.com/btrlog/pgbtrlog/internal/log/wire"
	"github.com/btrlog/pgbtrlog/internal/sys/ioloop"
)

// Need says how badly room is needed. Each level leaves some for the next, so
// that a disk that appends have filled can still be repaired and then emptied.
type Need int

// The levels.
const (
	ForAppend  Need = iota
	ForRepair       // also for copying forward that is not yet urgent
	ForReclaim      // what frees the oldest file: a log's state, or the records still needed from it
	ForState        // one small entry that leaves nothing more to do; it fits into the slack that the others reserve
)

type batch struct {
	seq, keep    uint64
	file, offset int
	data         []byte
	limit        int
}

// usedFile holds batches up to a sequence number.
type usedFile struct {
	n    int
	last uint64
}

// Ring is one worker's share of the WAL. It does no I/O: the driver asks it what to write next.
// A nil Ring is the memory-only mode, in which everything is durable at once.
type Ring struct {
	pool  *Pool
	geo   Geometry
	index int
	// maxQueued bounds the batches that wait for the disk before appends are refused.
	maxQueued int

	used   []usedFile // oldest first; batches go into the last
	offset int        // in it, after the batches that can no longer grow
	spare  []int

	queue   []batch
	open    bool // the last of the queue takes more entries
	writing bool // the first of the queue is with the disk
	buffers [][]byte

	tail, durable uint64
	keep          uint64
	unproven      bool // the last batch has entries
}

// Write is a batch for the driver to make durable.
type Write struct {
	File   int
	Offset int64
	Data   []byte
}

// Tail is the sequence number that must be durable before all entries so far are.
func (r *Ring) Tail() uint64 {
	if r == nil {
		return 0
	}
	return r.tail
}

// Durable is the last sequence number on disk.
func (r *Ring) Durable() uint64 {
	if r == nil {
		return 0
	}
	return r.durable
}

func (r *Ring) setDurable(seq uint64) {
	r.durable = seq
	r.pool.durable[r.index].Store(seq)
}

// resumeAt numbers the next batch after seq. It is for a ring that has not been used since the start.
func (r *Ring) resumeAt(seq uint64) {
	r.tail = seq
	r.setDurable(seq)
}

func (r *Ring) room() int {
	n := len(r.spare) * r.geo.FileSize
	if len(r.used) > 0 {
		n += r.geo.FileSize - r.offset
	}
	if r.open {
		n -= r.geo.onDisk(len(r.queue[len(r.queue)-1].data))
	}
	return n
}

// Reserve reports whether entries of n bytes, their overhead included, may be added now.
func (r *Ring) Reserve(n int, need Need) bool {
	if r == nil {
		return true
	}
	if need <= ForRepair && len(r.queue) >= r.maxQueued<<need {
		return false
	}
	if need != ForState {
		// Every batch costs a header, a split record's second header, and room too small to use.
		batches := n/(r.geo.MaxBatch/2) + n/(r.geo.FileSize/2) + 2
		n += batches*(headerSize+RecordOverhead+StateSize) + 2*r.geo.Block
		n += n / SectorPayload * (SectorSize - SectorPayload)
	}
	if need <= ForRepair {
		n += r.geo.FileSize / 8
	}
	n += r.geo.Block
	if short := n - r.room(); short > 0 {
		files := r.pool.take((short+r.geo.FileSize-1)/r.geo.FileSize, need)
		r.spare = append(r.spare, files...)
		return files != nil
	}
	return need != ForAppend || !r.pool.overdrawn.Load()
}

func (r *Ring) closeBatch() {
	if r.open {
		r.offset += r.geo.onDisk(len(r.queue[len(r.queue)-1].data))
		r.open = false
	}
}

// batchFor returns the open batch, which has room for n more bytes.
func (r *Ring) batchFor(n int) *batch {
	if r.open {
		if b := &r.queue[len(r.queue)-1]; len(b.data)+n <= b.limit {
			return b
		}
		r.closeBatch()
	}
	if len(r.used) == 0 || r.offset == r.geo.FileSize {
		r.used, r.offset = append(r.used, usedFile{n: r.spare[0]}), 0
		r.spare = r.spare[1:]
	}
	var buf []byte
	if last := len(r.buffers) - 1; last >= 0 {
		buf, r.buffers = r.buffers[last], r.buffers[:last]
	} else {
		buf = ioloop.Aligned(r.geo.MaxBatch)
	}
	r.tail++
	file := &r.used[len(r.used)-1]
	file.last, r.open = r.tail, true
	r.queue = append(r.queue, batch{r.tail, r.keep, file.n, r.offset, buf[:headerSize], capacity(min(r.geo.MaxBatch, r.geo.FileSize-r.offset))})
	return &r.queue[len(r.queue)-1]
}

// Record adds part of a record, after Reserve, and returns the first batch that holds any of it.
func (r *Ring) Record(log wire.LogID, h *wire.Header, at uint32, data []byte) (first uint64) {
	for r != nil {
		b := r.batchFor(RecordOverhead + 1)
		n := min(len(data), b.limit-len(b.data)-RecordOverhead)
		b.data = wire.AppendFragmentHeader(append(append(b.data, kindRecord), log[:]...), h, at, n)
		b.data = append(b.data, data[:n]...)
		if first == 0 {
			first = b.seq
		}
		at, data = at+uint32(n), data[n:]
		if len(data) == 0 {
			break
		}
	}
	return first
}

// State adds a log's state, after Reserve, and returns its batch.
func (r *Ring) State(s *State) uint64 {
	if r == nil {
		return 0
	}
	b := r.batchFor(StateSize)
	b.data = s.encode(b.data)
	return b.seq
}

// Keep declares that once all entries so far are durable, no batch before seq is needed.
// The promise travels in a batch, so the files are reused only when a restart would agree.
func (r *Ring) Keep(seq uint64) {
	if r == nil || len(r.used) == 0 {
		return
	}
	r.keep = max(r.keep, min(seq, r.tail))
	frees := len(r.used) > 1 && r.used[0].last < r.keep
	if r.open || frees && len(r.queue) == 0 && r.Reserve(0, ForState) {
		r.batchFor(0).keep = r.keep
	}
}

// Idle adds an empty batch after the last entries, so that a device that drops their write leaves a gap.
func (r *Ring) Idle(need Need) {
	if r != nil && r.unproven && len(r.queue) == 0 && r.Reserve(0, need) {
		r.batchFor(0)
	}
}

// Crowding says which entries stand in the way of reusing files. It is zero while enough are free.
type Crowding struct {
	Old, Oldest uint64 // the first batches after the oldest quarter of the files, and after the oldest one
	InUse       int    // bytes
	Exhausted   bool   // appends get no more files
}

// Crowding looks at the ring and the pool as they are now.
func (r *Ring) Crowding() Crowding {
	if r == nil || len(r.used) < 2 || !r.pool.low() {
		return Crowding{}
	}
	return Crowding{r.used[(len(r.used)-1)/4].last + 1, r.used[0].last + 1, (len(r.used)-1)*r.geo.FileSize + r.offset, r.pool.Exhausted()}
}

// Next returns the batch to write now. There is none while one is being written.
func (r *Ring) Next() (Write, bool) {
	if r == nil || r.writing || len(r.queue) == 0 {
		return Write{}, false
	}
	if len(r.queue) == 1 {
		r.closeBatch()
	}
	b := &r.queue[0]
	header{r.pool.salt, b.seq, b.keep, r.index, 0}.seal(b.data)
	sectors := b.data[:r.geo.onDisk(len(b.data))]
	spread(sectors, len(b.data))
	sealer{r.pool.salt, b.file}.seal(sectors, b.offset)
	r.writing = true
	return Write{b.file, int64(b.offset), sectors}, true
}

// Written reports that the batch from Next is durable. After a failed write the ring must not be used again:
// the kernel may have dropped the data, so a retry that succeeds proves nothing.
func (r *Ring) Written() {
	b := r.queue[0]
	r.queue, r.writing = slices.Delete(r.queue, 0, 1), false
	r.setDurable(b.seq)
	r.unproven = len(b.data) > headerSize
	if len(r.buffers) < 4 {
		r.buffers = append(r.buffers, b.data)
	}
	for len(r.used) > 1 && r.used[0].last < b.keep {
		r.pool.give(r.used[0].n)
		r.used = r.used[1:]
	}
	for len(r.spare) > 1 && len(r.queue) == 0 {
		r.pool.give(r.spare[0])
		r.spare = r.spare[1:]
	}
}
