package supervisor

import (
	"context"
	"errors"
	"os"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/btrlog/pgbtrlog/btrlog"
	"github.com/btrlog/pgbtrlog/internal/pg/intake"
	"github.com/btrlog/pgbtrlog/internal/pg/pgdata"
	"github.com/btrlog/pgbtrlog/internal/pg/postmaster"
	"github.com/btrlog/pgbtrlog/internal/pg/syncrep"
	"github.com/btrlog/pgbtrlog/internal/sys/seccomp"
)

const (
	// The server's state is read often while it starts, and seldom afterwards.
	startingTick, runningTick = 10 * time.Millisecond, 250 * time.Millisecond
	// abortPatience is how long an immediate shutdown may take. PostgreSQL kills its children after 5 s.
	abortPatience = 10 * time.Second
	// recoverySettles is how long a server in recovery must have run to be started again after a crash. The postmaster
	// exits alike for a backend's crash and for a replay that cannot go on, and the second would recur at once.
	recoverySettles = time.Minute
	// stallWarning is how long a commit waits before the supervisor says why.
	stallWarning = 2 * time.Second
)

// pinned are the settings on which the invariant rests. On the command line they outrank ALTER SYSTEM.
var pinned = []string{
	"fsync=on", "wal_sync_method=fdatasync",
	// A postmaster that restarted by itself would replay WAL that no quorum holds.
	"restart_after_crash=off",
	syncrep.RunSetting + "=on",
}

// server is one life of the postmaster.
type server struct {
	*Supervisor
	settings []string
	restart  bool     // the user's restart_after_crash
	primary  *primary // nil while it is in recovery; the gate's while that runs

	process    *postmaster.Server
	gate       *gate
	state      postmaster.State
	wasReady   bool
	stopSignal os.Signal   // the last that asked it to stop, if any
	deferred   []os.Signal // those that would have killed it before it had set its handlers
	stalled    bool
	failure    error // why the supervisor is taking it down
	abortedAt  time.Time
}

// configure reads the user's settings, and decides on the supervisor's own.
func (s *server) configure(ctx context.Context) error {
	var failure error
	setting := func(name string) (value string) {
		if failure == nil {
			value, failure = s.program.Setting(ctx, name)
		}
		return value
	}
	level, standbys := setting("wal_level"), setting("synchronous_standby_names")
	s.restart = setting("restart_after_crash") == "on"
	if failure != nil {
		return failure
	}
	if level == "minimal" {
		return intake.Failf(btrlog.ErrConfig, "with wal_level = minimal, some commits leave their rows out of the WAL; set it to replica or logical")
	}
	if err := s.program.MakeStatisticsDir(ctx); err != nil {
		s.opts.Logger.Warn("cannot make stats_temp_directory", "cause", err)
	}
	hbaFile, err := s.program.UnguardedHBAFile(ctx)
	s.settings = append([]string{"hba_file=" + hbaFile}, pinned...)
	if s.opts.Settings != nil {
		s.settings = append(s.settings, s.opts.Settings()...)
	}
	// The setting stays in the files, so that commits wait for a sink again once the directory is released.
	if strings.EqualFold(strings.Trim(standbys, `" `), s.lastSink.name) {
		s.opts.Logger.Info("overriding synchronous_standby_names, which names only the sink")
		s.settings = append(s.settings, "synchronous_standby_names=")
	} else if standbys != "" {
		s.opts.Logger.Warn("commits will also wait for the standbys in synchronous_standby_names; if that names a sink, take it out", "setting", standbys)
	}
	return err
}

// run starts the server, and returns when none of its processes is left. It reports whether to start it again.
func (s *server) run(ctx context.Context, signals <-chan os.Signal) (crashed bool, _ error) {
	listener, err := seccomp.Listen()
	if err != nil {
		return false, errors.Join(err, s.finish(ctx, err))
	}
	defer listener.Close()
	if err := s.start(listener); err != nil {
		return false, errors.Join(err, s.finish(ctx, err))
	}
	defer s.gate.dir.Close()
	s.supervise(ctx, signals)
	stopping := s.stopSignal != nil || s.process.State() == postmaster.Stopping
	s.wasReady = s.wasReady || s.process.State() == postmaster.Ready
	code, killed := s.process.Close()
	err = s.finish(ctx, s.failure)
	switch {
	case errors.Is(s.failure, btrlog.ErrFenced):
		return false, intake.Failf(intake.ErrDeposed, "the log has been fenced, so the server was stopped: %w", s.failure)
	case s.failure != nil:
		return false, s.failure
	case code == 0, killed && s.stopSignal == syscall.Signal(code-128):
		return false, err
	}
	if err != nil {
		s.opts.Logger.Error("cannot clear up after the server", "cause", err)
	}
	settled := s.wasReady && (s.primary != nil || time.Since(s.gate.began) > recoverySettles)
	return s.restart && settled && !stopping && !killed, &ExitError{code}
}

