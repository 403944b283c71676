//go:build long

package integration

import (
	"fmt"
	"strings"
	"syscall"
	"testing"

	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
)

func TestLongACheckThatFailsProvesNothingAndIsRepeated(t *testing.T) {
	t.Parallel()
	r := newVerdictRig(t)
	p := r.primary
	// Replication goes on, and only the ordinary login depends on the password.
	p.WriteFile("pg_hba.conf", "host all sink 127.0.0.1/32 scram-sha-256\nhost all,replication all 127.0.0.1/32 trust\n")
	p.Exec("select pg_reload_conf(); create role app login; alter role app set synchronous_commit = off")
	r.agree("unprotected", "ALTER ROLE app RESET")

	p.Exec("alter role sink password 'second'")
	r.agree("unprotected", "ALTER ROLE app RESET", "password authentication failed")

	// A sink that has never had the login knows nothing.
	p.Exec("alter role app reset synchronous_commit")
	r.sink.Stop()
	r.start()
	r.agree("unknown", "needs an ordinary login", "password authentication failed").want("fail", "login", "password")
	r.metrics.await(t, "/metrics", 200, `btrlog_sink_checked{log="main"} 0`)

	p.Exec("alter role sink password 'first'")
	r.agree("protected")
	p.Exec("revoke select on pg_db_role_setting from public")
	r.agree("unknown", "permission denied").want("fail", "queries", "permission denied")
}

func TestLongAGapIsUnprotectedUntilABackupFollowsIt(t *testing.T) {
	t.Parallel()
	r := newVerdictRig(t, "max_slot_wal_keep_size = 2MB")
	p := r.primary
	makeGap := func() {
		r.sink.Stop()
		p.Exec("set synchronous_commit = local; select pg_logical_emit_message(true, 'bulk', repeat('x', 6000000))")
		p.Exec("checkpoint")
		p.Exec("checkpoint")
		p.WaitFor("select wal_status = 'lost' from pg_replication_slots where slot_name = 'btrlog'")
		r.start("--allow-gap")
		r.agree("unprotected", "take a new base backup", `"waits":"always"`, "needs_backup_after")
		r.metrics.await(t, "/metrics", 200, `btrlog_sink_needs_backup{log="main"} 1`)
	}
	makeGap()
	r.sink.Stop()
	r.start()
	r.mark(p, "restarted")
	r.agree("unprotected", "take a new base backup")
	r.backup = p.BackupWithoutWAL()
	r.agree("protected")
	r.sink.Stop()
	awaitStatus(t, r.cluster.Store, "stalled")
	r.start()
	awaitStatus(t, r.cluster.Store, "protected")

	// A backup of a standby leaves no trace in the WAL, but a trim up to it does in the log.
	makeGap()
	p.Exec("select pg_switch_wal()")
	r.mark(p, "trimmed")
	r.command("trim", "--before", testbed.Query[string](p, "select pg_walfile_name(pg_current_wal_lsn())")).MustRun(t)
	awaitStatus(t, r.cluster.Store, "protected")
}

// agree waits for a state, and checks that the metrics and doctor tell the same.
func (r *verdictRig) agree(state string, texts ...string) diagnosis {
	r.t.Helper()
	awaitStatus(r.t, r.cluster.Store, state, texts...)
	protected := map[bool]string{true: "1", false: "0"}[state == "protected"]
	r.metrics.await(r.t, "/metrics", 200, `btrlog_sink_protected{log="main"} `+protected)
	d := runDoctor(r.t, "--store", r.cluster.Store, "--log", "main", "-d", r.conninfo)
	if d.OK != (state == "protected") {
		r.t.Fatalf("the state is %s, and doctor found %+v", state, d.Findings)
	}
	return d
}

func TestLongASubscriptionMustWaitForTheSinkOnAllVersions(t *testing.T) {
	t.Parallel()
	r := newVerdictRig(t, "wal_retrieve_retry_interval = 100ms")
	publisher := testbed.StartPostgres(t, testbed.PostgresOptions{Settings: []string{"wal_level = logical"}})
	publisher.Exec("create table marks (name text); create publication everything for all tables")
	r.primary.Exec(`create subscription "Orders" connection '` + publisher.ConnInfo() + `' publication everything with (copy_data = false, slot_name = orders)`)
	const cure = `ALTER SUBSCRIPTION "Orders" SET (synchronous_commit = on)`
	r.agree("unprotected", strings.ReplaceAll(cure, `"`, `\"`)).want("fail", "subscriptions", cure+" in database postgres")

	r.primary.Exec(cure)
	awaitStatus(t, r.cluster.Store, "protected")
	r.sink.Stop()
	publisher.Exec("insert into marks values ('published')")
	testbed.Eventually(t, "the subscription to wait for the sink", func() bool { return r.primary.Waiting() == 1 })
}

func TestLongASessionKeepsItsRolesOptOut(t *testing.T) {
	t.Parallel()
	r := newVerdictRig(t)
	r.primary.Exec("alter role postgres set synchronous_commit = off")
	session := r.primary.Connect()
	awaitStatus(t, r.cluster.Store, "unprotected", "ALTER ROLE postgres RESET")
	r.primary.Exec("alter role postgres reset synchronous_commit")
	r.agree("unprotected", "sessions keep", fmt.Sprint(session.PgConn().PID()))
	testbed.Must(t, session.Close(t.Context()))
	awaitStatus(t, r.cluster.Store, "protected")
}

func TestLongASinkIsNoSpareOfItsOwnFrozenWalsender(t *testing.T) {
	t.Parallel()
	r := newVerdictRig(t)
	spare := monitored(testbed.Addr(t))
	second := r.startSink(r.conninfo, "--metrics", string(spare))
	spare.await(t, "/readyz", 200, "ok")
	spare.await(t, "/metrics", 200, `btrlog_sink_spare{log="main"} 1`)

	pid := testbed.Query[int](r.primary, "select active_pid from pg_replication_slots")
	testbed.Must(t, syscall.Kill(pid, syscall.SIGSTOP))
	commit, named := r.hangingMark(r.primary, "waited"), fmt.Sprint("active_pid ", pid)
	for _, m := range []monitored{r.metrics, spare} {
		m.await(t, "/readyz", 503, named)
		m.await(t, "/metrics", 200, `btrlog_sink_spare{log="main"} 0`)
	}
	r.agree("stalled", named).want("fail", "slots", named)
	r.sink.WaitOutput(named)
	second.Stop()

	testbed.Must(t, syscall.Kill(pid, syscall.SIGCONT))
	testbed.Must(t, <-commit)
	r.metrics.await(t, "/readyz", 200, "ok")
	awaitStatus(t, r.cluster.Store, "protected")
}
