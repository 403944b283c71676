package node

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/btrlog/pgbtrlog/internal/log/metadata"
	"github.com/btrlog/pgbtrlog/internal/log/transport"
	"github.com/btrlog/pgbtrlog/internal/log/wire"
	"github.com/btrlog/pgbtrlog/internal/sys/store"
)

const (
	provenFor   = time.Minute
	unprovenFor = 5 * time.Second
)

// session is a client's, or a peer's, with this node.
type session struct {
	*transport.Session
	role    transport.Role
	addr    wire.Addr
	proven  bool // a Request came from addr, which therefore got the Welcome
	heardAt time.Duration
	follow  cursor
	pending []uint64 // the packets whose receipts are in Worker.waiting, in that order
}

func (w *Worker) replayHeld(l *log) {
	for _, h := range l.clients.release() {
		w.Packet(h.from, h.packet)
	}
}

func (w *Worker) hello(l *log, from wire.Addr, p []byte) {
	g, ok := transport.ParseHello(p)
	switch {
	case ok && l != w.self && l.meta == nil:
		l.clients.hold(from, p, w.node.Bounds.HeldLoading)
	case !ok || l == w.self && g.Role != transport.Node || !g.SignedBy(&l.keys[g.Role]):
		w.node.Rejected.Add(1)
	case w.makeRoom(l, g.Role, false, w.node.Bounds.Unproven):
		s, welcome := g.Accept(&l.keys[g.Role], w.env.Random)
		l.clients.join(&session{Session: s, role: g.Role, addr: from, heardAt: w.env.Now()})
		w.node.Sessions.Add(1)
		w.env.Send(from, welcome)
	}
}

// makeRoom ends the stalest session of a kind if there are too many.
func (w *Worker) makeRoom(l *log, role transport.Role, proven bool, limit int) bool {
	var stalest *session
	count := 0
	for _, s := range l.clients.sessions {
		if s.role == role && s.proven == proven {
			count++
			if stalest == nil || s.heardAt < stalest.heardAt {
				stalest = s
			}
		}
	}
	crowded := w.node.Sessions.Load() >= int64(w.node.Bounds.Sessions)
	if stalest != nil && (count >= limit || crowded) {
		w.endSession(l, stalest)
		return true
	}
	return !crowded || role != transport.Reader
}

func (w *Worker) endSession(l *log, s *session) {
	w.unsubscribe(l, s)
	l.clients.leave(s)
	w.node.Sessions.Add(-1)
}

func (w *Worker) expireSessions(l *log, now time.Duration) {
	for i := len(l.clients.sessions) - 1; i >= 0; i-- {
		s := l.clients.sessions[i]
		if idle := now - s.heardAt; idle > provenFor || !s.proven && idle > unprovenFor {
			w.endSession(l, s)
		} else if idle > subscribedFor {
			w.unsubscribe(l, s)
		}
	}
}

// open returns a Request's session and message, or nil.
func (w *Worker) open(l *log, from wire.Addr, p []byte) (*session, []byte) {
	s := l.clients.session(transport.SessionOf(p))
	if s == nil || s.addr != from {
		w.answer(from, p)
		return nil, nil
	}
	msg, ok := s.Open(p)
	if !ok {
		w.node.Rejected.Add(1)
		return nil, nil
	}
	if !s.proven {
		w.makeRoom(l, s.role, true, w.node.Bounds.Proven)
		s.proven = true
		if from.TCP {
			w.env.Trust(from)
		}
	}
	l.clients.heard(s, w.env.Now())
	return s, msg
}

// arrival is a log as a Hello names it, truly or not.
type arrival struct {
	id   wire.LogID
	name string
}

// lookUp reads the metadata of a log that the node does not know. Only worker 0 does, and only while
// no worker has the log, so what it reads is newer than any promise that the node has forgotten.
func (w *Worker) lookUp(from wire.Addr, id wire.LogID, p []byte) {
	g, ok := transport.ParseHello(p)
	key := arrival{id, g.Name}
	held, underWay := w.arriving[key]
	if !ok || !g.From(w.node.Cluster.ID) || metadata.CheckName(g.Name) != nil || len(held) >= w.node.Bounds.HeldLoading ||
		!underWay && (len(w.arriving) >= w.node.Bounds.Arriving || w.lookups >= w.node.Bounds.Lookups) {
		w.node.Rejected.Add(1)
		return
	}
	w.arriving[key] = append(held, heldPacket{from, bytes.Clone(p)})
	if underWay {
		return
	}
	w.lookups++
	w.wake()
	got := loaded{id: id, name: g.Name}
	got.keys[transport.Node] = w.node.Key
	w.env.Go(func(ctx context.Context, s store.Store) { got.read(ctx, s, true) }, func() {
		l, held := w.newLog(id, g.Name), w.arriving[key]
		l.keys = got.keys
		delete(w.arriving, key)
		if got.err != nil && !errors.Is(got.err, metadata.ErrNotFound) {
			w.node.storeDone(w.env.Now(), got.err)
		}
		if got.err != nil || !slices.ContainsFunc(held, l.genuine) {
			w.node.Rejected.Add(1)
			return
		}
		w.node.mu.Lock()
		w.node.owners[id] = w.index
		w.node.mu.Unlock()
		w.add(l)
		w.applyMeta(l, got.meta, nil)
		for _, h := range held {
			w.Packet(h.from, h.packet)
		}
	})
}

func (l *log) genuine(h heldPacket) bool {
	g, ok := transport.ParseHello(h.packet)
	return ok && g.SignedBy(&l.keys[g.Role])
}
