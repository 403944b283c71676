package node

import (
	"time"

	"github.com/btrlog/pgbtrlog/internal/diskwal"
	"github.com/btrlog/pgbtrlog/internal/link"
	"github.com/btrlog/pgbtrlog/internal/wire"
)

// Recovery rebuilds the logs from a WAL, as a diskwal.Replayer.
type Recovery struct {
	config Config
	logs   map[wire.LogID]*recovered
	order  []*recovered
}

type recovered struct {
	state diskwal.State
	tail  tail
	// For each ring that has entries of the log, the first batch with any, and the last with its state.
	rings map[int]*ringShare
}

type ringShare struct{ first, state uint64 }

// NewRecovery begins a node's life.
func NewRecovery(config Config) *Recovery {
	return &Recovery{config: config, logs: map[wire.LogID]*recovered{}}
}

func (r *Recovery) share(id wire.LogID, ring int, seq uint64) (*recovered, *ringShare) {
	l := r.logs[id]
	if l == nil {
		l = &recovered{tail: tail{pageSize: r.config.PageSize}, rings: map[int]*ringShare{}}
		r.logs[id], r.order = l, append(r.order, l)
	}
	if l.rings[ring] == nil {
		l.rings[ring] = &ringShare{first: seq}
	}
	return l, l.rings[ring]
}

func (l *recovered) evicted(epoch uint64) uint64 {
	if epoch > l.state.Archived.Epoch {
		return 0
	}
	return l.state.Evicted
}

// State implements diskwal.Replayer.
func (r *Recovery) State(ring int, seq uint64, s *diskwal.State) {
	l, share := r.share(s.Log, ring, seq)
	share.state = seq
	mark := l.state.Mark
	if old := l.state; (wire.Mark{Epoch: old.Archived.Epoch, LSN: old.Evicted}).Less(wire.Mark{Epoch: s.Archived.Epoch, LSN: s.Evicted + 1}) {
		if l.state = *s; s.Evicted != old.Evicted {
			l.tail.keepOnly(func(epoch uint64) (uint64, uint64) { return l.evicted(epoch) + 1, wire.MaxLSN })
		}
	}
	if l.state.Mark = mark; mark.Less(s.Mark) {
		l.state.Mark = s.Mark
	}
}

// Record implements diskwal.Replayer.
func (r *Recovery) Record(ring int, seq uint64, log wire.LogID, f *wire.Fragment) {
	l, _ := r.share(log, ring, seq)
	if f.LSN <= l.evicted(f.Epoch) {
		return
	}
	s, e := l.tail.find(f.Epoch, f.LSN)
	if e == nil {
		s, e = l.tail.begin(&f.Header)
	}
	if e == nil || e.presence == whole || s.header(f.LSN) != f.Header {
		return
	}
	if e.batch = earlier(e.batch, seq); s.write(e, f) {
		if e.presence = whole; !s.intact(e) {
			*e = entry{}
		}
	}
}

// Start returns the node with a worker for each ring of the WAL, or, if that is nil, with
// the given number and a disk ID of its own. The workers have not been stepped yet.
func (r *Recovery) Start(wal *diskwal.WAL, workers int, env func(worker int) Env) *Node {
	n := &Node{Config: r.config, owners: map[wire.LogID]int{}}
	rings := make([]*diskwal.Ring, workers)
	if wal != nil {
		n.Disk, n.Pool, rings = wal.Disk, wal.Pool, wal.Rings
	}
	for i, ring := range rings {
		w := &Worker{node: n, env: env(i), index: i, ring: ring, logs: map[wire.LogID]*log{}}
		w.balanceAt = w.env.Now()
		n.Workers = append(n.Workers, w)
	}
	first := n.Workers[0]
	now := first.env.Now()
	if wal == nil {
		n.Disk = wire.DiskID(link.Nonce(first.env))
	}
	n.peerDisks[n.Slot].Store(uint64(n.Disk))
	first.self, first.arriving = first.newLog(wire.LogID{}, ""), map[arrival][]heldPacket{}
	for range n.Cluster.Nodes {
		first.watch.heardAt = append(first.watch.heardAt, now)
	}
	for _, l := range r.order {
		// A log's latest state is always kept, so records without any are of a log that was dropped.
		if l.state.Name != "" {
			n.restore(l, now)
		}
	}
	return n
}

func (n *Node) restore(r *recovered, now time.Duration) {
	owner := len(n.Workers)
	for ring := range r.rings {
		owner = min(owner, ring)
	}
	w, s := n.Workers[owner], r.state
	l := w.newLog(s.Log, s.Name)
	l.mark, l.promise, l.known, l.archived, l.tail = s.Mark, s.Mark.Epoch, s.Archived.Epoch, s.Archived.LSN, r.tail
	l.visible, l.sealed, l.flushed, l.evicted = s.Evicted, s.Evicted, s.Evicted, s.Evicted
	l.writerAt, l.usedAt, l.move.arrivedAt = now, now, now
	// A record that a crash cut short was never acknowledged.
	for _, s := range l.tail.segments {
		for lsn := range s.pieces {
			*s.entry(lsn) = entry{}
		}
		s.pieces = nil
	}
	l.recordsBatch, l.stateBatch = l.tail.oldestBatch(), r.rings[owner].state
	if len(r.rings) > 1 { // it had moved: any of the rings may hold the only copy of something
		l.forgetBatches()
		for ring, w := range n.Workers {
			if share := r.rings[ring]; share != nil {
				w.lend(l, share.first)
			}
		}
	}
	// What happened to the peers meanwhile is unknown.
	l.flush.through = max(l.mark.LSN, l.tail.highest(0, wire.MaxLSN))
	n.Memory.Add(int64(l.tail.memory))
	n.owners[l.id] = owner
	w.add(l)
}
