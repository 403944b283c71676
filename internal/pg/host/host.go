// Package host is btrlog run --failover. It gathers the facts for package failover, which decides, and carries out
// its actions. No guarantee rests on it: the catalog's conditional writes and the supervisor's guards keep those.
//
//	host.go       the loop
//	log.go        the nodes and the store: pulses, looks, claims
//	directory.go  the data directory while no server runs
//	life.go       starts, promotes and ends one server
//	seal.go       keeps clients from a new database that has no backup
//	sense.go      asks that server how it is; replay.go, if it is a standby
//	feed.go       a standby's WAL from the log; upstream.go, from the primary
//	routes.go     what the host tells others
//	orders.go     the operator's commands, which run elsewhere
package host

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net"
	"os"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/btrlog/pgbtrlog/btrlog"
	"github.com/btrlog/pgbtrlog/internal/pg/backup"
	"github.com/btrlog/pgbtrlog/internal/pg/failover"
	"github.com/btrlog/pgbtrlog/internal/pg/hostnote"
	"github.com/btrlog/pgbtrlog/internal/pg/intake"
	"github.com/btrlog/pgbtrlog/internal/pg/supervisor"
	"github.com/btrlog/pgbtrlog/internal/sys/lazyregexp"
)

const (
	// The machine is asked this often, and whenever a fact changes.
	stepInterval = 50 * time.Millisecond
	// After an action has failed, the next waits: twice as long each time.
	minPause, maxPause = 100 * time.Millisecond, 2 * time.Second
)

var nameForm = lazyregexp.New(`^[A-Za-z0-9][A-Za-z0-9._:-]{0,252}$`)

// Options describe one host.
type Options struct {
	failover.Config
	Server supervisor.Options
	// Routes is the HOST:PORT at which the host's routes are served, or "".
	Routes string
	// Replication, unless it is empty, has the libpq keywords with which a standby logs in to the primary.
	Replication string
	// Open connects to the log, and makes a missing one if it is told to.
	Open        func(ctx context.Context, create bool) (*btrlog.Client, *btrlog.Log, error)
	OpenBackups func(context.Context) (*btrlog.Log, *backup.Repository, error)
}

// Host keeps one data directory in its place among a log's servers.
type Host struct {
	opts    Options
	logger  *slog.Logger
	began   time.Time
	machine failover.Machine
	socket  *feedSocket
	// changed wakes the loop, and stirred the watch on a standby. news hears that the catalog should be read.
	changed, stirred, news chan struct{}

	client atomic.Pointer[btrlog.Client]
	log    *btrlog.Log // set before anything that uses it starts
	// supervisor is nil while the directory holds no database. Only actions change it.
	supervisor atomic.Pointer[supervisor.Supervisor]
	life       atomic.Pointer[life] // the latest
	port       int                  // the server's; likewise for actions only

	mu    sync.Mutex
	facts failover.Facts
	// doing is the action under way, and problem the last reason for waiting or failing.
	doing   failover.Action
	problem string
	// lastRecord is the last that the nodes knew to be committed.
	lastRecord btrlog.LSN
	hosts      []hostnote.Host
	entered    bool // this host is among them
	// failures counts the servers in a row that ended without having been of use.
	failures int
	// deposed is set once the guards have refused to let this former primary go on with its timeline.
	deposed bool
	outcome error // of Run
}

func misconfigured(format string, args ...any) error {
	return intake.Failf(btrlog.ErrConfig, format, args...)
}

func (o Options) check() error {
	switch {
	case !nameForm().MatchString(o.Name):
		return misconfigured("%q cannot name a host: use up to 253 letters, digits, '.', ':', '_' or '-'", o.Name)
	case o.After < failover.LeastAfter || o.After > time.Hour:
		return misconfigured("--failover-after must be from %v to 1h", failover.LeastAfter)
	case o.HungAfter < 2*probeInterval:
		return misconfigured("--hung-after must be at least %v", 2*probeInterval)
	case o.Create && o.NoPromote:
		return misconfigured("a host with --no-promote cannot begin a log: leave out --create")
	case o.Server.Permits != intake.Permits{}:
		return misconfigured("--allow-rewind, --allow-gap and --follow-unfenced are for one start: make that without --failover")
	}
	return errors.Join(checkReplication(o.Replication), o.Server.Check())
}

