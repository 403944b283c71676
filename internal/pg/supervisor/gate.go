package supervisor

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/btrlog/pgbtrlog/internal/pg/pgwal"
	"github.com/btrlog/pgbtrlog/internal/pg/postmaster"
	"github.com/btrlog/pgbtrlog/internal/sys/seccomp"
)

// gate answers one server's syncs. It is the commit path: one goroutine, which waits only in the
// writer's loop and for the disk, and does not allocate.
//
// PostgreSQL syncs its WAL while it holds the lock that every writer of WAL needs, so pg_wal stands still
// for as long as a call is held.
type gate struct {
	*callers
	s       *Supervisor
	primary *primary // nil while the server is in recovery
	// promoted is called when primary has been set for a server that started in recovery.
	promoted func(*primary)

	held     []seccomp.Call // WAL syncs that wait for a quorum; more than one only if a caller has died
	heldAt   atomic.Int64   // when they last got on, as a time.Duration after began; 0 if there are none
	began    time.Time
	onCommit func() error
}

// waited returns how long a WAL sync has been held without progress. Any goroutine may call it.
func (g *gate) waited() time.Duration {
	if at := g.heldAt.Load(); at != 0 {
		return time.Since(g.began) - time.Duration(at)
	}
	return 0
}

func (g *gate) progress() { g.heldAt.Store(int64(time.Since(g.began)) + 1) }

// run answers calls until ctx ends or something fails. The calls that it holds then are never answered.
func (g *gate) run(ctx context.Context) error {
	g.onCommit = g.release
	woken := make(chan struct{})
	unwatch := context.AfterFunc(ctx, func() { g.listener.Wake(); close(woken) })
	defer func() {
		if !unwatch() {
			<-woken
		}
	}()
	if g.primary != nil {
		g.adopt(ctx, g.primary)
	}
	for ctx.Err() == nil {
		var waiting bool
		var err error
		if g.primary == nil {
			waiting, err = g.listener.Wait()
		} else {
			waiting, err = g.primary.Poll(g.listener.Fd(), pollTime, g.onCommit)
		}
		if waiting && err == nil {
			err = g.receive(ctx)
		}
		if err != nil && ctx.Err() == nil {
			return err
		}
	}
	return nil
}

func (g *gate) adopt(ctx context.Context, p *primary) {
	g.primary, p.progress = p, g.progress
	p.bind(ctx)
	context.AfterFunc(ctx, p.Writer.Wake)
}

func (g *gate) receive(ctx context.Context) error {
	call, ok, err := g.listener.Receive()
	if !ok {
		return err
	}
	name, err := g.segment(call)
	if err == nil && name == "" && g.primary != nil {
		err = g.checkNotMoved(call, g.primary.wal.Layout, g.primary.Next)
	}
	switch {
	case errors.Is(err, unix.ENOENT), errors.Is(err, unix.ESRCH):
		return g.listener.Answer(call, unix.EBADF)
	case err != nil:
		g.hold(call)
		return fmt.Errorf("cannot serve a sync by process %d: %w", call.Pid, err)
	case name == "":
		return g.listener.Continue(call)
	case g.primary == nil:
		// A caller without a title has died, and its call must not pass for a promotion.
		if title := postmaster.ReadProc(call.Pid, "cmdline"); len(title) == 0 {
			return g.listener.Answer(call, unix.EIO)
		} else if isReceiver(title) || g.isOtherProgram(call.Pid) {
			return g.listener.Continue(call)
		}
	}
	g.hold(call)
	if g.primary == nil {
		if err := g.takeOver(ctx, name); err != nil {
			return err
		}
	}
	return g.syncWAL(ctx, name)
}

// hold keeps one call for each caller. Before Linux 5.19, a signal withdraws a call and makes another.
func (g *gate) hold(call seccomp.Call) {
	if len(g.held) == 0 {
		g.progress()
	}
	g.held = append(slices.DeleteFunc(g.held, func(c seccomp.Call) bool { return c.Pid == call.Pid }), call)
}

// takeOver serves the first WAL sync of a server that has left recovery. It is of the new timeline's first record.
func (g *gate) takeOver(ctx context.Context, name string) error {
	timeline, _, err := pgwal.MinSegmentSize.ParseName(name)
	if err != nil {
		return err
	}
	g.s.counters.Spare.Store(false)
	return g.s.persist(ctx, func() error {
		p, err := g.s.takeLog(ctx, timeline)
		if err == nil {
			g.adopt(ctx, p)
			g.promoted(p)
		}
		return err
	})
}

func (g *gate) syncWAL(ctx context.Context, name string) error {
	p := g.primary
	timeline, segment, err := p.wal.SegmentSize.ParseName(name)
	if err != nil || timeline != p.wal.Timeline {
		return errors.Join(fmt.Errorf("the server syncs %s, which is not of its timeline %d", name, p.wal.Timeline), err)
	}
	if err := p.queueWritten(segment); err != nil {
		return err
	}
	if p.disk.busy() && !p.Idle() {
		if err := p.poll(ctx, 0); err != nil { // the nodes work while the disk does
			return err
		}
	}
	if err := p.disk.sync(ctx, segment); err != nil && ctx.Err() == nil {
		g.s.opts.Logger.Error("a sync of pg_wal has failed", "cause", err)
		errno, ok := errors.AsType[unix.Errno](err)
		if !ok || errno == unix.EINTR {
			errno = unix.EIO
		}
		return g.answer(errno)
	} else if err != nil {
		return err
	}
	return g.release()
}

// release answers the held calls if a quorum has all their WAL.
func (g *gate) release() error {
	if !g.primary.Idle() {
		return nil
	}
	g.s.counters.Flushed.Store(uint64(g.primary.Next))
	return g.answer(0)
}

func (g *gate) answer(errno unix.Errno) (err error) {
	for _, call := range g.held {
		err = errors.Join(err, g.listener.Answer(call, errno))
	}
	g.held = g.held[:0]
	g.heldAt.Store(0)
	return err
}

// killHeld ends the callers that were never answered, since no other signal reaches them. run must have returned.
func (g *gate) killHeld() {
	for _, call := range g.held {
		g.listener.Kill(call)
	}
	g.held = nil
}
