package client

import (
	"cmp"
	"math/bits"
	"slices"
	"time"

	"github.com/btrlog/pgbtrlog/internal/log/metadata"
	"github.com/btrlog/pgbtrlog/internal/log/transport"
	"github.com/btrlog/pgbtrlog/internal/log/wire"
)

const (
	// Keepalive is how often an idle writer tells the nodes that it lives.
	Keepalive = time.Second
	// markDelay is how long a new watermark waits for an append to ride on, unless a reader waits for it.
	markDelay = 5 * time.Millisecond
	// probeEvery is how often a node that is down is tried while commits wait.
	probeEvery = 200 * time.Millisecond
)

// sender brings records to the nodes and commits them in order. A writer uses it for its
// own records, and a takeover to copy an earlier epoch's.
type sender struct {
	buffer
	group *transport.Group
	flows []flow

	header  wire.Append // Token, Mark, Flush and Retain
	epoch   uint64      // of the records
	quorum  int
	members []wire.DiskID // whose acknowledgements count; nil for any disk's
	meta    *metadata.Log // which says who of those is on probation

	committed uint64
	released  uint64   // records up to here may be sent
	batches   []uint64 // the ends of those in flight
	pipeline  int
	markedAt  time.Duration // when the watermark first went unsent

	mates [][]int // for a slot, the others in its zone if that is remote

	promise  uint64 // a higher token that a node showed
	archived uint64
	err      error
	msg      []byte
	pending  wire.Pending
}

func newSender(g *transport.Group, pipeline int) sender {
	return sender{buffer: buffer{bounds: g.Bounds.OrDefault()}, group: g, pipeline: pipeline}
}

// countOnly makes the members of a version of the metadata the only disks that count.
func (s *sender) countOnly(l *metadata.Log) { s.meta, s.members = l, slices.Clone(l.Disks) }

// start begins to send under a token, from the record after committed. It forgets all acknowledgements.
func (s *sender) start(token, epoch, committed uint64, quorum int) {
	s.header.Token, s.epoch, s.quorum, s.promise = token, epoch, quorum, 0
	if s.next == 0 {
		s.first, s.next, s.flows = committed+1, committed+1, make([]flow, s.group.Nodes)
	}
	s.committed, s.released, s.batches = committed, committed, s.batches[:0]
	for lsn := committed + 1; lsn < s.next; lsn++ {
		s.at(lsn).acks = 0
	}
	for slot := range s.flows {
		f := &s.flows[slot]
		*f = flow{NodeStats: f.NodeStats, heardAt: f.heardAt, window: s.bounds.Window.First, limits: s.bounds.Window}
		f.restart(committed + 1)
	}
}

// counts reports whether the disk that answers for a slot is a member.
func (s *sender) counts(slot int) bool {
	disk := s.flows[slot].disk
	return disk != 0 && (s.members == nil || s.members[slot] == disk)
}

func (s *sender) handle(e transport.Event) {
	f, now := &s.flows[e.Slot], s.group.Env.Now()
	t, d := wire.Split(e.Message)
	var ack wire.Ack
	switch {
	case e.Message == nil:
		s.askAgain(e.Slot) // it may have restarted, and lost its last write
		f.down, f.timeouts, f.owedSince, f.sentAt, f.askedAt, f.lists = false, 0, 0, 0, 0, false
	case t == wire.TypeFenced:
		if promise := d.LSN(); promise > s.header.Token {
			s.promise = max(s.promise, promise)
		}
	case t == wire.TypePending:
		if !e.Late && s.pending.Decode(&d) {
			f.listed(&s.pending, now)
		}
	case t != wire.TypeAck || !ack.Decode(&d) || ack.Token != s.header.Token:
	case e.Late && (!ack.Sealed || ack.Disk != f.disk): // the node may have restarted since, and lost what it acknowledged then
	default:
		if f.down {
			f.restart(s.committed + 1)
			f.down, f.timeouts = false, 0
		}
		if f.disk != 0 && ack.Disk != f.disk {
			s.askAgain(e.Slot)
		}
		f.disk, f.heardAt, f.owedSince, f.watched, f.ackedMark = ack.Disk, now, 0, ack.Watched, ack.Mark
		f.lists = ack.Lists
		s.archived = max(s.archived, ack.Archived)
		for r := (wire.Receipt{}); r.Decode(&d); {
			s.receipt(e.Slot, &r, now)
		}
		s.advance()
	}
}

// askAgain forgets what a slot has acknowledged of the records that are not committed.
func (s *sender) askAgain(slot int) {
	for lsn := s.committed + 1; lsn < s.next; lsn++ {
		s.at(lsn).acks &^= 1 << slot
	}
	s.flows[slot].restart(s.committed + 1)
}