// New checks all that it can without the store, and starts nothing.
func New(o Options) (*Host, error) {
	o.Server.Logger = cmp.Or(o.Server.Logger, slog.Default())
	if err := o.check(); err != nil {
		return nil, err
	}
	return &Host{
		opts: o, logger: o.Server.Logger, began: time.Now(), machine: failover.Machine{Config: o.Config},
		changed: make(chan struct{}, 1), stirred: make(chan struct{}, 1), news: make(chan struct{}, 1),
	}, nil
}

func (h *Host) now() time.Duration { return time.Since(h.began) + 1 }

// update changes the facts, or anything else that mu guards, and has the machine asked again.
func (h *Host) update(change func(*failover.Facts)) {
	h.mu.Lock()
	change(&h.facts)
	h.mu.Unlock()
	nudge(h.changed)
	nudge(h.stirred)
}

func nudge(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// known returns the facts as they are now.
func (h *Host) known() failover.Facts {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.facts.Now = h.now()
	return h.facts
}

// fail ends Run with an error, once the server has stopped.
func (h *Host) fail(err error) {
	h.update(func(f *failover.Facts) { f.Leaving, h.outcome = true, cmp.Or(h.outcome, err) })
}

// Run returns when it has been told to stop, or for a fault that only the operator can mend. By then the server is down.
// Like the supervisor's, it is for a process of its own, and must be sent supervisor.Signals.
func (h *Host) Run(ctx context.Context, signals <-chan os.Signal) (err error) {
	h.socket, err = newFeedSocket()
	if err != nil {
		return err
	}
	defer h.socket.close()
	defer h.closeSupervisor()
	var tasks sync.WaitGroup
	defer tasks.Wait()
	ctx, end := context.WithCancel(ctx)
	defer end()

	// An action ends early if the host is told to stop, except for the hand-over that this calls for.
	staying, leave := context.WithCancel(ctx)
	defer leave()
	h.update(func(f *failover.Facts) { f.Busy = true })
	tasks.Go(func() {
		if probe := h.connect(staying); probe != nil {
			tasks.Go(func() { h.keepPulse(ctx, probe) })
			tasks.Go(func() { h.heedNews(ctx) })
		}
		h.update(func(f *failover.Facts) { f.Busy = false })
	})
	tick := time.NewTicker(stepInterval)
	defer tick.Stop()
	for pause := minPause; ; {
		h.refresh()
		facts := h.known()
		if facts.Leaving {
			leave()
		}
		switch d := h.machine.Step(facts); d.Action {
		case failover.Wait:
			h.explain(d, facts)
		case failover.Exit:
			h.withdraw(ctx)
			h.mu.Lock()
			defer h.mu.Unlock()
			return h.outcome
		case failover.Kill:
			h.life.Load().kill(d.Why)
		case failover.Stop:
			h.life.Load().stop(d.Why)
		case failover.Renew:
			tasks.Go(func() { h.renew(ctx, facts.Ticket) })
		default:
			h.explain(d, facts)
			h.update(func(f *failover.Facts) { f.Busy, h.doing = true, d.Action })
			tasks.Go(func() {
				if h.settle(staying, d.Action, h.act(staying, d, facts)) {
					pause = minPause
				} else {
					intake.Sleep(staying, pause)
					pause = min(2*pause, maxPause)
				}
				h.update(func(f *failover.Facts) { f.Busy, h.doing = false, "" })
			})
		}
		select {
		case <-tick.C:
		case <-h.changed:
		case received := <-signals:
			h.receive(received)
		}
	}
}

func (h *Host) receive(signal os.Signal) {
	l := h.life.Load()
	switch signal {
	case syscall.SIGTERM, syscall.SIGINT, syscall.SIGQUIT:
		h.fail(nil)
		if l != nil && signal == syscall.SIGQUIT {
			l.kill("it was told to")
		}
	default:
		if l != nil {
			l.signal(signal)
		}
	}
}

func (h *Host) act(ctx context.Context, d failover.Decision, facts failover.Facts) error {
	switch d.Action {
	case failover.Inspect:
		return h.inspect(ctx)
	case failover.Look:
		return h.look(ctx)
	case failover.Create:
		return h.create(ctx)
	case failover.Build:
		return h.build(ctx)
	case failover.Rebuild:
		return h.condemn(d.Why)
	case failover.Demote:
		return h.demote(ctx)
	case failover.Follow, failover.Lead:
		return h.start(ctx, d.Action == failover.Follow)
	case failover.Claim:
		return h.claim(ctx, facts.View.Catalog)
	case failover.Close:
		return h.closeLog(ctx, facts.Ticket)
	case failover.Promote:
		return h.life.Load().promote(facts)
	case failover.HandOver:
		h.life.Load().handOver(d.Why)
		return nil
	}
	return misconfigured("unknown action %q", d.Action)
}

// settle reports whether an action has succeeded, and otherwise tells the operator or gives up.
func (h *Host) settle(ctx context.Context, action failover.Action, err error) bool {
	switch {
	case err == nil || ctx.Err() != nil:
		return true
	case isLasting(err):
		h.fail(err)
		return true
	}
	h.complain("cannot "+string(action)+" yet", intake.OneLine(err))
	return false
}

// isLasting reports whether a fault needs the operator.
func isLasting(err error) bool {
	for _, lasting := range []error{intake.ErrRefused, intake.ErrLogGone, btrlog.ErrConfig, btrlog.ErrVersion} {
		if errors.Is(err, lasting) {
			return true
		}
	}
	return false
}

// complain logs a problem, unless it is the one that was logged last.
func (h *Host) complain(what, cause string) {
	h.mu.Lock()
	isNew := h.problem != cause
	h.problem = cause
	h.mu.Unlock()
	if isNew {
		h.logger.Warn(what, "cause", cause)
	}
}

func (h *Host) explain(d failover.Decision, facts failover.Facts) {
	switch waits := d.Action == failover.Wait || d.Action == failover.Look; {
	case waits && d.Why != "":
		h.complain("waiting", d.Why)
	case d.Action == failover.Wait && !facts.Busy:
		h.mu.Lock()
		h.problem = ""
		h.mu.Unlock()
	case d.Why != "" && d.Action != failover.HandOver:
		h.logger.Info("this host will "+string(d.Action), "because", d.Why)
	}
}

// entry describes this host for the others.
func (h *Host) entry() hostnote.Host {
	e := hostnote.Host{Name: h.opts.Name, Machine: h.opts.Name, Port: h.port, NoPromote: h.opts.NoPromote}
	if machine, routesPort, err := net.SplitHostPort(h.opts.Routes); err == nil {
		e.RoutesPort, _ = strconv.Atoi(routesPort) // it is listening there
		if !net.ParseIP(machine).IsUnspecified() {
			e.Machine = machine
		}
	}
	return e
}

// Stats may be called from any goroutine, as may Cluster and ConnInfo.
func (h *Host) Stats() intake.Stats {
	if s := h.supervisor.Load(); s != nil {
		return s.Stats()
	}
	return intake.Stats{}
}

// Cluster is zero until the store has answered.
func (h *Host) Cluster() btrlog.Cluster {
	if client := h.client.Load(); client != nil {
		return client.Cluster()
	}
	return btrlog.Cluster{}
}

// ConnInfo returns a connection string for the running server.
func (h *Host) ConnInfo() (string, error) {
	if s := h.supervisor.Load(); s != nil {
		return s.ConnInfo()
	}
	return "", errors.New("no server runs")
}
