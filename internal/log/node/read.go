package node

import (
	"time"

	"github.com/btrlog/pgbtrlog/internal/log/client"
	"github.com/btrlog/pgbtrlog/internal/log/transport"
	"github.com/btrlog/pgbtrlog/internal/log/wire"
)

// subscribedFor is how long a subscription lasts without being renewed.
const subscribedFor = 4 * client.Renew

// cursor is how far a Read has been served. Its ID is zero when it is finished.
type cursor struct {
	wire.Read
	index uint64
}

func (w *Worker) probe(l *log, s *session, d *wire.Decoder) {
	var m wire.Probe
	if !m.Decode(d) || m.Token != 0 && (s.role < transport.Writer || l == w.self) {
		w.node.Rejected.Add(1)
		return
	}
	if m.Token != 0 && !w.admit(l, s, m.Token) {
		return
	}
	now := w.env.Now()
	state := wire.State{
		ID: m.ID, Promise: l.auth.promise, Disk: w.node.Disk, Mark: l.auth.mark, Archived: l.upTo.archiveClaim(),
		Listed: wire.MaxLSN, Subscribers: uint64(l.clients.subscribers), WriterLive: l.writerLive(now), Node: w.node.health(now),
		Progress: w.node.Pool.Progress(), Start: w.node.start, Life: w.node.life, Seen: *w.node.seen.Load(),
	}
	if l != w.self {
		w.needEpoch(l, m.Epoch)
		state.Unsure = l.auth.unsure(m.Epoch)
		// Up to the watermark a record is committed, whether or not it is still here.
		if l.auth.mark.Epoch >= m.Epoch {
			state.Highest = l.auth.mark.LSN
		}
		if m.From != 0 {
			l.list(&state, m.Epoch, max(m.From, state.Highest+1), w.node.Bounds.ListedRanges)
		}
		if m.From != 0 && l.upTo.epoch >= m.Epoch {
			state.Drained = l.drained()
		}
		state.Highest = max(state.Highest, l.tail.highest(m.Epoch, m.Epoch))
	}
	if w.node.Legacy {
		state.Drained, state.Progress, state.Start, state.Life, state.Seen = 0, 0, 0, 0, nil
	}
	w.msg = state.Encode(w.msg[:0])
	w.reply(s, w.msg)
}

func (l *log) writerLive(now time.Duration) bool {
	return l.meta != nil && l.auth.silentFor(now) < writerSilentAfter && (!l.meta.Closed || l.auth.promise > l.upTo.epoch)
}

func (l *log) list(state *wire.State, epoch, from uint64, most int) {
	for r := range l.tail.runs(epoch, epoch, from, wire.MaxLSN) {
		if len(state.Held) == most {
			state.Listed = r.From
			return
		}
		state.Held.Add(r.From, r.To)
	}
}

func (w *Worker) read(l *log, s *session, d *wire.Decoder) {
	var m wire.Read
	if !m.Decode(d) || m.Recovery && s.role < transport.Writer {
		w.node.Rejected.Add(1)
		return
	}
	if m.ID != 0 && m.ID < s.follow.ID {
		return // overtaken by the reader's next
	}
	w.unsubscribe(l, s)
	if m.ID == 0 {
		return
	}
	w.needEpoch(l, m.Epoch)
	m.Budget = min(m.Budget, uint64(w.node.Bounds.ReadBytes))
	c := cursor{Read: m}
	if w.serve(l, s, &c) == wire.CaughtUp && m.Follow {
		l.clients.subscribe(s, c)
		w.node.Subscriptions.Add(1)
	}
}

func (w *Worker) unsubscribe(l *log, s *session) {
	if l.clients.unsubscribe(s) {
		w.node.Subscriptions.Add(-1)
	}
}

// pushAll sends the subscribers what has just become visible.
func (w *Worker) pushAll(l *log) {
	if l.clients.subscribers == 0 {
		return
	}
	for _, s := range l.clients.sessions {
		if s.follow.ID != 0 && s.follow.From <= l.upTo.visible && w.serve(l, s, &s.follow) != wire.CaughtUp {
			w.unsubscribe(l, s)
		}
	}
}

// serve sends records from a cursor until something stops it, and returns what did.
func (w *Worker) serve(l *log, s *session, c *cursor) wire.Outcome {
	for {
		m := wire.Data{ID: c.ID, Index: c.index, Archived: l.upTo.archiveClaim()}
		m.Outcome = w.fill(l, c, s.Room()-wire.MaxData)
		if m.Outcome == wire.Gap {
			m.Resume = l.upTo.visible + 1
			for r := range l.tail.runs(0, l.upTo.epoch, c.From+1, m.Resume) {
				m.Resume = r.From
				break
			}
		}
		w.msg = append(m.Encode(w.msg[:0]), w.body...)
		if m.Outcome == wire.Continues {
			w.msg = wire.Pad(w.msg, s.Room())
		}
		w.reply(s, w.msg)
		c.index++
		if m.Outcome != wire.Continues {
			return m.Outcome
		}
	}
}

// fill puts one packet's fragments into w.body. A record is served only if a watermark covers it
// and spans at least as new give its LSN to its epoch, which is why one node's word is enough.
func (w *Worker) fill(l *log, c *cursor, room int) wire.Outcome {
	for w.body = w.body[:0]; ; {
		epoch := c.Epoch
		switch {
		case c.From > c.To:
			return wire.Spent
		case c.Recovery:
		case c.From > l.upTo.visible:
			return wire.CaughtUp
		case c.From < l.meta.First:
			return wire.Gap
		default:
			epoch = l.meta.Owner(c.From)
		}
		s, e := l.tail.find(epoch, c.From)
		if e == nil || e.presence != whole || c.At > e.size {
			return wire.Gap
		}
		h := s.header(c.From)
		switch n, fits := wire.Fit(&h, c.At, e.size, room-len(w.body), room); {
		case c.Budget == 0:
			return wire.Spent
		case !fits:
			return wire.Continues
		default:
			w.body = s.appendRange(wire.AppendFragmentHeader(w.body, &h, c.At, n), e, c.At, n)
			c.Budget -= min(c.Budget, uint64(n+wire.MaxFragmentOverhead))
			c.At += uint32(n)
			if c.At == e.size {
				c.From, c.At = c.From+1, 0
			}
		}
	}
}
