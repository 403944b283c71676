package node

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"time"

	"github.com/btrlog/pgbtrlog/internal/log/archive"
	"github.com/btrlog/pgbtrlog/internal/log/diskwal"
	"github.com/btrlog/pgbtrlog/internal/log/metadata"
	"github.com/btrlog/pgbtrlog/internal/log/wire"
	"github.com/btrlog/pgbtrlog/internal/sys/store"
)

const (
	// Each node waits this much longer than the one before it in a log's order, and then uploads
	// only what is still missing. So a segment is normally uploaded once.
	flushStagger  = 3 * time.Second
	urgentStagger = 600 * time.Millisecond

	// fillFor is how long an upload waits for peers to fill the holes in its records.
	fillFor = 400 * time.Millisecond
)

// flushState is the archiving and evicting of one log. Only this file changes it.
type flushState struct {
	through   uint64 // archive up to here without waiting for size or age
	snapshots uint64 // the node's count, as last seen
	retain    uint64 // the writer's window: so many archived records stay for slow readers
	joined    uint64 // the first record that came here; earlier ones are no holes

	dirtyAt   time.Duration // since when there are visible records that are not flushed
	dueAt     time.Duration // since when a flush is due
	fillAt    time.Duration // when filling holes began
	pressedAt time.Duration // when room last ran short
	endedAt   time.Duration
	fills     int

	running  bool
	retryAt  time.Duration
	failures int
}

// hurry has the records up to an LSN archived as soon as they are committed.
func (f *flushState) hurry(lsn uint64) { f.through = max(f.through, lsn) }

// obey takes a writer's wishes.
func (f *flushState) obey(m *wire.Append) {
	f.hurry(m.Flush)
	f.retain = cmp.Or(m.Retain, f.retain)
}

func (f *flushState) noteRecord(lsn uint64)   { f.joined = earlier(f.joined, lsn) }
func (f *flushState) press(now time.Duration) { f.pressedAt = now }

// drained returns the LSN up to which the node holds nothing that it has yet to archive.
func (l *log) drained() uint64 {
	drained := uint64(wire.MaxLSN)
	for r := range l.tail.runs(0, l.upTo.epoch, l.upTo.flushed+1, wire.MaxLSN) {
		drained = min(drained, r.From-1)
	}
	return drained
}

// rank is this node's place in a log's order of live nodes. Rank 0 is its flush leader.
func (w *Worker) rank(l *log) (rank int) {
	n, suspected := len(w.node.Cluster.Nodes), w.node.Suspected.Load()
	for slot := int(binary.LittleEndian.Uint32(l.id[:]) % uint32(n)); slot != w.node.Slot; slot = (slot + 1) % n {
		if suspected&(1<<slot) == 0 {
			rank++
		}
	}
	return rank
}

// pressed reports whether the log should give up memory at once.
func (w *Worker) pressed(l *log, now time.Duration) bool {
	return l.flush.pressedAt != 0 && now-l.flush.pressedAt < time.Second || int64(l.tail.memory) > w.node.MaxLogMemory*3/4 ||
		w.node.Memory.Load() > w.node.MaxMemory*3/4
}

func (w *Worker) tickFlush(l *log, now time.Duration, inTheWay bool) {
	f := &l.flush
	if snapshots := w.node.snapshots.Load(); snapshots != f.snapshots {
		f.snapshots, f.through = snapshots, max(f.through, l.upTo.visible, l.tail.highest(l.upTo.epoch, wire.MaxLSN))
	}
	if l.upTo.skipArchived() {
		f.dirtyAt, f.dueAt, f.fillAt = 0, 0, 0
	}
	if l.upTo.visible <= l.upTo.flushed {
		f.dirtyAt, f.dueAt = 0, 0
		return
	}
	if f.dirtyAt == 0 {
		f.dirtyAt = now
	}

	target, stagger := l.tail.lastEnd(l.upTo.visible), flushStagger
	if now-f.dirtyAt >= w.node.FlushAge {
		target = l.upTo.visible
	}
	if f.through > l.upTo.flushed {
		target, stagger = max(target, min(f.through, l.upTo.visible)), urgentStagger
	}
	if pressed := w.pressed(l, now); pressed || inTheWay {
		stagger = urgentStagger
		if target <= l.upTo.flushed {
			target = l.upTo.visible
		}
	}
	target = max(target, l.upTo.sealed)
	if target <= l.upTo.flushed {
		f.dueAt = 0
		return
	}
	if f.dueAt == 0 {
		f.dueAt = now
	}
	if f.running || now < f.retryAt || now-f.dueAt < time.Duration(w.rank(l))*stagger ||
		w.uploads >= w.node.Bounds.Uploads || w.uploadBytes >= w.node.Bounds.UploadBytes || w.fillHoles(l, now, target) {
		return
	}
	w.upload(l, target)
}