func (s *sender) receipt(slot int, r *wire.Receipt, now time.Duration) {
	f := &s.flows[slot]
	inFlight := len(f.flight)
	f.arrived(r.Packet, now)
	if r.Epoch != s.epoch {
		return
	}
	for lsn := max(r.Durable.From, s.first); lsn < min(r.Durable.To, s.released+1); lsn++ {
		s.at(lsn).acks |= 1 << slot
	}
	switch {
	case r.Conflict:
		s.err = metadata.Errorf(metadata.ErrDamaged, "node %d holds other bytes for record %d of epoch %d", slot+1, r.Durable.To, r.Epoch)
	case r.Full && len(f.flight) < inFlight:
		f.Refusals++
		f.refused.delay(now, 5*time.Millisecond, 320*time.Millisecond)
		f.restart(s.committed + 1)
	case !r.Full && now >= f.refused.at:
		f.refused = backoff{}
	}
}

// probation returns the slots whose disks replaced others that held records which are not archived yet.
func (s *sender) probation() uint32 {
	return s.meta.Probation(s.archived)
}

// suffice reports whether a set of members may commit a record. They must be a quorum, and a read quorum of them
// must be off probation. Those then meet the write quorum of every earlier record in a disk that still has it.
// Otherwise its only copies may be on silent nodes that will never return, and this record would lie above a hole.
func (s *sender) suffice(slots uint32) bool {
	readQuorum := len(s.flows) - s.quorum + 1
	return bits.OnesCount32(slots) >= s.quorum && (s.meta == nil || bits.OnesCount32(slots&^s.probation()) >= readQuorum)
}

// advance commits the records that a quorum of members holds, in order.
func (s *sender) advance() {
	var counted uint32
	for slot := range s.flows {
		if s.counts(slot) {
			counted |= 1 << slot
		}
	}
	for s.committed < s.released && s.suffice(s.at(s.committed+1).acks&counted) {
		s.committed++
	}
	for len(s.batches) > 0 && s.batches[0] <= s.committed {
		s.batches = slices.Delete(s.batches, 0, 1)
	}
}

// announce raises the watermark that the nodes are told.
func (s *sender) announce(m wire.Mark) {
	if s.header.Mark.Less(m) {
		s.header.Mark, s.markedAt = m, s.group.Env.Now()
	}
}

// forget drops committed records beyond the cache. It keeps up to lag bytes more for a node
// that is merely slower than the quorum, so that its segments have no holes.
func (s *sender) forget(cache, lag int) {
	var live uint32
	for slot := range s.flows {
		if f := &s.flows[slot]; !f.down && f.refused.wait == 0 && (len(f.flight) > 0 || len(f.lost) > 0 || f.next.lsn <= s.committed) {
			live |= 1 << slot
		}
	}
	for s.first <= s.committed {
		held := s.costFrom(s.first) - s.costFrom(s.committed+1)
		if held <= cache || s.at(s.first).acks&live != live && held <= cache+lag {
			return
		}
		s.pop()
	}
}

// step sends what is due. Records that come while a batch is in flight wait for it to commit and then
// go together: never for a timer, and at a fraction of the packets and disk writes.
func (s *sender) step() time.Duration {
	now, deadline := s.group.Env.Now(), transport.Never
	if s.released+1 < s.next && (len(s.batches) < s.pipeline || s.costFrom(s.released+1) >= s.bounds.FullBatchBytes) {
		s.released = s.next - 1
		s.batches = append(s.batches, s.released)
	}
	for slot := range s.flows {
		f := &s.flows[slot]
		f.overTCP, _ = s.group.Path(slot)
		f.overTCP = f.overTCP && s.mates == nil // a forwarder may still lose it
		f.expire(now)
		if !f.down && f.owedSince != 0 && now-f.owedSince >= max(downAfter, 2*f.rtt) {
			f.down = true
			s.group.Doubt(slot)
			f.restart(s.committed + 1)
		}
	}
	for slot := range s.flows { // in this order, since a forwarder precedes its mates
		f := &s.flows[slot]
		s.pump(slot, now)
		deadline = min(deadline, s.sendMark(slot, now), s.inquire(slot, now))
		if at, waiting := f.expire(now); waiting {
			deadline = min(deadline, at)
		}
		if f.refused.at > now {
			deadline = min(deadline, f.refused.at)
		}
	}
	return deadline
}

// pump sends a node what it lacks, as far as its window allows.
func (s *sender) pump(slot int, now time.Duration) {
	f := &s.flows[slot]
	end := cursor{lsn: s.released + 1}
	if len(f.flight) == 0 && len(f.lost) == 0 && f.next == end && now-f.sentAt >= f.timeout() {
		// Every packet arrived and still a record is unacknowledged: the node has dropped its pieces.
		f.next = cursor{lsn: s.committed + 1}
	}
	for f.ready(now) && (len(f.lost) > 0 || f.next.less(end)) {
		session := s.group.Connect(slot)
		if session == nil {
			f.asked(now, f.sentMark)
			f.restart(s.committed + 1)
			return
		}
		if len(f.lost) == 0 {
			f.next = s.send(slot, session.Room(), stretch{f.next, end}, true)
			continue
		}
		f.lost[0].from = s.send(slot, session.Room(), f.lost[0], false)
		if !f.lost[0].from.less(f.lost[0].to) {
			f.lost = slices.Delete(f.lost, 0, 1)
		}
	}
}

