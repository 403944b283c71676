package host

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/btrlog/pgbtrlog/btrlog"
	"github.com/btrlog/pgbtrlog/internal/pg/conninfo"
	"github.com/btrlog/pgbtrlog/internal/pg/failover"
	"github.com/btrlog/pgbtrlog/internal/pg/intake"
	"github.com/btrlog/pgbtrlog/internal/pg/pgdata"
	"github.com/btrlog/pgbtrlog/internal/pg/pglog"
	"github.com/btrlog/pgbtrlog/internal/pg/pgwal"
	"github.com/btrlog/pgbtrlog/internal/pg/postmaster"
	"github.com/btrlog/pgbtrlog/internal/pg/supervisor"
)

const (
	promoteFile = "promote"
	// quitPatience is how long an immediate shutdown may take before the server is killed.
	quitPatience = time.Second
	// senderPatience is how long a shutdown waits for standbys that stream from the server. They can get the rest from the log.
	senderPatience = 250 * time.Millisecond
	// maxFailures is how many servers in a row may end without having been of use, before the host gives up.
	maxFailures = 3
	// standbySettles is how long a standby must have run to count as having been of use.
	standbySettles = 10 * time.Second
)

// life is one run of the server. Its methods do nothing once that has ended.
type life struct {
	*Host
	server  *supervisor.Supervisor
	signals chan os.Signal
	startAt time.Duration
	ctx     context.Context // ends with the server
	tasks   sync.WaitGroup
	// overrides are settings for this run alone.
	overrides []string
	sealed    bool

	// These are a standby's. endSteering leaves it with the log as its source, and endStandby with none.
	feed                    *feed
	endSteering, endStandby func()

	// received is how far a standby's WAL has arrived. mu guards it.
	received pgwal.Pos
	// Where a primary's writer stood when refresh last saw it idle or getting on.
	committed   btrlog.LSN
	committedAt time.Duration

	state atomic.Pointer[postmaster.State]
	// startup is the ID of a standby's process that replays, or 0 if it is not known.
	startup atomic.Int64
	// lag is a standby's when it was last asked, or nil if the log's end was not known.
	lag atomic.Pointer[uint64]
	// paused is set while a standby's replay is, and deaf while it does not answer new connections.
	paused, deaf atomic.Bool
	// strandedSlots is set while a primary has failover slots that no standby copies.
	strandedSlots atomic.Bool
	// writes is set once a primary takes clients' transactions.
	writes atomic.Bool
}

func (h *Host) start(ctx context.Context, standby bool) error {
	l := &life{Host: h, server: h.supervisor.Load(), signals: make(chan os.Signal, 16), startAt: h.now(), endStandby: func() {}}
	var end context.CancelFunc
	l.ctx, end = context.WithCancel(context.WithoutCancel(ctx))
	phase := failover.Rising
	m, err := readMarker(l.server.DataDir())
	if err == nil && standby {
		phase, err = failover.Standby, l.beginStandby(ctx)
	} else if m.Sealed {
		l.seal()
	}
	if err != nil {
		end()
		return err
	}
	h.life.Store(l)
	h.update(func(f *failover.Facts) {
		f.Server, f.View.At, f.Ticket, f.Closed = failover.Server{Phase: phase, WellAt: l.startAt}, 0, "", false
		f.Reopening = false
	})
	l.tasks.Go(l.watch)
	go func() {
		connect := func(context.Context) (*btrlog.Client, error) { return h.client.Load(), nil }
		err := l.server.Run(l.ctx, connect, h.log.Name(), l.signals)
		end()
		last := h.known()
		h.update(func(f *failover.Facts) { f.Server.Killed = true }) // so nothing more is asked of it
		l.endStandby()
		l.tasks.Wait()
		l.ended(err, last)
	}()
	return nil
}

func (l *life) beginStandby(ctx context.Context) (err error) {
	if err := l.server.ResetStandby(ctx); err != nil {
		return err
	}
	if err := l.raiseLimits(ctx); err != nil {
		return err
	}
	var up *upstream
	if l.opts.Replication != "" {
		if up, err = newUpstream(l); err != nil {
			return err
		}
	}
	l.feed, err = l.socket.open(l.log, l.logger)
	if err != nil {
		return err
	}
	feeding, stop := context.WithCancel(l.ctx)
	var tasks sync.WaitGroup
	tasks.Go(func() {
		if err := l.feed.run(feeding); err != nil {
			l.fail(err)
		}
	})
	steering, stopSteering := context.WithCancel(feeding)
	var steerer sync.WaitGroup
	if up != nil {
		steerer.Go(func() { up.run(steering) })
	}
	l.endSteering = func() { stopSteering(); steerer.Wait() }
	l.endStandby = func() { stop(); l.endSteering(); tasks.Wait() }
	return nil
}

