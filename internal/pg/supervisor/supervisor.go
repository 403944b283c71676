// Package supervisor is btrlog run: it runs PostgreSQL so that the log is its WAL device.
//
// PostgreSQL syncs its WAL, and nothing else, with fdatasync. The server runs under a seccomp filter
// that holds each such call until the supervisor answers it, and the supervisor keeps one invariant:
//
//	When a WAL sync returns, a write quorum holds every whole record written before it, and any
//	other byte that PostgreSQL may now count as flushed is in the log or on the local disk.
//
// So no commit, data page or standby is ever ahead of the log, and no position that anyone has seen is
// written twice. The parts, in the order in which a start uses them:
//
//	reconcile.go  makes pg_wal and the log agree, while no server runs
//	primary.go    takes the log, and moves WAL into it
//	server.go     one life of the postmaster: signals, readiness and its end
//	gate.go       holds and answers the calls; callers.go tells the WAL syncs from the rest
//	watch.go      what is checked now and then while the server runs
//	release.go    frees a data directory again
package supervisor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/btrlog/pgbtrlog/btrlog"
	"github.com/btrlog/pgbtrlog/internal/pg/intake"
	"github.com/btrlog/pgbtrlog/internal/pg/pgdata"
	"github.com/btrlog/pgbtrlog/internal/pg/pglog"
	"github.com/btrlog/pgbtrlog/internal/pg/postmaster"
	"github.com/btrlog/pgbtrlog/internal/sys/seccomp"
	"github.com/btrlog/pgbtrlog/internal/sys/store"
)

// DefaultQuorumTimeout is how long a stop waits for a quorum.
const DefaultQuorumTimeout = 10 * time.Second

// Signals are those that Run must be sent.
var Signals = []os.Signal{syscall.SIGTERM, syscall.SIGINT, syscall.SIGQUIT, syscall.SIGHUP, syscall.SIGUSR1, syscall.SIGUSR2}

// Options describe one server.
type Options struct {
	Dir    string   // what postgres takes as -D
	BinDir string   // where postgres is; empty to look for it
	Args   []string // further options of postgres
	// NoLocalSync leaves the primary's disk out of a commit.
	NoLocalSync bool
	// QuorumTimeout is how long a stop waits for a quorum, before it becomes an immediate shutdown.
	QuorumTimeout time.Duration
	Permits       intake.Permits
	// Turn, if not nil, gives the right by which the server takes the log, whenever it is about to.
	Turn func() pglog.Turn
	// Settings, if not nil, gives NAME=VALUE pairs for one start, which outrank Args.
	Settings func() []string
	// Notify, if not nil, hears of each change of the server's state.
	Notify func(postmaster.State)
	Logger *slog.Logger
}

// ExitError is the failure of a server that ended by itself.
type ExitError struct{ Code int }

func (e *ExitError) Error() string { return fmt.Sprintf("postgres ended with exit code %d", e.Code) }

// Supervisor runs the server of one data directory, which it has locked.
type Supervisor struct {
	opts     Options
	program  *postmaster.Program
	lock     *os.File
	log      *btrlog.Log
	counters intake.Counters
	cluster  atomic.Pointer[btrlog.Cluster]
	reloaded chan struct{}
	children chan os.Signal // apart from the other signals, so that it cannot crowd one out
	// rivalSince is when another live writer was first seen.
	rivalSince time.Time
	// lastSink is what the log's last sink called its slot and itself.
	lastSink struct{ slot, name string }
}

// Check finds what keeps this process from running any server.
func (o Options) Check() error {
	if cmp.Or(o.QuorumTimeout, DefaultQuorumTimeout) < 100*time.Millisecond {
		return intake.Failf(btrlog.ErrConfig, "the quorum timeout must be at least 100ms")
	}
	if strings.Contains(strings.ReplaceAll(strings.ToLower(strings.Join(o.Args, " ")), "-", "_"), "hba_file=") {
		return intake.Failf(btrlog.ErrConfig, "set hba_file in postgresql.conf: as an option, it would let the same command start the server without btrlog run, past the directory's guard")
	}
	if os.Geteuid() == 0 {
		return intake.Failf(btrlog.ErrConfig, "PostgreSQL does not run as root; run this command as the user who owns the data directory")
	}
	if err := seccomp.Probe(); err != nil {
		return intake.Failf(btrlog.ErrConfig, "%w. Start PostgreSQL as usual, and protect it with btrlog sink, which needs none", err)
	}
	return nil
}

