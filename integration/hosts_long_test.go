//go:build long

package integration

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
	"github.com/btrlog/pgbtrlog/internal/pg/hostnote"
	"github.com/btrlog/pgbtrlog/internal/pg/pglog"
)

// commitStrictly commits until stop, which fails the test if a statement was ever answered with an error that left its connection open.
func (r *hostsRig) commitStrictly() (stop func()) {
	ctx, cancel := context.WithCancel(r.t.Context())
	var client sync.WaitGroup
	client.Go(func() {
		for ; ctx.Err() == nil; time.Sleep(20 * time.Millisecond) {
			conn, err := pgx.Connect(ctx, r.connInfo()+" target_session_attrs=read-write")
			if err != nil {
				continue
			}
			for ; err == nil; time.Sleep(5 * time.Millisecond) {
				_, err = conn.Exec(ctx, "insert into marks values ('strict')")
			}
			if refusal, _ := errors.AsType[*pgconn.PgError](err); refusal != nil && refusal.Code != "57P01" && ctx.Err() == nil {
				r.t.Errorf("a commit has failed: %v", err)
			}
			conn.Close(ctx)
		}
	})
	stop = func() { cancel(); client.Wait() }
	r.t.Cleanup(stop)
	return stop
}

func TestLongHostsHandOver(t *testing.T) {
	t.Parallel()
	for name, flags := range map[string][]string{"through the log": nil, "with replication": {"--replication=user=postgres sslmode=disable"}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := startHosts(t, 3, testbed.PostgresOptions{}, flags...)
			load, stop, primary := r.load(), r.commitStrictly(), r.hosts[0]
			settle := func() {
				load.WaitMore(20)
				for _, h := range r.except(primary) {
					h.WaitUntil(h.name+" to follow", func() bool { own := h.report(); return own.Lag != nil && own.Timeline == primary.report().Timeline })
				}
				if flags != nil {
					primary.WaitFor("select count(*) = 2 from pg_stat_replication join pg_replication_slots on pid = active_pid where state = 'streaming'")
				}
			}
			for _, heir := range []*testHost{r.hosts[2], r.hosts[0]} {
				settle()
				began := time.Now()
				r.command("switchover", "--to", heir.name).MustRun(t)
				if status, _ := heir.ask(http.MethodGet, "/primary"); status != http.StatusOK {
					t.Errorf("after the switchover, /primary of %s answers with %d", heir.name, status)
				}
				t.Logf("the command took %v, with a gap of %v", time.Since(began), load.LongestGap(began))
				primary = heir
			}
			settle()
			// The shutdown does not wait for a standby that has stopped taking WAL.
			old, receiver := primary, r.hosts[1].pid("walreceiver")
			testbed.Must(t, syscall.Kill(receiver, syscall.SIGSTOP))
			load.WaitMore(20)
			r.exits(old.Process.Stop(), 0, "database system is shut down")
			testbed.Must(t, syscall.Kill(receiver, syscall.SIGCONT))
			primary = r.successor(r.except(old)...)
			old.Launch()
			settle()
			stop()
			r.converge(load, primary)
			for _, h := range r.hosts {
				if strings.Contains(h.Output(), "ending the server at once") || strings.Contains(h.Output(), "will be repaired") {
					t.Errorf("%s did not hand over cleanly", h.name)
				}
			}
		})
	}
}

