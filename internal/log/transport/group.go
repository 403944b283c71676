package transport

import (
	"context"
	"encoding/binary"
	"math"
	"net/netip"
	"time"

	"github.com/btrlog/pgbtrlog/internal/log/bounds"
	"github.com/btrlog/pgbtrlog/internal/log/wire"
	"github.com/btrlog/pgbtrlog/internal/sys/store"
)

// Env is all that a state machine knows of the world. Drivers and the simulator provide it.
type Env interface {
	// Now is monotonic and positive.
	Now() time.Duration
	Random(p []byte)
	// Route returns a node's first port, invalid while its name does not resolve, and the largest packet to try.
	Route(slot int) (netip.AddrPort, int)
	// Send copies p, and may lose it.
	Send(to wire.Addr, p []byte)
	// Go runs work elsewhere, for a bounded time, and then done among the machine's other events.
	Go(work func(context.Context, store.Store), done func())
}

// Never is the deadline of a machine that waits only for events.
const Never = time.Duration(math.MaxInt64)

// Nonce returns a random number that is not zero.
func Nonce(env Env) uint64 {
	var p [8]byte
	env.Random(p[:])
	return binary.LittleEndian.Uint64(p[:]) | 1
}

const (
	firstHelloWait = 20 * time.Millisecond
	lastHelloWait  = 320 * time.Millisecond
	trySmallAfter  = 300 * time.Millisecond
	tryTCPAfter    = 600 * time.Millisecond
	// A link greets again when requests go unanswered this long, and stops when nobody has used it this long.
	silence = 1500 * time.Millisecond
	// upgradeEvery is how often a link on a fall-back path tries for a better one.
	upgradeEvery = 5 * time.Second
	// A path that is doubted again within doubtAgain of a Welcome carries Hellos and loses bursts, as where a card,
	// a tunnel or a firewall mishandles offload. The link then takes the next path down: first small packets, sent one
	// by one, and then TCP. It tries the best path again after leastShun, and twice as late each time that fails, up
	// to mostShun. A path that has lasted for mostShun starts afresh.
	doubtAgain = 5 * time.Second
	leastShun  = time.Minute
	mostShun   = time.Hour
	// pingEvery is how often a link tries the port of the log's worker, while that has not answered.
	pingEvery = 200 * time.Millisecond
)

// path ranks the ways to reach a node.
type path int

const (
	noPath path = iota
	overTCP
	smallUDP
	fullUDP
)

// peer is the link to one node.
type peer struct {
	session, previous *Session // replies to the previous session may still be on their way
	to                wire.Addr
	base, named       uint16 // the node's first port, and that of the worker which has the log
	path              path

	used       time.Duration // when the caller last tried to send
	unanswered time.Duration // when the oldest request since the last reply left; 0 if none
	upgradeAt  time.Duration
	pingAt     time.Duration
	clearedAt  time.Duration // when a Welcome answered a doubt or ended a fall-back; 0 if the session began otherwise
	shunFor    time.Duration
	shunUntil  time.Duration
	version    byte // set if the node says that it speaks another

	// The handshake, under way while started is not zero. It accepts any Welcome that beats toBeat.
	nonce            [nonceSize]byte
	toBeat           path
	doubted          bool // even loopback gets only the size that it proves
	instead          path // tried alone at first, since the better ones lose bursts
	started, helloAt time.Duration
	helloWait        time.Duration
}

// Group is a client's links to all nodes, for one log. It connects to a node when first asked to send to it.
type Group struct {
	Env     Env
	Cluster wire.LogID
	Log     wire.LogID
	Name    string
	Role    Role
	Key     Key
	Nodes   int
	OnlyTCP bool
	Bounds  *bounds.Set // for the machines that use the group; nil for the defaults

	peers  []peer
	buf    []byte
	lastID uint64
}

// Event is a message from a node or, if Message is nil, a new session with it:
// what was sent before is probably lost.
type Event struct {
	Slot    int
	Message []byte
	Late    bool // it belongs to the session before the current one
}

func (g *Group) peer(slot int) *peer {
	if g.peers == nil {
		g.peers = make([]peer, g.Nodes)
	}
	return &g.peers[slot]
}

// NextID returns a number for a request, so that no user of the group takes another's reply for its own.
func (g *Group) NextID() uint64 {
	g.lastID++
	return g.lastID
}

