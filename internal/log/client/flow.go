package client

import (
	"slices"
	"time"

	"github.com/btrlog/pgbtrlog/internal/log/bounds"
	"github.com/btrlog/pgbtrlog/internal/log/wire"
)

const (
	// packetCost is what a packet takes in a socket buffer beyond its bytes.
	packetCost = 768

	leastTimeout = 20 * time.Millisecond
	mostTimeout  = 640 * time.Millisecond
	// An inquiry follows a packet by its usual round trip and at least leastGrace. Each further one waits
	// twice as long, up to mostInquiryWait.
	leastGrace      = 200 * time.Microsecond
	mostInquiryWait = 160 * time.Millisecond
	// A packet that arrives adds a quarter of itself to the window, and a lost one takes lossWeight times itself.
	// So the window shrinks from about 3% of loss, which means a full queue, and not for a path's stray losses.
	lossWeight = 8
	// reordering is how many later packets must be acknowledged before one counts as lost.
	reordering = 3
	// A node that owes an answer for downAfter gets no records until it answers again, and then only new ones.
	downAfter = 700 * time.Millisecond
)

// cursor is a place in the stream of records.
type cursor struct {
	lsn uint64
	at  uint32
}

func (c cursor) less(o cursor) bool { return c.lsn < o.lsn || c.lsn == o.lsn && c.at < o.at }

// stretch is the bytes from one cursor up to another.
type stretch struct{ from, to cursor }

type packet struct {
	stretch
	id      uint64
	cost    int
	sentAt  time.Duration
	relayed bool
	passed  int // by this many later packets
}

// NodeStats counts what a writer sent to one node.
type NodeStats struct{ BytesSent, Resends, Refusals uint64 }

// flow is the stream of records to one node: what is in flight, and how fast to send.
//
// A receipt comes only after the node's disk write, so a late one may mean a lost packet or a slow disk.
// The writer therefore asks, with an inquiry that the node answers at once, and sends again only what the
// node lacks. A node of the first release knows no inquiry, and gets everything again after a timeout.
type flow struct {
	NodeStats
	disk wire.DiskID // whose acknowledgements are noted

	next    cursor
	flight  []packet // in the order sent; a part of room
	room    []packet
	lost    []stretch
	cost    int
	window  int
	limits  bounds.Adaptive // of the window
	overTCP bool
	lists   bool // the node answers inquiries

	rtt, variance time.Duration
	timeouts      int // in a row
	inquiries     int // since the last receipt
	inquiredAt    time.Duration
	shrunkAt      time.Duration // since when losses count against floor
	floor         int           // the window is at most halved in one round trip
	refused       backoff
	directUntil   time.Duration

	heardAt, owedSince time.Duration // owedSince is zero if it owes no answer
	down               bool

	// What the node knows of the watermark.
	sentMark, ackedMark wire.Mark
	sentAt, askedAt     time.Duration
	watched             bool
}

func (f *flow) timeout() time.Duration {
	if f.overTCP {
		return max(mostTimeout, 2*f.rtt) // TCP resends by itself, and only a full queue or a new connection loses anything
	}
	return min(max(leastTimeout, f.rtt+4*f.variance)<<min(f.timeouts, 5), max(mostTimeout, 2*f.rtt))
}

// inquiryAt returns when to ask about the oldest packet in flight. There is no hurry unless a commit waits for the node.
func (f *flow) inquiryAt(awaited bool) time.Duration {
	wait := f.rtt + max(4*f.variance, f.rtt/2, leastGrace)
	if !awaited || f.overTCP || f.rtt == 0 {
		wait = max(wait, leastTimeout)
	}
	return max(f.flight[0].sentAt, f.inquiredAt) + min(wait<<min(f.inquiries, 10), mostInquiryWait)
}