// change is update for the facts of this server.
func (l *life) change(change func(*failover.Server)) {
	l.update(func(f *failover.Facts) {
		if l.ctx.Err() == nil {
			change(&f.Server)
		}
	})
}

// refresh copies what the supervisor knows into the facts.
func (h *Host) refresh() {
	l := h.life.Load()
	if l == nil {
		return
	}
	stats, orders := l.server.Stats(), l.server.Orders()
	h.mu.Lock()
	defer h.mu.Unlock()
	s := &h.facts.Server
	if l.ctx.Err() != nil || s.Phase == failover.Down {
		return
	}
	if stats.Streaming && s.Phase != failover.Primary {
		s.Phase, s.WellAt = failover.Primary, h.now()
	}
	s.Quorum, s.Serving = stats.Writer.Quorum, s.Serving || l.writes.Load()
	if s.Phase == failover.Primary {
		s.Orders = orders
	}
	if s.StoppedAt == 0 && l.is(postmaster.Stopping) {
		s.StoppedAt = h.now() // as by pg_ctl
	}
	// While the nodes keep a sync waiting, as when they are full, any session may have to wait. That is no fault of the server's.
	if w := stats.Writer; w.Committed == w.Appended || w.Committed != l.committed {
		l.committed, l.committedAt = w.Committed, h.now()
	} else if h.now()-l.committedAt > probeInterval {
		s.WellAt = h.now()
	}
}

// turn is the supervisor's right to the log. A server that an operator has promoted has no ticket, and needs that operator's fence.
func (h *Host) turn() pglog.Turn {
	turn := pglog.Turn{Host: h.opts.Name}
	if f := h.known(); f.Server.Phase == failover.Rising {
		turn.Ticket = f.Ticket
	}
	return turn
}

// ended decides what the end of a server means for the host.
func (l *life) ended(err error, f failover.Facts) {
	s := f.Server
	exit, _ := errors.AsType[*supervisor.ExitError](err)
	guard, _ := pgdata.ReadGuard(l.server.DataDir()) // the next inspection reports why not
	turnedAway := errors.Is(err, intake.ErrRefused) || errors.Is(err, intake.ErrDeposed)
	m, _ := readMarker(l.server.DataDir())
	var failed, deposed bool
	switch {
	case s.Ending || s.Killed || f.Leaving:
	case err == nil:
		l.logger.Info("the server has been stopped, so this host stops too")
		l.fail(nil)
	case errors.Is(err, btrlog.ErrConfig), errors.Is(err, postmaster.ErrBusy):
		l.fail(err)
	case turnedAway && f.Directory.Kind == failover.Given && !m.Created && (guard == nil || !guard.Writer):
		l.fail(err)
	case turnedAway && f.Directory.Kind == failover.Former:
		// Whatever is wrong with it as the primary, it may do as a standby.
		deposed = errors.Is(err, intake.ErrRefused)
	case errors.Is(err, intake.ErrDeposed), exit != nil && exit.Code > 128:
	default:
		failed = !l.writes.Load() && (s.Phase != failover.Standby || f.Now-l.startAt < standbySettles)
	}
	if err != nil {
		l.logger.Warn("the server has ended", "cause", intake.OneLine(err))
	}
	var failures int
	l.update(func(*failover.Facts) {
		if failed {
			l.failures++
		} else {
			l.failures = 0
		}
		failures, l.deposed = l.failures, l.deposed || deposed
	})
	if failures >= maxFailures {
		l.fail(fmt.Errorf("the server has failed %d times in a row: %w", failures, err))
	} else {
		time.Sleep(time.Duration(failures) * time.Second)
	}
	l.update(func(f *failover.Facts) {
		f.Server, f.Directory, f.Ticket, f.Closed = failover.Server{}, failover.Directory{}, "", false
	})
}

// signal never waits. The supervisor reads signals at once, unless it is past caring.
func (l *life) signal(signal os.Signal) {
	select {
	case l.signals <- signal:
	default:
	}
}