// New checks all that can be checked without the store, and starts nothing.
func New(ctx context.Context, o Options) (*Supervisor, error) {
	o.QuorumTimeout, o.Logger = cmp.Or(o.QuorumTimeout, DefaultQuorumTimeout), cmp.Or(o.Logger, slog.Default())
	if err := o.Check(); err != nil {
		return nil, err
	}
	program, err := postmaster.Find(ctx, o.Dir, o.BinDir, o.Args)
	if err != nil {
		return nil, err
	}
	if pgdata.IsUnfinished(program.DataDir) {
		return nil, intake.Failf(intake.ErrRefused, "btrlog recover or clone has not finished %s; run that command again", program.DataDir)
	}
	lock, err := postmaster.Lock(program.DataDir)
	if err != nil {
		return nil, err
	}
	s := &Supervisor{opts: o, program: program, lock: lock, reloaded: make(chan struct{}, 1), children: make(chan os.Signal, 1)}
	s.counters.News = make(chan struct{}, 1)
	return s, nil
}

// Close unlocks the data directory.
func (s *Supervisor) Close() {
	postmaster.Unclaim(s.program.DataDir)
	_ = s.lock.Close()
}

// Stats may be called from any goroutine. A server in recovery counts as a spare.
func (s *Supervisor) Stats() intake.Stats { return s.counters.Stats() }

// Cluster is zero until the store has answered.
func (s *Supervisor) Cluster() btrlog.Cluster {
	return *cmp.Or(s.cluster.Load(), new(btrlog.Cluster))
}

// Run runs the server until it stops, and starts it again after a backend's crash. It waits out outages of
// the nodes and the store. It fails with intake.ErrDeposed, intake.ErrRefused, an *ExitError or another
// error, and by then the server is down. The end of ctx is a fast shutdown.
//
// Run makes this process the parent of all the server's orphans, so it is for a process of its own.
func (s *Supervisor) Run(ctx context.Context, connect func(context.Context) (*btrlog.Client, error), logName string, signals <-chan os.Signal) error {
	if err := postmaster.Adopt(); err != nil {
		return err
	}
	signal.Notify(s.children, syscall.SIGCHLD)
	defer signal.Stop(s.children)
	for {
		var next *server
		stopped, err := s.untilStop(ctx, signals, func(ctx context.Context) (err error) {
			if s.log == nil {
				err = s.persist(ctx, func() error { return s.openLog(ctx, connect, logName) })
			}
			if err == nil {
				next, err = s.prepare(ctx)
			}
			return err
		})
		switch {
		case stopped && next != nil:
			return next.finish(ctx, nil)
		case stopped:
			return nil
		case err != nil:
			return err
		}
		if crashed, err := next.run(ctx, signals); !crashed {
			return err
		}
		s.opts.Logger.Warn("the server has crashed; starting it again")
	}
}

// untilStop runs work while no server does, and ends it early if it is told to stop.
func (s *Supervisor) untilStop(ctx context.Context, signals <-chan os.Signal, work func(context.Context) error) (stopped bool, _ error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	done := make(chan error)
	go func() { done <- work(ctx) }()
	for {
		select {
		case err := <-done:
			return ctx.Err() != nil, err
		case <-s.children:
			postmaster.Reap(0)
		case received := <-signals:
			if isStop(received) {
				cancel()
			}
		}
	}
}

func isStop(s os.Signal) bool {
	return s == syscall.SIGTERM || s == syscall.SIGINT || s == syscall.SIGQUIT
}

// persist repeats an attempt for as long as it fails in a way that may pass.
func (s *Supervisor) persist(ctx context.Context, attempt func() error) error {
	var said string
	var saidAt time.Time
	for pause := 50 * time.Millisecond; ; pause = min(2*pause, time.Second) {
		err := attempt()
		if err == nil || ctx.Err() != nil || !mayPass(err) {
			return err
		}
		text := intake.OneLine(err)
		s.counters.Obstacle.Store(&text)
		if text != said || time.Since(saidAt) > time.Minute {
			said, saidAt = text, time.Now()
			s.opts.Logger.Warn("the server waits for the log", "cause", text)
		}
		intake.Sleep(ctx, pause)
	}
}