// Connect returns the session with a node, or nil while there is none yet.
func (g *Group) Connect(slot int) *Session {
	p := g.peer(slot)
	p.used = g.Env.Now()
	if p.session == nil {
		g.greet(p, noPath)
	}
	return p.session
}

// Tell sends a message that has no reply. It reports false while there is no session.
func (g *Group) Tell(slot int, msg []byte) bool {
	s := g.Connect(slot)
	if s == nil {
		return false
	}
	g.buf = s.Seal(g.buf, 0, msg)
	g.Env.Send(g.peers[slot].to, g.buf)
	return true
}

// Ask is Tell for a message that has a reply, so that silence makes the link look for another path.
func (g *Group) Ask(slot int, msg []byte) bool {
	if !g.Tell(slot, msg) {
		return false
	}
	if p := &g.peers[slot]; p.unanswered == 0 {
		p.unanswered = p.used
	}
	return true
}

// Doubt makes the link look for another path although the node may still answer: one that loses only large packets never falls silent.
func (g *Group) Doubt(slot int) {
	p := g.peer(slot)
	p.doubted = true
	if p.path > overTCP && p.clearedAt != 0 && g.Env.Now()-p.clearedAt < doubtAgain {
		p.instead = smallUDP
		if p.session.Size == MinPacket {
			p.instead = overTCP
		}
	}
	g.greet(p, noPath)
}

// Path describes how a node is reached. The size is zero if it never was.
func (g *Group) Path(slot int) (tcp bool, size int) {
	if p := g.peer(slot); p.session != nil {
		return p.to.TCP, p.session.Size
	}
	return false, 0
}

// OtherVersion returns the protocol version that a node claims in place of ours, or zero.
// Anybody can send that claim, so it serves only to explain a failure.
func (g *Group) OtherVersion(slot int) int { return int(g.peer(slot).version) }

func (g *Group) greet(p *peer, toBeat path) {
	if p.started != 0 && p.toBeat <= toBeat {
		return
	}
	g.Env.Random(p.nonce[:])
	p.started, p.helloAt, p.helloWait, p.toBeat = g.Env.Now(), 0, firstHelloWait, toBeat
}

// Step sends the Hellos that are due, and returns when to call it again.
func (g *Group) Step() time.Duration {
	now, next := g.Env.Now(), Never
	for slot := range g.peers {
		p := &g.peers[slot]
		switch {
		case p.used == 0 || now-p.used > silence:
			p.started = 0
		case p.unanswered != 0 && now-p.unanswered > silence:
			g.greet(p, noPath)
		case p.session != nil && p.path != fullUDP && !g.OnlyTCP && now >= p.upgradeAt:
			p.upgradeAt = now + upgradeEvery
			g.greet(p, p.path)
		}
		if p.started == 0 {
			continue
		}
		if now >= p.helloAt {
			g.sendHellos(slot, now-p.started)
			p.helloAt, p.helloWait = now+p.helloWait, min(2*p.helloWait, lastHelloWait)
			if p.toBeat != noPath && now-p.started > trySmallAfter {
				p.started = 0
				continue
			}
		}
		next = min(next, p.helloAt)
	}
	return next
}

func (g *Group) sendHellos(slot int, waited time.Duration) {
	p := &g.peers[slot]
	addr, size := g.Env.Route(slot)
	if !addr.IsValid() {
		return
	}
	size = min(max(size, MinPacket), MaxPacket)
	if !addr.Addr().IsLoopback() || p.doubted {
		size = min(size, maxPadded)
	}
	hello := func(tcp bool, size int) {
		g.buf = g.appendHello(g.buf[:0], slot, size, p.nonce[:], !tcp)
		g.Env.Send(wire.Addr{AddrPort: addr, TCP: tcp}, g.buf)
	}
	switch alone := waited < tryTCPAfter; {
	case g.OnlyTCP || alone && p.instead == overTCP:
		hello(true, MaxPacket)
	case alone && p.instead == smallUDP:
		hello(false, MinPacket)
	default:
		if size > MinPacket && waited >= trySmallAfter && p.toBeat < smallUDP {
			hello(false, MinPacket) // first, or it would leave in one buffer with the large one, and might be lost with it
		}
		hello(false, size)
		if !alone && p.toBeat < overTCP {
			hello(true, MaxPacket)
		}
	}
}

