package node

import (
	"time"

	"github.com/btrlog/pgbtrlog/internal/log/diskwal"
	"github.com/btrlog/pgbtrlog/internal/log/transport"
	"github.com/btrlog/pgbtrlog/internal/log/wire"
)

const (
	// tickEvery is how often a worker looks after its logs. No append waits for it.
	tickEvery = 100 * time.Millisecond
	// quietTick is enough while none of them has anything to do.
	quietTick = 500 * time.Millisecond
)

// Worker serves one port. Its driver calls it from one goroutine, and Step after any events.
type Worker struct {
	Gauges
	node  *Node
	env   Env
	index int
	ring  *diskwal.Ring

	logs map[wire.LogID]*log
	list []*log // the same, in a fixed order
	// Only worker 0 has these: the node's own sessions, its watch on its peers, and logs being looked up.
	self     *log
	watch    watch
	arriving map[arrival][]heldPacket
	lookups  int // in this tick

	waiting []receipt // for the disk, in order
	loans   []loan
	debts   []debt
	leaving []*log

	// An atomic add would wait for each record's copy to reach memory, so Step adds these to the node's counters.
	uncounted struct{ records, bytes uint64 }

	loads, uploads, uploadBytes int
	tickAt, balanceAt           time.Duration
	tickTail                    uint64 // the WAL's tail at the last tick
	visiting                    []*log

	append      wire.Append
	fragment    wire.Fragment
	pending     wire.Pending
	msg, packet []byte
	body        []byte
}

// Packet takes a packet, which it may change.
func (w *Worker) Packet(from wire.Addr, p []byte) {
	prefix, ok := transport.ParsePrefix(p)
	if !ok || w.node.RolledBack() {
		w.node.Rejected.Add(1)
		return
	}
	if prefix.Version != transport.Version || prefix.Kind == transport.Ping {
		w.answer(from, p)
		return
	}
	l := w.logs[prefix.Log]
	if l == nil {
		if l = w.route(from, prefix, p); l == nil {
			return
		}
	}
	if l.move.leaving {
		l.clients.hold(from, p, w.node.Bounds.HeldLeaving)
		return
	}
	switch {
	case prefix.Kind != transport.Hello && prefix.Kind != transport.Request:
		w.fromPeer(l, from, p)
	case prefix.Slot != w.node.Slot:
		w.node.Rejected.Add(1) // two members' addresses lead here, and one node must not count twice
	case prefix.Kind == transport.Hello:
		w.hello(l, from, p)
	default:
		w.request(l, from, p)
	}
}

// route deals with a packet for a log that this worker lacks. It returns the node's own log, or nil.
func (w *Worker) route(from wire.Addr, prefix transport.Prefix, p []byte) *log {
	owner, known := w.node.owner(prefix.Log)
	switch {
	case prefix.Log == wire.LogID{} && w.index == 0:
		return w.self
	case known || w.index != 0 && (prefix.Kind == transport.Hello || prefix.Log == wire.LogID{}):
		w.env.Forward(owner, from, p)
	case prefix.Kind == transport.Hello && prefix.Slot == w.node.Slot:
		w.lookUp(from, prefix.Log, p)
	default:
		w.answer(from, p)
	}
	return nil
}

func (w *Worker) answer(to wire.Addr, p []byte) {
	if reply := transport.Answer(p); reply != nil {
		w.env.Send(to, reply)
	}
}

func (w *Worker) request(l *log, from wire.Addr, p []byte) {
	s, msg := w.open(l, from, p)
	if s == nil {
		return
	}
	l.move.countPacket()
	switch t, d := wire.Split(msg); {
	case t == wire.TypeProbe:
		w.probe(l, s, &d)
	case l == w.self:
		w.node.Rejected.Add(1)
	case t == wire.TypeAppend && s.role >= transport.Writer:
		w.appendRecords(l, s, msg, true)
	case t == wire.TypeInquiry && !w.node.Legacy:
		w.listPending(s, d.Number())
	case t == wire.TypeRead:
		w.read(l, s, &d)
	case t == wire.TypeRelay && s.role == transport.Node:
		if writer := l.clients.session(d.Number()); writer != nil && writer.proven && writer.role >= transport.Writer {
			w.appendRecords(l, writer, d.Rest, false)
		}
	case t == wire.TypeNotice && s.role == transport.Node:
		if m := (wire.Notice{}); m.Decode(&d) {
			w.learn(l, m.Mark)
			l.learnArchived(m.Archived)
		}
	default:
		w.node.Rejected.Add(1)
	}
}