// promote makes PostgreSQL choose a timeline that the log has not heard of. It counts up from its own until a history file is missing.
func (l *life) promote(f failover.Facts) error {
	l.endSteering()
	c := f.View.Catalog
	for t := f.Server.Replayed.Timeline + 1; t <= max(c.Ended, c.Primary().Timeline); t++ {
		path := filepath.Join(l.server.DataDir(), "pg_wal", pgwal.HistoryName(t))
		file := fmt.Appendf(nil, "# Timeline %d was claimed, and never began.\n", t)
		if t == f.View.Run.Timeline {
			file = f.View.Run.File
		}
		if exists(path) {
			continue
		}
		if err := pgdata.ReplaceFile(path, file); err != nil {
			return err
		}
	}
	// The postmaster removes this file when it starts, so it cannot promote a later server.
	if err := os.WriteFile(filepath.Join(l.server.DataDir(), promoteFile), nil, 0o600); err != nil {
		return err
	}
	l.change(func(s *failover.Server) { s.Phase = max(s.Phase, failover.Rising) })
	l.signal(syscall.SIGUSR1)
	if pid := l.startup.Load(); pid != 0 {
		l.tasks.Go(func() { l.hurry(int(pid)) })
	}
	return nil
}

// hurry repeats the postmaster's signal to the process that replays. If its source of WAL has failed lately, as a primary
// that has handed over does, that process would first sleep out wal_retrieve_retry_interval.
func (l *life) hurry(pid int) {
	startup, err := os.FindProcess(pid) // a handle, which no other process can come to have
	if err != nil {
		return
	}
	defer startup.Release() //nolint:errcheck // it cannot fail
	for l.ctx.Err() == nil && exists(l.server.DataDir(), standbySignal) {
		// It removes the file once it has been told.
		if !exists(l.server.DataDir(), promoteFile) && startup.Signal(syscall.SIGUSR2) != nil {
			return
		}
		intake.Sleep(l.ctx, quickInterval)
	}
}

// handOver writes out what it can while clients are still served, so that the shutdown is short.
func (l *life) handOver(why string) {
	l.logger.Info("handing over", "because", why)
	l.change(func(s *failover.Server) { s.Ending = true })
	ctx, cancel := context.WithTimeout(l.ctx, l.opts.HungAfter)
	defer cancel()
	var preparations sync.WaitGroup
	preparations.Go(func() { l.vacate(ctx) })
	preparations.Go(func() {
		listing, cancel := context.WithTimeout(ctx, courtesyTimeout)
		defer cancel()
		l.listHosts(listing)
	})
	_ = l.execute(ctx, "CHECKPOINT") // the shutdown makes one anyway
	preparations.Wait()
	senders := l.senders(ctx)
	l.stop(why)
	time.AfterFunc(senderPatience, func() {
		for _, sender := range senders {
			_ = sender.Signal(syscall.SIGTERM) // most have ended by now
			_ = sender.Release()
		}
	})
}

// senders returns handles for the processes that stream to the other hosts.
func (l *life) senders(ctx context.Context) (senders []*os.Process) {
	pg, err := l.connectLocally(ctx, "")
	if err != nil {
		return nil
	}
	defer conninfo.HangUp(pg)
	pids, _ := conninfo.QueryValue(ctx, pg, "SELECT string_agg(active_pid::text, ' ') FROM pg_replication_slots WHERE starts_with(slot_name, '"+slotPrefix+"')")
	for _, text := range strings.Fields(pids) {
		if pid, err := strconv.Atoi(text); err == nil {
			sender, _ := os.FindProcess(pid) // which never fails on Linux
			senders = append(senders, sender)
		}
	}
	return senders
}

// stop is a fast shutdown.
func (l *life) stop(why string) {
	l.logger.Info("stopping the server", "because", why)
	l.change(func(s *failover.Server) { s.Ending, s.StoppedAt = true, l.now() })
	l.signal(syscall.SIGINT)
}

// kill gives up the log first, since a server that hangs in the kernel may never end.
func (l *life) kill(why string) {
	if l.ctx.Err() != nil {
		return
	}
	l.logger.Error("ending the server at once", "because", why)
	l.change(func(s *failover.Server) { s.Killed = true })
	l.signal(syscall.SIGQUIT)
	time.AfterFunc(quitPatience, func() { l.signal(syscall.SIGKILL) })
	go l.server.Resign(l.ctx)
}