// fillHoles asks a peer for missing records, and reports whether to wait for them.
func (w *Worker) fillHoles(l *log, now time.Duration, target uint64) bool {
	f, nodes := &l.flush, len(w.node.Cluster.Nodes)
	if l.flush.joined == 0 || nodes == 1 || f.fillAt != 0 && now-f.fillAt >= fillFor {
		return false
	}
	var holes []wire.Range
	next := max(l.upTo.sealed+1, l.flush.joined)
	hole := func(to uint64) {
		if next < to && to-next <= uint64(w.node.Bounds.HoleWidth) && len(holes) < w.node.Bounds.Holes {
			holes = append(holes, wire.Range{From: next, To: to})
		}
	}
	for r := range l.tail.runs(0, l.upTo.epoch, next, target+1) {
		hole(r.From)
		next = r.To
	}
	hole(target + 1)
	if len(holes) == 0 {
		return false
	}
	if f.fillAt == 0 {
		f.fillAt = now
	}
	peers := w.peersOf(l)
	for slot := range nodes {
		if slot != w.node.Slot {
			peers.Connect(slot)
		}
	}
	f.fills++
	for _, h := range holes {
		m := wire.Read{ID: peers.NextID(), From: h.From, To: h.To - 1, Budget: uint64(w.node.Bounds.ReadBytes / len(holes)), Epoch: l.upTo.epoch}
		if s, e := l.tail.find(l.meta.Owner(h.From), h.From); e != nil {
			m.At = uint32(s.pieces[h.From].Missing(0))
		}
		w.msg = m.Encode(w.msg[:0])
		peers.Ask((w.node.Slot+1+f.fills%(nodes-1))%nodes, w.msg)
	}
	return true
}

// filled takes committed records from a peer.
func (w *Worker) filled(l *log, d *wire.Decoder) {
	if !new(wire.Data).Decode(d) {
		return
	}
	for f := &w.fragment; d.Fragment(f); {
		if _, e := l.tail.find(f.Epoch, f.LSN); f.LSN > l.upTo.sealed && f.LSN <= l.upTo.visible && f.Epoch == l.meta.Owner(f.LSN) &&
			(e == nil || e.presence != whole) && w.store(l, f, diskwal.ForAppend) == stored {
			w.node.Filled.Add(1)
		}
	}
}

func (w *Worker) upload(l *log, target uint64) {
	job := &archive.Flush{Log: l.meta, Through: target, Archived: l.upTo.archived}
	var source *snapshot
	var last *segment
	var lent []*segment
	bytes := 0
	for r := range l.tail.runs(0, l.upTo.epoch, l.upTo.flushed+1, target+1) {
		if r.segment != last {
			if bytes >= w.node.Bounds.UploadBytes/2 {
				job.Through = r.From - 1
				break
			}
			last, source, bytes = r.segment, r.snapshot(), bytes+r.memory()
			last.lent, lent = true, append(lent, last)
		}
		job.Runs = append(job.Runs, archive.Run{Epoch: r.epoch, Segment: r.start, First: r.From, Last: r.To - 1, Source: source})
	}
	f, known, startedAt := &l.flush, l.upTo.epoch, w.env.Now()
	l.upTo.noteSealed(job.Through)
	f.running = true
	w.uploads, w.uploadBytes = w.uploads+1, w.uploadBytes+bytes
	var err error
	w.env.Go(func(ctx context.Context, s store.Store) { err = job.Do(ctx, s) }, func() {
		now := w.env.Now()
		w.uploads, w.uploadBytes = w.uploads-1, w.uploadBytes-bytes
		f.running, f.endedAt = false, now
		for _, s := range lent {
			s.lent = false
		}
		w.node.Uploads.Add(uint64(job.Uploads))
		w.node.UploadBytes.Add(uint64(job.Bytes))
		if err != nil && !errors.Is(err, metadata.ErrNotFound) {
			job.Log = nil
		}
		if !w.applyMeta(l, job.Log, err) {
			f.retryAt = now + retryDelay(f.failures)
			f.failures++
			return
		}
		l.upTo.noteFlushed(l.meta.Clip(known, job.Through))
		l.learnArchived(wire.Archived{Epoch: job.Log.Last().Epoch, LSN: job.Archived})
		f.failures, f.fillAt, f.dirtyAt = 0, 0, startedAt
		if job.Through == target {
			f.dueAt = 0
		}
		if len(job.Runs) > 0 {
			for slot := range w.node.Cluster.Nodes {
				w.notify(l, slot)
			}
			w.peersOf(l).Step()
		}
		w.tickAt = now // the next upload and the eviction need not wait
	})
}

// notify tells a peer the watermark and how far the archive reaches.
func (w *Worker) notify(l *log, slot int) {
	if slot != w.node.Slot {
		w.msg = (&wire.Notice{Mark: l.auth.mark, Archived: l.upTo.archiveClaim()}).Encode(w.msg[:0])
		w.peersOf(l).Tell(slot, w.msg)
	}
}

// evict frees archived records, except the writer's window of them while there is room.
//
// The watermark that covers them goes into the WAL before the batches that hold them can be
// given up, so the node never calls an evicted record absent, not even after a crash.
func (w *Worker) evict(l *log, now time.Duration, c diskwal.Crowding) {
	lsn := l.upTo.flushed
	if !l.wal.before(c.Old) && !w.pressed(l, now) && l.auth.silentFor(now) < w.node.IdleAfter && !l.meta.Closed && l.move.lenders == 0 {
		lsn = min(lsn, max(l.upTo.visible-min(l.upTo.visible, l.flush.retain), l.meta.First-1))
		// Evicting rebuilds a segment's index, so it waits for a worthwhile amount.
		if lsn < l.upTo.flushed && lsn < l.upTo.evicted+l.flush.retain/4 {
			return
		}
	}
	need := diskwal.ForReclaim // it may end a loan
	if l.move.lenders == 0 {
		need = w.freeingNeed(c)
	}
	if need == diskwal.ForReclaim && lsn >= l.upTo.visible { // copying may have used up the reserve, and this makes it needless
		need = diskwal.ForState
	}
	if lsn <= l.upTo.evicted || len(l.tail.segments) > 0 && !w.ring.Reserve(diskwal.StateSize, need) {
		return
	}
	l.upTo.noteEvicted(lsn)
	if len(l.tail.segments) > 0 {
		w.save(l)
		w.dropRecords(l)
	}
}