// fromPeer takes a reply to something that this node asked of another.
func (w *Worker) fromPeer(l *log, from wire.Addr, p []byte) {
	if l.peers == nil {
		return
	}
	e, ok := l.peers.Receive(from, p)
	switch t, d := wire.Split(e.Message); {
	case !ok:
	case l == w.self:
		w.heardPeer(e)
	case l.upkeep.takeover != nil:
		l.upkeep.takeover.Handle(e)
		w.stepUpkeep(l)
	case t == wire.TypeData:
		w.filled(l, &d)
	case l.upkeep.survey != nil:
		w.surveyed(l, e)
	}
	if ok && e.Message == nil && l != w.self {
		w.notify(l, e.Slot)
	}
	l.peers.Step()
}

func (w *Worker) reply(s *session, msg []byte) {
	w.packet = s.Seal(w.packet, w.index, msg)
	w.env.Send(s.addr, w.packet)
}

// NextWrite returns the batch that the driver should write now, if there is one.
func (w *Worker) NextWrite() (diskwal.Write, bool) { return w.ring.Next() }

// Written reports that the batch from NextWrite is durable.
func (w *Worker) Written() {
	w.ring.Written()
	w.acknowledge()
}

// Step does what is due, and returns when to call it again.
func (w *Worker) Step() time.Duration {
	if c := &w.uncounted; c.records > 0 {
		w.node.Records.Add(c.records)
		w.node.RecordBytes.Add(c.bytes)
		c.records, c.bytes = 0, 0
	}
	w.acknowledge()
	if len(w.leaving) > 0 || len(w.debts) > 0 {
		w.finishMoves()
	}
	if now := w.env.Now(); now >= w.tickAt {
		w.tick(now)
	}
	return w.tickAt
}

func (w *Worker) tick(now time.Duration) {
	busy := w.ring.Tail() != w.tickTail
	if !busy {
		w.ring.Idle(w.freeingNeed(w.ring.Crowding()))
	}
	w.lookups = 0
	if w.self != nil {
		w.watchPeers(now)
		w.expireSessions(w.self, now)
	}

	crowding := w.ring.Crowding()
	keep, oldest := w.ring.Tail(), time.Duration(0)
	w.visiting = append(w.visiting[:0], w.list...)
	for _, l := range w.visiting {
		if !l.move.leaving {
			w.tickLog(l, now, crowding)
		}
		if !l.gone {
			keep = earlier(keep, l.wal.oldest())
			if l.flush.dirtyAt != 0 {
				oldest = max(oldest, now-l.flush.dirtyAt)
			}
			busy = busy || l.restless(now)
		}
	}
	clear(w.visiting)
	for _, loan := range w.loans {
		keep = earlier(keep, loan.batch)
	}
	w.ring.Keep(keep)
	w.OldestUnarchived.Store(int64(oldest))
	w.balance(now)

	w.tickAt, w.tickTail = now+quietTick, w.ring.Tail()
	if busy {
		w.tickAt = now + tickEvery
	}
}

func (w *Worker) tickLog(l *log, now time.Duration, crowding diskwal.Crowding) {
	if l.load.wanted || l.meta == nil {
		w.loadMeta(l)
	}
	w.expireSessions(l, now)
	if l.meta != nil {
		w.tickFlush(l, now, l.wal.before(crowding.Old) && l.large(crowding))
		w.evict(l, now, crowding)
		w.tickUpkeep(l, now)
	}
	if !l.gone && w.ring != nil {
		w.copyBorrowed(l, now)
		w.copyForward(l, crowding)
	}
	if l.peers != nil {
		l.peers.Step()
	}
	if w.forgettable(l, now) {
		w.forget(l)
	}
}

// restless reports whether the log may need something within a quiet tick.
func (l *log) restless(now time.Duration) bool {
	return l.meta == nil || l.load.wanted || l.flush.dueAt != 0 || l.upkeep.survey != nil || l.upkeep.takeover != nil ||
		l.move.lenders != 0 || l.uncommitted() || now-l.flush.endedAt < time.Second
}

// wake brings the next tick forward from a quiet one.
func (w *Worker) wake() { w.tickAt = min(w.tickAt, w.env.Now()+tickEvery) }