func mayPass(err error) bool {
	if errors.Is(err, intake.ErrRefused) || errors.Is(err, intake.ErrDeposed) {
		return false
	}
	// After a fence or a lost race for the log, the next attempt's guards say what has happened. A read that stalls is cancelled.
	for _, passing := range []error{
		btrlog.ErrUnavailable, store.ErrUnready, intake.ErrNoQuorum, intake.ErrRival, context.DeadlineExceeded, context.Canceled,
		btrlog.ErrExists, btrlog.ErrFenced, pglog.ErrEnded, pglog.ErrUnfenced,
	} {
		if errors.Is(err, passing) {
			return true
		}
	}
	return false
}

func (s *Supervisor) openLog(ctx context.Context, connect func(context.Context) (*btrlog.Client, error), name string) error {
	ctx, cancel := context.WithTimeout(ctx, intake.StoreTimeout)
	defer cancel()
	guard, err := pgdata.ReadGuard(s.program.DataDir)
	if err != nil {
		return err
	}
	client, err := connect(ctx)
	if err != nil {
		return err
	}
	s.cluster.Store(new(client.Cluster()))
	if guard == nil {
		s.log, err = intake.OpenLog(ctx, client, name)
	} else {
		s.log, err = openOwnLog(ctx, client, name, s.program.DataDir, guard)
	}
	return err
}

// openOwnLog refuses any log but the one that a data directory depends on. With another, it could open with commits missing.
func openOwnLog(ctx context.Context, client *btrlog.Client, name, dataDir string, guard *pgdata.Guard) (*btrlog.Log, error) {
	log, err := client.Open(ctx, name)
	if errors.Is(err, btrlog.ErrNotFound) || err == nil && log.ID() != guard.LogID {
		return nil, intake.Failf(intake.ErrRefused, "%s has its WAL in log %q with ID %s, and %q in this store is not that log; check --store and --log. "+
			"To give it another log, first run btrlog release", dataDir, guard.Log, guard.LogID, name)
	}
	return log, err
}

// prepare does all that must precede a start of the server.
func (s *Supervisor) prepare(ctx context.Context) (*server, error) {
	dataDir := s.program.DataDir
	if err := postmaster.Claim(ctx, dataDir); err != nil {
		return nil, err
	}
	if err := checkNoExclusiveBackup(dataDir); err != nil {
		return nil, err
	}
	s.recallSink(ctx)
	next := &server{Supervisor: s}
	if err := next.configure(ctx); err != nil {
		return nil, err
	}
	err := s.persist(ctx, func() (err error) {
		if inRecovery(dataDir) {
			return s.prepareRecovery(ctx)
		}
		next.primary, err = s.takeLog(ctx, 0)
		return err
	})
	if err != nil {
		return nil, err
	}
	return next, nil
}

// prepareRecovery readies a server that will replay another's WAL. It takes the log only once it is promoted.
func (s *Supervisor) prepareRecovery(ctx context.Context) error {
	_, catalog, err := intake.ReadStore(ctx, s.log)
	if err != nil {
		return err
	}
	control, err := pgdata.ReadControl(s.program.DataDir)
	if err != nil {
		return err
	}
	self := intake.Server{Label: s.program.DataDir, Identity: pglog.Identity{SystemID: control.SystemID, SegmentSize: control.SegmentSize}}
	if err := self.CheckIdentity(catalog); err != nil {
		return err
	}
	if former, err := wasCutShort(s.program.DataDir); err != nil {
		return err
	} else if former {
		if err := mendFromLog(ctx, s.program.DataDir, s.log, (*localWAL).matchLog, s.opts.Logger); err != nil {
			return err
		}
	}
	s.counters.Spare.Store(true)
	return s.writeGuard(pgdata.Guard{})
}

func (s *Supervisor) writeGuard(g pgdata.Guard) error {
	g.Log, g.LogID = s.log.Name(), s.log.ID()
	return pgdata.WriteGuard(s.program.DataDir, g)
}

// lockName is the same for two processes only if both would need the lock that this one holds.
func (s *Supervisor) lockName() (string, error) {
	boot, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil {
		boot = fmt.Append(nil, time.Now().UnixNano()) // so nobody else has it
	}
	info, err := s.lock.Stat()
	if err != nil {
		return "", err
	}
	stat := info.Sys().(*syscall.Stat_t)
	return fmt.Sprintf(" in %s (%.13s/%x/%x)", s.program.DataDir, strings.TrimSpace(string(boot)), stat.Dev, stat.Ino), nil
}