func TestLongHostsReplaceAPrimaryThatHangs(t *testing.T) {
	t.Parallel()
	r := startHosts(t, 2, testbed.PostgresOptions{}, "--hung-after=6s", syncOff)
	spectator := r.add(r.primary.Blank(), "--no-promote")
	r.await(spectator, hostnote.Standby)
	load, primary := r.load(), r.hosts[0]
	r.exits(r.command("switchover", "--to", spectator.name).Run(t), 4, "--no-promote")
	const loader = "from pg_stat_activity where query like 'insert into testbed_load%'"
	for _, fault := range []struct {
		name         string
		strike, heal func(*testHost)
	}{
		{name: "a smart shutdown waits for its sessions", strike: func(h *testHost) { testbed.Must(t, syscall.Kill(h.Postmaster(), syscall.SIGTERM)) }},
		{name: "the postmaster is frozen, and its sessions commit on", strike: func(h *testHost) { testbed.Must(t, syscall.Kill(h.Postmaster(), syscall.SIGSTOP)) }},
		{name: "a session is frozen while it has the WAL's lock", strike: func(h *testHost) {
			conn := h.Connect()
			pid := scan[int](t, conn, "select min(pid) "+loader)
			testbed.Eventually(t, "a session to freeze in its sync", func() bool {
				for range 100 {
					testbed.Must(t, syscall.Kill(pid, syscall.SIGSTOP))
					if scan[bool](t, conn, "select coalesce(wait_event_type = 'IO' and lower(wait_event) = 'walsync', false) from pg_stat_activity where pid = $1", pid) {
						return true
					}
					testbed.Must(t, syscall.Kill(pid, syscall.SIGCONT))
				}
				return false
			})
		}},
		{name: "a session crashes", strike: func(h *testHost) {
			testbed.Must(t, syscall.Kill(testbed.Query[int](h.Postgres, "select min(pid) "+loader), syscall.SIGKILL))
		}},
		{name: "the host is frozen", strike: func(h *testHost) { h.Pause() }, heal: func(h *testHost) { h.Resume() }},
	} {
		t.Log(fault.name)
		old := primary
		fault.strike(old)
		primary = r.successor(r.except(old)...)
		if primary == spectator {
			t.Fatal("the host with --no-promote has taken over")
		}
		if fault.heal != nil {
			fault.heal(old)
		}
		r.await(old, hostnote.Standby)
		load.WaitMore(20)
	}
	r.converge(load, primary)
}

func (r *hostsRig) catalog() pglog.Catalog {
	r.t.Helper()
	c, err := pglog.ReadCatalog(r.t.Context(), r.log)
	testbed.Must(r.t, err)
	return c
}

func (r *hostsRig) awaitProblem(h *testHost, text string) {
	r.t.Helper()
	h.WaitUntil(h.name+" to say "+text, func() bool { return strings.Contains(h.report().Problem, text) })
}

func TestLongHostsObeyTheOperator(t *testing.T) {
	t.Parallel()
	r := startHosts(t, 2, testbed.PostgresOptions{})
	load, first, second := r.load(), r.hosts[0], r.hosts[1]

	r.command("failover", "pause").MustRun(t)
	r.exits(r.command("switchover").Run(t), 4, "paused")
	first.Kill()
	r.awaitProblem(second, "paused")
	first.Launch()
	r.await(first, hostnote.Primary)
	if c := r.catalog(); c.Newest() != 1 || !strings.Contains(r.command("status").Run(t).Stdout, "is paused") {
		t.Fatalf("after a restart in a pause, the log is on timeline %d with %+v", c.Newest(), c.Failover)
	}
	r.command("failover", "resume").MustRun(t)

	t.Log("a standby that is promoted by hand, without a fence, goes back to being one")
	second.Exec("select pg_promote(false)")
	second.WaitOutput("was never fenced")
	r.converge(load, first)

	first.Exec("select pg_create_restore_point('before')")
	first.Exec("insert into marks values ('given up')")
	second.WaitFor("select exists (select from marks)")
	r.command("fence").MustRun(t)
	for _, h := range r.hosts {
		r.awaitProblem(h, "an operator has fenced")
	}

	t.Log("a lift takes back a recovery, and its permit to give up commits")
	r.primary.Blank().Btrlog("recover", r.cluster.Store, "main", "--to-name", "before", "--allow-rewind").MustRun(t)
	first.Pause()
	second.Pause()
	permit := r.catalog().Rewind
	r.command("fence", "--lift").MustRun(t)
	if left := r.catalog().Rewind; permit == (pglog.Rewind{}) || left != (pglog.Rewind{}) {
		t.Errorf("the lift has left %+v of the permit %+v", left, permit)
	}
	r.command("fence").MustRun(t)
	first.Resume()
	second.Resume()

	t.Log("hosts that have replayed past a point-in-time recovery are built again")
	successor := r.primary.Blank()
	successor.Btrlog("recover", r.cluster.Store, "main", "--to-name", "before", "--allow-rewind").MustRun(t)
	third := r.add(successor)
	r.await(third, hostnote.Primary)
	third.Exec("insert into marks values ('kept')")
	for _, h := range r.except(third) {
		h.WaitFor("select array_agg(name) = '{kept}' from marks")
	}

	r.exits(r.command("failover", "forget", first.name).Run(t), 4, "is running")
	first.Kill()
	r.command("failover", "forget", first.name).MustRun(t)
	if text := r.command("status").Run(t).Stdout; strings.Contains(text, first.name) {
		t.Errorf("status still shows the host that was forgotten:\n%s", text)
	}
}

