package node

import (
	"github.com/btrlog/pgbtrlog/internal/log/diskwal"
	"github.com/btrlog/pgbtrlog/internal/log/wire"
)

// admit checks a token against the promise, and raises that.
func (w *Worker) admit(l *log, s *session, token uint64) bool {
	if l.auth.admit(token, w.env.Now()) {
		return true
	}
	w.msg = wire.EncodeFenced(w.msg[:0], l.auth.promise)
	w.reply(s, w.msg)
	return false
}

func (w *Worker) appendRecords(l *log, s *session, msg []byte, mayRelay bool) {
	m, f := &w.append, &w.fragment
	t, d := wire.Split(msg)
	if t != wire.TypeAppend || !m.Decode(&d) {
		w.node.Rejected.Add(1)
		return
	}
	if !w.admit(l, s, m.Token) {
		return
	}
	if mayRelay && len(m.Relay) > 0 {
		w.relay(l, m.Relay, msg)
	}
	l.flush.obey(m)
	// The watermark counts even if the records are refused: it is what frees the room for them.
	w.learn(l, m.Mark)
	if l.auth.settle(m.Mark.Epoch) && w.ring.Reserve(diskwal.StateSize, diskwal.ForAppend) {
		w.save(l)
	}
	w.wake()

	r := receipt{Receipt: wire.Receipt{Packet: m.Packet}, log: l, session: s, token: m.Token}
	if !d.More() || len(w.waiting) >= w.node.Bounds.Receipts {
		// An open log's state is kept from its first keepalive, so that a restarted node still watches over it.
		if l.wal.state == 0 && w.ring != nil && w.ring.Reserve(diskwal.StateSize, diskwal.ForAppend) {
			w.save(l)
		}
		r.Full = d.More()
		if m.Packet != 0 {
			w.sendReceipts([]receipt{r})
		}
		return
	}
	for next := uint64(0); d.Fragment(f) && f.Epoch <= m.Token && (next == 0 || f.LSN == next && f.Epoch == r.Epoch); next = f.LSN + 1 {
		need := diskwal.ForAppend
		if f.Epoch < m.Token {
			need = diskwal.ForRepair
		}
		r.Epoch = f.Epoch
		if r.Durable.From == r.Durable.To {
			r.Durable = wire.Range{From: f.LSN, To: f.LSN}
		}
		result := w.store(l, f, need)
		if result == stored {
			r.Durable.To++
		} else if result != incomplete || r.Durable.From < r.Durable.To {
			r.Full, r.Conflict = result == refused, result == conflict
			break
		}
	}
	w.await(r)
}

// relay passes an Append on before this node's own write, so that the two overlap.
func (w *Worker) relay(l *log, to []wire.Via, msg []byte) {
	peers := w.peersOf(l)
	for _, via := range to {
		if via.Slot < peers.Nodes && via.Slot != w.node.Slot {
			w.msg = wire.EncodeRelay(w.msg[:0], via.Session, msg)
			if s := peers.Connect(via.Slot); s != nil && len(w.msg) <= s.Room() {
				peers.Tell(via.Slot, w.msg)
				w.node.Forwarded.Add(1)
			} else {
				peers.Step()
			}
		}
	}
}

type storeResult int

const (
	stored storeResult = iota // durable once the WAL's tail is
	incomplete
	refused
	conflict
	excluded
)

// store takes a fragment, and adds its record to the WAL once it is whole.
func (w *Worker) store(l *log, f *wire.Fragment, need diskwal.Need) storeResult {
	if f.LSN >= l.meta.Cut(f.Epoch) {
		return excluded
	}
	s, e := l.tail.find(f.Epoch, f.LSN)
	switch {
	case e != nil && (s.header(f.LSN) != f.Header || e.presence == whole && !s.agrees(e, f)):
		return conflict
	case e != nil && e.presence == whole:
		return stored
	case f.LSN <= l.upTo.sealed && f.Epoch <= l.upTo.epoch:
		return stored // it was committed without this node, so nothing rests on the answer
	case need == diskwal.ForAppend && !w.node.vetted.Load():
		return refused // a disk that was rolled back must not pass for one that has all earlier records
	case e == nil && !w.hasMemory(l, f, need):
		return refused
	}
	// Asking for a large record's room at its first piece saves receiving the rest in vain.
	reserve := func() bool { return w.reserve(l, walSize(f.Size, l.tail.pageSize)+diskwal.StateSize, need) }
	if e == nil {
		if !reserve() {
			return refused
		}
		before := l.tail.memory
		s, e = l.tail.begin(&f.Header)
		if e == nil {
			return conflict
		}
		if l.tail.memory != before {
			w.node.Memory.Add(int64(l.tail.memory - before))
		}
	} else if f.Whole() && !reserve() {
		return refused
	}
	if !s.write(e, f, w.node.Bounds.Pieces) {
		return incomplete
	}
	if !s.intact(e) {
		*e = entry{}
		return incomplete
	}
	if !f.Whole() && !reserve() {
		*e = entry{}
		return refused
	}
	// The state goes first, so that a replay never meets a record of a log that it cannot name.
	if l.wal.mark != l.auth.mark || l.wal.state == 0 && w.ring != nil {
		w.save(l)
	}
	e.presence = whole
	w.writeRecord(l, s, f.LSN)
	l.flush.noteRecord(f.LSN)
	w.uncounted.records++
	w.uncounted.bytes += uint64(f.Size)
	return stored
}

func walSize(size uint32, pageSize int) int {
	return int(size) + (int(size)/pageSize+2)*diskwal.RecordOverhead
}

func (w *Worker) writeRecord(l *log, s *segment, lsn uint64) {
	e, h := s.entry(lsn), s.header(lsn)
	e.batch = 0
	for at, first := uint32(0), true; first || at < e.size; first = false {
		p := s.piece(e, at)
		e.batch = earlier(e.batch, w.ring.Record(l.id, &h, at, p))
		at += uint32(len(p))
	}
	l.wal.addRecord(e.batch)
}

func (w *Worker) reserve(l *log, n int, need diskwal.Need) bool {
	if w.ring.Reserve(n, need) {
		return true
	}
	why := "" // a disk that is only slow, or a WAL that is growing, is no news
	if w.node.Pool.Exhausted() {
		why = "the WAL is full"
	}
	w.node.refused(w.env.Now(), l, why)
	return false
}

// hasMemory reports whether a new record may be held. Past the limits there is a reserve for repairs, and
// for the one record on which a log's commits wait: without it the records behind it could never leave.
func (w *Worker) hasMemory(l *log, f *wire.Fragment, need diskwal.Need) bool {
	size := int64(f.Size)
	total, own := w.node.Memory.Load()+size, int64(l.tail.memory)+size
	if total <= w.node.MaxMemory && own <= w.node.MaxLogMemory {
		return true
	}
	if (need == diskwal.ForRepair || f.LSN == l.auth.mark.LSN+1 && l.upTo.flushed >= l.auth.mark.LSN) && total <= w.node.MaxMemory+w.node.MaxMemory/4+2*wire.MaxRecord {
		return true
	}
	l.flush.press(w.env.Now())
	w.node.refused(w.env.Now(), l, "memory is full of records that are not archived yet")
	return false
}