// listed takes the answer to an inquiry.
func (f *flow) listed(m *wire.Pending, now time.Duration) {
	kept := f.flight[:0]
	for i, p := range f.flight {
		switch {
		case m.Packets.Missing(p.id) != p.id:
			if i == 0 { // the path carries records, and not just inquiries
				f.owedSince = now
			}
		case p.id >= m.Below, p.relayed && now-p.sentAt < leastTimeout: // the inquiry took a shorter way
		default:
			f.resend(&p, now)
			continue
		}
		kept = append(kept, p)
	}
	f.flight = kept
}

// restart forgets what is in flight, and goes on from a record.
func (f *flow) restart(lsn uint64) {
	f.next, f.flight, f.lost, f.cost = cursor{lsn: lsn}, f.flight[:0], f.lost[:0], 0
	f.inquiries = 0
}

func (f *flow) ready(now time.Duration) bool {
	return !f.down && f.cost < f.window && now >= f.refused.at
}

func (f *flow) sent(p packet, mark wire.Mark) {
	if n := len(f.flight); n == cap(f.flight) { // packets leave from the front, so move the rest back there
		if 2*n >= len(f.room) {
			f.room = make([]packet, 2*n+2)
		}
		f.flight = f.room[:copy(f.room, f.flight)]
	}
	f.flight = append(f.flight, p)
	f.cost += p.cost
	f.asked(p.sentAt, mark)
}

func (f *flow) asked(now time.Duration, mark wire.Mark) {
	f.sentMark, f.sentAt, f.askedAt = mark, now, now
	if f.owedSince == 0 {
		f.owedSince = now
	}
}

// arrived notes a receipt. Nodes answer in order, so it also tells of earlier packets that did not arrive.
func (f *flow) arrived(id uint64, now time.Duration) {
	i := slices.IndexFunc(f.flight, func(p packet) bool { return p.id == id })
	if i < 0 {
		return
	}
	p := f.flight[i]
	sample := now - p.sentAt
	if f.lists { // a packet stays in flight for as long as the disk stalls, which says nothing of the next one
		sample = min(sample, mostTimeout)
	}
	if f.rtt == 0 {
		f.rtt, f.variance = sample, sample/2
	}
	f.variance += (max(sample-f.rtt, f.rtt-sample) - f.variance) / 4
	f.rtt += (sample - f.rtt) / 8
	if 2*f.cost >= f.window {
		f.window = min(f.window+p.cost/4, f.limits.Most)
	}
	f.timeouts, f.inquiries, f.cost = 0, 0, f.cost-p.cost
	copy(f.flight[1:], f.flight[:i])
	f.flight = f.flight[1:]
	for j := range i {
		if f.flight[j].relayed == p.relayed {
			f.flight[j].passed++
		}
	}
	f.lose(now, func(p *packet) bool { return p.passed >= reordering })
}

// lose takes packets from the start of the flight, to be sent again.
func (f *flow) lose(now time.Duration, gone func(*packet) bool) bool {
	n := 0
	for ; n < len(f.flight) && gone(&f.flight[n]); n++ {
		f.resend(&f.flight[n], now)
	}
	f.flight = f.flight[n:]
	return n > 0
}

// resend notes a lost packet, which the caller takes out of the flight.
func (f *flow) resend(p *packet, now time.Duration) {
	f.cost -= p.cost
	if last := len(f.lost) - 1; last >= 0 && f.lost[last].to == p.from {
		f.lost[last].to = p.to
	} else {
		f.lost = append(f.lost, p.stretch)
	}
	if p.relayed {
		f.directUntil = now + time.Second
	}
	if p.sentAt >= f.shrunkAt {
		f.floor, f.shrunkAt = max(f.window/2, f.limits.Least), now
	}
	f.window = max(f.window-lossWeight*p.cost, f.floor)
}

// expire gives up on packets that took too long, and returns when the next will have.
// That is left to inquiries, if the node answers them.
func (f *flow) expire(now time.Duration) (deadline time.Duration, waiting bool) {
	if f.lists {
		return 0, false
	}
	timeout := f.timeout()
	if f.lose(now, func(p *packet) bool { return now-p.sentAt >= timeout }) {
		f.timeouts++
	}
	if len(f.flight) == 0 {
		return 0, false
	}
	return f.flight[0].sentAt + f.timeout(), true
}