// The heir that dies here has entered its timeline in the catalog, so no other may have that ID, and has appended nothing that shows it.
func TestLongHostsReplaceAnHeirThatDies(t *testing.T) {
	t.Parallel()
	r := startHosts(t, 3, testbed.PostgresOptions{})
	load, ctx := r.load(), t.Context()
	// Both standbys also have a query that would hold up their replay for ever.
	for _, h := range r.hosts[1:] {
		h.Exec("alter system set max_standby_streaming_delay = -1")
		h.Exec("select pg_reload_conf()")
		h.WaitFor("select current_setting('max_standby_streaming_delay') = '-1' and to_regclass('marks') is not null")
		_, err := h.Connect().Exec(ctx, "begin; select from marks")
		testbed.Must(t, err)
	}
	r.hosts[0].Exec("truncate marks")
	r.command("failover", "pause").MustRun(t)
	r.hosts[0].Kill()
	writer, err := r.log.OpenWriter(ctx, nil)
	testbed.Must(t, err)
	view, err := pglog.LoadAt(ctx, r.log, writer.Committed())
	testbed.Must(t, err)
	turn := pglog.Turn{Host: "doomed", Ticket: "1"}
	testbed.Must(t, pglog.UpdateCatalog(ctx, r.log, func(c *pglog.Catalog) error {
		c.Failover.Paused = false
		if err := c.ClaimTurn(turn, *c); err != nil {
			return err
		}
		return c.Begin(pglog.Claim{
			Identity: view.Identity, Token: writer.Token(), End: view.End, Next: pglog.Point{Timeline: 2, Pos: view.SegmentSize.Start(view.End.Pos)},
			File: fmt.Appendf(nil, "1\t%v\tno recovery target specified\n", view.End.Pos), Server: turn.Host, Turn: turn,
		})
	}))
	testbed.Must(t, writer.Close(ctx))

	primary := r.successor(r.hosts[1:]...)
	if timeline := primary.report().Timeline; timeline < 3 {
		t.Errorf("the successor is on timeline %d", timeline)
	}
	r.hosts[0].Launch()
	r.converge(load, primary)
}

func TestLongHostsHaveSystemdWatchThem(t *testing.T) {
	t.Parallel()
	name := "@" + testbed.Dir(t)
	manager, err := net.ListenPacket("unixgram", name)
	testbed.Must(t, err)
	defer manager.Close()
	r := &hostsRig{sinkRig: &sinkRig{t: t, cluster: testbed.StartCluster(t, testbed.ClusterOptions{})}}
	p := testbed.NewPostgres(t, testbed.PostgresOptions{})
	p.Env = []string{"NOTIFY_SOCKET=" + name}
	h := r.add(p, "--create")
	r.await(h, hostnote.Primary)
	testbed.Must(t, manager.SetReadDeadline(time.Now().Add(testbed.Patience)))
	for message, fed := make([]byte, 256), 0; fed < 2; {
		n, _, err := manager.ReadFrom(message)
		testbed.Must(t, err)
		if string(message[:n]) == "WATCHDOG_USEC=10000000\nWATCHDOG=1" {
			fed++
		}
	}
	// This is what systemd sends when they stop coming.
	pid := h.Postmaster()
	for _, signal := range []syscall.Signal{syscall.SIGSTOP, syscall.SIGABRT, syscall.SIGCONT} {
		h.Signal(signal)
	}
	testbed.Eventually(t, "the server to be gone", func() bool { return isGone(pid) })
	if code := h.Wait().Code; code >= 2 && code <= 4 || code == 0 {
		t.Errorf("the unit would not be restarted after exit code %d", code)
	}
}
