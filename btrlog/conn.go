package btrlog

import (
	"context"
	"fmt"
	"net/netip"
	"strings"
	"sync"
	"time"

	"github.com/btrlog/pgbtrlog/internal/log/client"
	"github.com/btrlog/pgbtrlog/internal/log/transport"
	"github.com/btrlog/pgbtrlog/internal/log/wire"
	"github.com/btrlog/pgbtrlog/internal/sys/ioloop"
	"github.com/btrlog/pgbtrlog/internal/sys/store"
	"github.com/btrlog/pgbtrlog/internal/sys/tcp"
)

// A wait checks its context this often, until it has lasted long enough to be worth registering for it.
const contextCheck = 10 * time.Millisecond

// The smallest packets are the way round a path that loses offloaded ones.
const _ = uint(ioloop.MaxLone - transport.MinPacket)

var clockStart = time.Now()

func clock() time.Duration { return time.Since(clockStart) + 1 }

// conn runs one state machine at a time on a socket, and is its transport.Env. It has no loop of
// its own: whichever caller waits drives it, so a reply wakes the very goroutine that wants it.
type conn struct {
	client *Client
	socket *ioloop.Socket
	onUDP  func(netip.AddrPort, []byte)

	mu       sync.Mutex
	changed  sync.Cond
	group    transport.Group
	hub      *tcp.Hub
	machine  client.Machine
	progress func() bool // reports whether waiters should look again; nil means always
	jobs     context.Context
	endJobs  context.CancelFunc
	closed   bool

	now, deadline time.Duration
	listenedAt    time.Duration // when the socket was last looked at
	driving       bool
	wakeAt        time.Duration // when the driver wakes by itself
	polling       int           // callers that must drive, because they also watch a descriptor
	unregistered  int           // waiters that rely on contextCheck
}

func (c *Client) dial(log wire.LogID, name string, role transport.Role, key transport.Key, nodes int) (*conn, error) {
	socket, err := ioloop.Dial()
	if err != nil {
		return nil, fmt.Errorf("the network is %w: %w", ErrUnavailable, err)
	}
	n := &conn{client: c, socket: socket, now: clock()}
	n.changed.L = &n.mu
	n.onUDP = func(from netip.AddrPort, p []byte) { n.receive(wire.Addr{AddrPort: from}, p) }
	n.group = transport.Group{Env: n, Cluster: c.cluster.ID, Log: log, Name: name, Role: role, Key: key, Nodes: nodes, OnlyTCP: c.options.TCP}
	n.jobs, n.endJobs = context.WithCancel(context.Background())
	return n, nil
}

func (c *conn) Now() time.Duration                   { return c.now }
func (c *conn) Random(p []byte)                      { random(p) }
func (c *conn) Route(slot int) (netip.AddrPort, int) { return c.client.routes.Route(slot) }

func (c *conn) Send(to wire.Addr, p []byte) {
	if !to.TCP {
		c.socket.Send(to.AddrPort, p)
		return
	}
	if c.hub == nil {
		c.hub = tcp.NewHub(func(from netip.AddrPort, p []byte) {
			c.event(func() { c.receive(wire.Addr{AddrPort: from, TCP: true}, p) })
		})
	}
	c.hub.Send(to.AddrPort, p, transport.IsHello(p))
}

func (c *conn) Go(work func(context.Context, store.Store), done func()) {
	ctx := c.jobs
	go func() {
		work(ctx, c.client.store)
		c.event(func() {
			if ctx.Err() == nil { // under the lock, since a detached machine is its caller's to look at
				done()
			}
		})
	}()
}

// event runs something that did not come through the socket.
func (c *conn) event(f func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return
	}
	c.now = clock()
	f()
	if c.step() && c.driving {
		c.socket.Wake()
	}
}

func (c *conn) receive(from wire.Addr, p []byte) {
	if e, ok := c.group.Receive(from, p); ok && c.machine != nil {
		c.machine.Handle(e)
	}
}

// step lets the machine send what is due, and reports whether waiters were told to look again.
func (c *conn) step() bool {
	if c.closed || c.machine == nil {
		return false
	}
	c.deadline = min(c.machine.Step(), c.group.Step())
	c.socket.Flush()
	if c.driving && c.deadline < c.wakeAt {
		c.socket.Wake()
	}
	if c.progress != nil && !c.progress() {
		return false
	}
	c.changed.Broadcast()
	return true
}

