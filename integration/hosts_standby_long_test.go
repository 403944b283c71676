//go:build long

package integration

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
	"github.com/btrlog/pgbtrlog/internal/pg/hostnote"
)

// pid returns that of one of a server's processes.
func (h *testHost) pid(kind string) int {
	h.WaitFor("select exists (select from pg_stat_activity where backend_type = $1)", kind)
	return testbed.Query[int](h.Postgres, "select pid from pg_stat_activity where backend_type = $1", kind)
}

func TestLongHostsTakeOverThoughReplayIsHeldUp(t *testing.T) {
	t.Parallel()
	r := startHosts(t, 2, testbed.PostgresOptions{})
	load, first, second := r.load(), r.hosts[0], r.hosts[1]

	t.Log("the primary is restarted with higher limits")
	r.command("failover", "pause").MustRun(t)
	first.Configure("max_connections = 60")
	r.exits(first.Process.Stop(), 0)
	first.Launch()
	r.await(first, hostnote.Primary)
	second.WaitFor("select current_setting('max_connections') = '60'")
	r.command("failover", "resume").MustRun(t)

	t.Log("an operator has delayed replay, and paused it")
	second.Configure("recovery_min_apply_delay = 1h")
	second.Exec("select pg_wal_replay_pause()")
	load.WaitMore(20)
	r.awaitProblem(second, "its replay is paused")
	r.exits(r.command("switchover", "--to", second.name).Run(t), 4, "its replay is paused")
	first.Kill()
	r.await(second, hostnote.Primary)
	first.Launch()
	r.converge(load, second)
}

func TestLongHostsRestartAStandbyThatHangs(t *testing.T) {
	t.Parallel()
	r := startHosts(t, 1, testbed.PostgresOptions{})
	for range 2 {
		r.await(r.add(r.primary.Blank(), "--hung-after=3s", "--no-promote"), hostnote.Standby)
	}
	load := r.load()
	frozen := []int{r.hosts[1].Postmaster(), r.hosts[2].pid("startup")}
	for _, pid := range frozen {
		testbed.Must(t, syscall.Kill(pid, syscall.SIGSTOP))
	}
	// This one hangs before it opens, at a file that nobody writes.
	unopened := r.primary.Blank()
	unopened.Btrlog("clone", r.cluster.Store, "main", "--standby").MustRun(t)
	pipe := filepath.Join(unopened.Dir, "tablespace_map")
	_ = os.Remove(pipe) // if there is one
	testbed.Must(t, errors.Join(syscall.Mkfifo(pipe, 0o600), testbed.GiveToPostgres(pipe)))
	third := r.add(unopened, "--hung-after=3s", "--no-promote")
	third.WaitOutput("it hangs")
	testbed.Must(t, os.Remove(pipe))
	for _, pid := range frozen {
		testbed.Eventually(t, "the frozen process to be ended", func() bool { return isGone(pid) })
	}
	r.converge(load, r.hosts[0])
}

func TestLongHostsRebuildAStandbyWhoseWALHasExpired(t *testing.T) {
	t.Parallel()
	r := startHosts(t, 1, testbed.PostgresOptions{})
	for range 2 {
		r.await(r.add(r.primary.Blank(), "--hung-after=3s", "--no-promote"), hostnote.Standby)
	}
	load, primary := r.load(), r.hosts[0]
	for _, h := range r.hosts[1:] {
		h.Kill()
	}
	// Without its own WAL, this one cannot even open.
	segments, err := filepath.Glob(filepath.Join(r.hosts[2].Dir, "pg_wal", anySegment))
	testbed.Must(t, err)
	for _, path := range segments {
		testbed.Must(t, os.Remove(path))
	}
	unused := r.primary.Blank()
	unused.Btrlog("clone", r.cluster.Store, "main", "--standby").MustRun(t)
	for range 3 {
		load.WaitMore(2)
		primary.Exec("select pg_switch_wal()")
	}
	r.command("backup", "--dbname", primary.ConnInfo()).MustRun(t)
	r.command("expire", "--keep-backups=1").MustRun(t)
	for _, h := range r.hosts[1:] {
		h.Launch()
	}
	r.add(unused, "--hung-after=3s", "--no-promote")
	for _, h := range r.hosts[1:] {
		h.WaitOutput("will rebuild")
	}
	r.converge(load, primary)
}

// withSlotSync returns a version of PostgreSQL that has failover slots.
func withSlotSync() string {
	if os.Getenv("TESTBED_PG") == "17" {
		return "17"
	}
	return "18"
}

func TestLongHostsWarnOfSlotsThatNobodyCopiesOnNewVersions(t *testing.T) {
	t.Parallel()
	r := startHosts(t, 1, testbed.PostgresOptions{Version: withSlotSync(), Settings: []string{"wal_level = logical"}})
	h := r.hosts[0]
	h.Exec("select pg_create_logical_replication_slot('copy', 'pgoutput', failover => true)")
	r.awaitProblem(h, "--replication")
	if text := r.command("status").Run(t).Stdout; !strings.Contains(text, "only if the hosts have --replication") {
		t.Errorf("status does not warn:\n%s", text)
	}
	h.Exec("select pg_drop_replication_slot('copy')")
	h.WaitUntil("the warning to end", func() bool { own := h.report(); return own.Role == hostnote.Primary && own.Problem == "" })
}

func TestLongHostsKeepLogicalSlotsOnNewVersions(t *testing.T) {
	t.Parallel()
	version := withSlotSync()
	r := startHosts(t, 2, testbed.PostgresOptions{Version: version, Settings: []string{"wal_level = logical"}}, "--replication=user=postgres sslmode=disable")
	load, primary := r.load(), r.hosts[0]
	primary.Exec("create publication everything for table testbed_load")
	subscriber := testbed.StartPostgres(t, testbed.PostgresOptions{Version: version})
	subscriber.Exec("create table testbed_load (id bigint primary key, pad text)")
	subscriber.Exec(fmt.Sprintf("create subscription copy connection '%s target_session_attrs=read-write connect_timeout=2' publication everything with (failover)",
		r.connInfo()))
	subscriber.WaitFor("select bool_and(srsubstate = 'r') from pg_subscription_rel")

	for _, fail := range []func(*testHost){
		func(h *testHost) { h.Pause(); r.successor(r.except(h)...); h.Kill(); h.Launch() },
		func(*testHost) { r.command("switchover").MustRun(t) },
	} {
		standby := r.except(primary)[0]
		// A copy of a slot counts once the primary's has passed it, which takes a record of the running transactions.
		standby.WaitUntil("a copy of the slot", func() bool {
			primary.Exec("select pg_log_standby_snapshot()")
			ready, _ := testbed.TryQuery[bool](standby.Postgres, "select exists (select from pg_replication_slots where slot_name = 'copy' and synced and not temporary and invalidation_reason is null)")
			return ready
		})
		fail(primary)
		r.await(standby, hostnote.Primary)
		primary = standby
		load.WaitMore(20)
		primary.WaitFor("select active from pg_replication_slots where slot_name = 'copy'")
	}
	r.converge(load, primary)
	subscriber.WaitFor("select count(*) = $1 from testbed_load", testbed.Query[int](primary.Postgres, "select count(*) from testbed_load"))
	primary.WaitFor("select exists (select from pg_stat_replication where application_name = $1 and state = 'streaming')", r.except(primary)[0].name)
}