// wanted returns the first place from c on that a node has not acknowledged and that is still here.
func (s *sender) wanted(slot int, c, end cursor) cursor {
	// What was committed under an earlier token, or has left the cache, is not worth catching up on.
	if c.lsn < s.first {
		c = cursor{lsn: s.committed + 1}
	}
	for c.less(end) && (s.at(c.lsn).acks&(1<<slot) != 0 || s.at(c.lsn).Epoch != s.epoch) {
		c = cursor{lsn: c.lsn + 1}
	}
	return c
}

// send sends one packet from the start of a stretch, and returns where it ended.
func (s *sender) send(slot, room int, st stretch, fresh bool) cursor {
	f, now := &s.flows[slot], s.group.Env.Now()
	from := s.wanted(slot, st.from, st.to)
	if !from.less(st.to) {
		return from
	}
	s.header.Packet, s.header.Relay = s.group.NextID(), s.header.Relay[:0]
	if fresh {
		room = s.addRelays(slot, st.from, room, now)
	} else {
		f.Resends++
	}
	s.msg = s.header.Encode(s.msg[:0])
	c := from
	for c.less(st.to) {
		r := s.at(c.lsn)
		end := r.Size
		if c.lsn == st.to.lsn {
			end = st.to.at
		}
		n, fits := wire.Fit(&r.Header, c.at, end, room-len(s.msg), room)
		if !fits {
			s.msg = wire.Pad(s.msg, room)
			break
		}
		s.msg = append(wire.AppendFragmentHeader(s.msg, &r.Header, c.at, n), r.Data[c.at:][:n]...)
		c.at += uint32(n)
		if c.at == r.Size {
			c = cursor{lsn: c.lsn + 1}
		}
	}
	s.group.Ask(slot, s.msg)
	f.BytesSent += uint64(len(s.msg) + transport.Overhead)
	p := packet{stretch: stretch{from, c}, id: s.header.Packet, cost: len(s.msg) + packetCost, sentAt: now}
	f.sent(p, s.header.Mark)
	p.relayed = true
	for _, via := range s.header.Relay {
		s.flows[via.Slot].next = c
		s.flows[via.Slot].sent(p, s.header.Mark)
	}
	return c
}

// inquire asks a node that is late which packets it has, and returns when that is next due.
func (s *sender) inquire(slot int, now time.Duration) time.Duration {
	f := &s.flows[slot]
	if !f.lists || len(f.flight) == 0 {
		return transport.Never
	}
	awaited := s.committed < s.released && s.at(s.committed+1).acks&(1<<slot) == 0
	if now >= f.inquiryAt(awaited) {
		s.msg = wire.EncodeInquiry(s.msg[:0], s.group.NextID())
		s.group.Ask(slot, s.msg)
		f.BytesSent += uint64(len(s.msg) + transport.Overhead)
		f.owedSince = cmp.Or(f.owedSince, now)
		f.inquiredAt, f.inquiries = now, f.inquiries+1
	}
	return f.inquiryAt(awaited)
}

// sendMark sends the watermark alone: when it rose and nothing else is going, when it may have been lost,
// and as a keepalive. It returns when that is next due.
func (s *sender) sendMark(slot int, now time.Duration) time.Duration {
	f, mark := &s.flows[slot], s.header.Mark
	askAt := f.askedAt + Keepalive
	switch {
	case f.askedAt == 0:
		askAt = now
	case f.down && s.committed < s.released:
		askAt = f.askedAt + probeEvery
	case !f.down && len(f.flight) == 0 && (f.owedSince != 0 || f.ackedMark.Less(mark) || s.committed < s.released):
		askAt = min(askAt, f.sentAt+max(f.timeout(), probeEvery/4))
	}
	tellAt := transport.Never
	if !f.down && f.sentMark.Less(mark) {
		tellAt = s.markedAt
		if !f.watched {
			tellAt += markDelay
		}
	}
	if now < min(askAt, tellAt) {
		return min(askAt, tellAt)
	}

	s.header.Packet, s.header.Relay = 0, s.header.Relay[:0]
	if now >= askAt {
		s.header.Packet = s.group.NextID()
		f.asked(now, mark)
	}
	s.msg = s.header.Encode(s.msg[:0])
	if now >= askAt && s.group.Ask(slot, s.msg) || now < askAt && s.group.Tell(slot, s.msg) {
		f.BytesSent += uint64(len(s.msg) + transport.Overhead)
	}
	f.sentMark, f.sentAt = mark, now
	return s.sendMark(slot, now)
}