// drain takes the packets that are there already.
func (c *conn) drain() {
	c.now = clock()
	c.listenedAt = c.now
	if !c.closed {
		c.socket.Receive(c.onUDP)
	}
}

// drive waits for packets, a descriptor, or a time, and takes the packets. The caller steps.
func (c *conn) drive(fd int, until time.Duration) (fdReady bool, err error) {
	c.driving, c.wakeAt = true, min(until, c.deadline)
	if c.unregistered > 0 {
		c.wakeAt = min(c.wakeAt, c.now+contextCheck)
	}
	timeout := min(c.wakeAt-c.now, time.Minute)
	c.mu.Unlock()
	packets, fdReady, err := c.socket.Wait(fd, timeout)
	c.mu.Lock()
	c.driving, c.now = false, clock()
	c.listenedAt = c.now
	if c.closed {
		return false, ErrClosed
	}
	if packets {
		c.socket.Receive(c.onUDP)
	}
	if !packets || c.polling > 0 {
		c.changed.Broadcast()
	}
	if err != nil {
		return false, fmt.Errorf("the network is %w: %w", ErrUnavailable, err)
	}
	return fdReady, nil
}

// await is called with the lock held, and returns when done does or the context ends.
func (c *conn) await(ctx context.Context, done func() bool) error {
	start, relies := c.now, ctx.Done() != nil
	var unregister func() bool
	if relies {
		c.unregistered++
	}
	defer func() {
		if relies {
			c.unregistered--
		} else if unregister != nil {
			unregister()
		}
		if !c.driving {
			c.changed.Broadcast() // somebody else must drive now
		}
	}()
	for !done() {
		switch {
		case c.closed:
			return ErrClosed
		case ctx.Err() != nil:
			return ctx.Err()
		case relies && c.now-start >= contextCheck:
			relies, unregister = false, context.AfterFunc(ctx, c.interrupt)
			c.unregistered--
		case c.driving || c.polling > 0:
			if relies && c.wakeAt > c.now+contextCheck {
				c.socket.Wake()
			}
			c.changed.Wait()
		default:
			if _, err := c.drive(-1, transport.Never); err != nil {
				return err
			}
			c.step()
		}
	}
	return nil
}

func (c *conn) interrupt() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.changed.Broadcast()
	c.socket.Wake()
}

// run drives a new machine until done. Its caller may look at the machine until it uses the conn again.
func run[M client.Machine](ctx context.Context, c *conn, start func(*transport.Group) M, done func(M) bool) (M, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.now = clock()
	m := start(&c.group)
	c.machine = m
	c.step()
	err := c.await(ctx, func() bool { return done(m) })
	c.detach()
	return m, err
}

// detach ends the machine's work in the store, and keeps the sessions.
func (c *conn) detach() {
	c.endJobs()
	c.machine = nil
	c.jobs, c.endJobs = context.WithCancel(context.Background())
}

func (c *conn) close() {
	c.mu.Lock()
	wasClosed, hub := c.closed, c.hub
	c.closed = true
	c.endJobs()
	c.changed.Broadcast()
	if !wasClosed {
		_ = c.socket.Close() // nothing depends on it
	}
	c.mu.Unlock()
	if hub != nil && !wasClosed {
		_ = hub.Close()
	}
}

// unavailable explains why a wait for the nodes ended with its context's error.
func (c *conn) unavailable(doing string, answers []client.Answer, outage, cause error) error {
	if cause != context.Canceled && cause != context.DeadlineExceeded { //nolint:errorlint // await returns them bare
		return cause
	}
	var silent []string
	for slot := range answers {
		if answers[slot].At != 0 {
			continue
		}
		node := c.client.cluster.Nodes[slot].Addr
		if v := c.group.OtherVersion(slot); v != 0 {
			node += fmt.Sprintf(" (it speaks protocol version %d, and this release %d)", v, transport.Version)
		}
		silent = append(silent, node)
	}
	why := "no quorum of its members agreed in time; if disks were lost or damaged, see btrlog status"
	if len(silent) > 0 {
		why = "no answer from " + strings.Join(silent, ", ")
	}
	if outage != nil {
		why = "the store fails: " + outage.Error()
	}
	return fmt.Errorf("log %q is %w: cannot %s: %s (%w)", c.group.Name, ErrUnavailable, doing, why, cause)
}