// Receive takes a packet, which it may change, and returns what the caller should know of it.
func (g *Group) Receive(from wire.Addr, packet []byte) (Event, bool) {
	prefix, ok := ParsePrefix(packet)
	if !ok || prefix.Log != g.Log || prefix.Slot >= g.Nodes {
		return Event{}, false
	}
	p, event := g.peer(prefix.Slot), Event{Slot: prefix.Slot}
	switch {
	case prefix.Version != Version:
		p.version = prefix.Version
	case prefix.Kind == Welcome:
		return event, g.welcome(prefix.Slot, from.TCP, packet)
	case prefix.Kind == Reset && p.session != nil && SessionOf(packet) == p.session.ID:
		// A Reset proves nothing, so the session stays in use until a Welcome replaces it.
		g.greet(p, noPath)
	case prefix.Kind == Pong && p.session != nil && SessionOf(packet) == p.session.ID && from.Port() == p.named:
		p.to.AddrPort = netip.AddrPortFrom(p.to.Addr(), p.named)
	case prefix.Kind == Reply:
		event.Message = p.open(packet)
		if len(event.Message) > 0 {
			g.tryWorker(prefix.Slot)
			event.Late = SessionOf(packet) != p.session.ID
			return event, true
		}
	}
	return Event{}, false
}

// tryWorker pings the port that the node's replies name. Requests go there only once it has answered:
// a firewall may pass only the first port, from which the node hands them on.
func (g *Group) tryWorker(slot int) {
	p := &g.peers[slot]
	if p.named == p.to.Port() || g.Env.Now() < p.pingAt {
		return
	}
	p.pingAt = g.Env.Now() + pingEvery
	g.buf = binary.LittleEndian.AppendUint64(AppendPrefix(g.buf[:0], Ping, slot, g.Log), p.session.ID)
	g.Env.Send(wire.Addr{AddrPort: netip.AddrPortFrom(p.to.Addr(), p.named)}, g.buf)
}

func (g *Group) welcome(slot int, tcp bool, packet []byte) bool {
	p := &g.peers[slot]
	if p.nonce == [nonceSize]byte{} {
		return false
	}
	s := welcomed(packet, &g.Key, p.nonce[:])
	if s == nil {
		return false
	}
	addr, size := g.Env.Route(slot)
	path := fullUDP
	if tcp {
		path = overTCP
	} else if s.Size == MinPacket && size > MinPacket {
		path = smallUDP
	}
	// A replayed Welcome must not restart the counters of a session's key, not even one replayed on a better path.
	if path <= p.toBeat || p.session != nil && s.ID == p.session.ID || p.previous != nil && s.ID == p.previous.ID {
		return false
	}
	p.previous, p.session, p.path, p.toBeat = p.session, s, path, path
	p.to, p.base, p.named = wire.Addr{AddrPort: addr, TCP: tcp}, addr.Port(), addr.Port()
	p.endHandshake(g.Env.Now())
	return true
}

func (p *peer) endHandshake(now time.Duration) {
	p.upgradeAt = now + upgradeEvery
	if p.doubted || now < p.shunUntil+leastShun && p.shunFor != 0 {
		p.clearedAt = now
	} else if p.started != 0 { // or else this is a better Welcome in a handshake that has had one
		p.clearedAt = 0
	}
	if p.path == p.instead {
		if now > p.shunUntil+mostShun {
			p.shunFor = 0
		}
		if now >= p.shunUntil { // two steps down are one failure
			p.shunFor = min(max(2*p.shunFor, leastShun), mostShun)
		}
		p.shunUntil = now + p.shunFor
		p.upgradeAt = p.shunUntil
	}
	p.started, p.unanswered, p.version, p.doubted, p.instead = 0, 0, 0, false, noPath
}

func (p *peer) open(packet []byte) []byte {
	s := p.session
	if s != nil && SessionOf(packet) != s.ID {
		s = p.previous
	}
	if s == nil || SessionOf(packet) != s.ID {
		return nil
	}
	before := s.highest
	msg, ok := s.Open(packet)
	if ok && s == p.session && s.highest > before {
		p.unanswered = 0
		if !p.to.TCP {
			p.named = p.base + uint16(packet[sealedSize-1])
		}
	}
	return msg
}