func (s *server) start(listener *seccomp.Listener) error {
	callers, err := newCallers(listener, s.program.DataDir)
	if err != nil {
		return err
	}
	s.process, err = s.program.Start(listener.Start, append(s.settings, pgdata.RestartGuard)...)
	if err != nil {
		return errors.Join(err, callers.dir.Close())
	}
	callers.server = s.process.Pid()
	s.gate = &gate{callers: callers, s: s.Supervisor, primary: s.primary, began: time.Now()}
	return nil
}

// finish clears up after the server, or after a start that did not happen.
func (s *server) finish(ctx context.Context, cause error) error {
	ctx = context.WithoutCancel(ctx)
	s.counters.Spare.Store(false)
	err := postmaster.AwaitVacant(ctx, s.program.DataDir)
	postmaster.Reap(0)
	if s.primary != nil {
		err = errors.Join(err, s.primary.end(ctx, cause))
	}
	return errors.Join(err, s.renewGuard())
}

// supervise returns when the postmaster has ended, and the gate and the watchers with it.
func (s *server) supervise(ctx context.Context, signals <-chan os.Signal) {
	working, stopWork := context.WithCancel(context.WithoutCancel(ctx))
	var workers sync.WaitGroup
	failures := make(chan error, 1)
	work := func(f func(context.Context) error) {
		workers.Go(func() {
			if err := f(working); err != nil {
				select {
				case failures <- err:
				default:
				}
			}
		})
	}
	s.gate.promoted = func(p *primary) { s.watchPrimary(p, work) }
	if s.primary != nil {
		s.watchPrimary(s.primary, work)
	}
	work(s.keepGuard)
	gateDone := make(chan struct{})
	work(func(ctx context.Context) error {
		defer close(gateDone)
		return s.gate.run(ctx)
	})
	shutGate := func() {
		stopWork()
		<-gateDone
		s.gate.killHeld()
	}
	defer func() {
		shutGate()
		workers.Wait()
		s.primary = s.gate.primary
	}()

	tick := time.NewTicker(startingTick)
	defer tick.Stop()
	for done := ctx.Done(); ; {
		var err error
		select {
		case <-s.process.Done:
			return
		case <-done:
			done = nil
			s.pass(syscall.SIGINT)
		case signal := <-signals:
			s.pass(signal)
		case <-s.children:
			postmaster.Reap(s.process.Pid())
		case err = <-failures:
		case <-tick.C:
			err = s.look(tick)
		}
		if err != nil && s.failure == nil {
			s.opts.Logger.Error("shutting the server down at once", "cause", intake.OneLine(err))
			s.failure, s.abortedAt = err, time.Now()
			s.process.Signal(syscall.SIGQUIT)
			shutGate()
		}
	}
}

// pass hands a signal on to the postmaster.
func (s *server) pass(signal os.Signal) {
	switch {
	case isStop(signal):
		s.stopSignal = signal
	case s.state == "":
		if len(s.deferred) < len(Signals) {
			s.deferred = append(s.deferred, signal)
		}
		return
	case signal == syscall.SIGHUP:
		nudge(s.reloaded)
	}
	s.process.Signal(signal)
}

// look follows the server's state, and returns an error if a stop has waited too long for a quorum.
func (s *server) look(tick *time.Ticker) error {
	if state := s.process.State(); state != s.state {
		s.state = state
		if state == postmaster.Ready || state == postmaster.Standby {
			s.wasReady = true
			tick.Reset(runningTick)
		}
		if s.opts.Notify != nil {
			s.opts.Notify(state)
		}
		for _, signal := range s.deferred {
			s.pass(signal)
		}
		s.deferred = nil
	}
	waited := s.gate.waited()
	switch stalled := waited > stallWarning; {
	case s.failure != nil && time.Since(s.abortedAt) > abortPatience:
		s.process.Signal(syscall.SIGKILL)
	case s.failure != nil:
	case waited > s.opts.QuorumTimeout && (s.stopSignal != nil || s.state == postmaster.Stopping):
		return intake.Failf(intake.ErrNoQuorum, "the stop was not clean, since a WAL sync waited for over %v; the next start will recover", s.opts.QuorumTimeout)
	case stalled && !s.stalled:
		s.stalled = true
		s.opts.Logger.Warn("commits wait for a quorum, or for the local disk; see btrlog status")
	case !stalled && s.stalled:
		s.stalled = false
		s.opts.Logger.Info("commits go on again")
	}
	return nil
}

func nudge(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
