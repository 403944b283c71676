//go:build long

package integration

import (
	"fmt"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
)

func TestLongAllowGapWorksAfterPgResetwal(t *testing.T) {
	t.Parallel()
	r := quickSinkRig(t)
	p := r.primary
	r.mark(p, "before")
	p.Stop()
	r.sink.Stop()
	p.Tool("pg_resetwal", p.Dir).MustRun(t)
	p.Start()
	r.turnsAway(p, sinkRefused, "--allow-gap")
	r.startSink(p.ConnInfo(), "--allow-gap")
	r.mark(p, "after")
	r.backup = p.BackupWithoutWAL()
	r.mark(p, "backed-up")
	r.wantMarks(r.restore(), "before after backed-up")
}

func TestLongRewoundPrimaryComesUpOnAFollower(t *testing.T) {
	t.Parallel()
	f := startFollowed(t, "")
	old := f.primary
	old.Configure("wal_log_hints = on", "wal_keep_size = 0")
	old.Stop()
	old.Start()
	heir := f.standby(old.Backup())
	addRows(old, 2)
	f.btrlog("promote", "-d", heir.ConnInfo()).MustRun(t)
	f.sink.Wait()
	old.Exec("set synchronous_commit = local; insert into t default values")
	old.Configure(testbed.Setting("restore_command", f.restoreCommand()))
	old.Stop()
	f.startSink(heir)
	for range 2 {
		addRows(heir, 2)
		heir.Exec("checkpoint")
	}
	if forks, _ := filepath.Glob(filepath.Join(heir.Dir, "pg_wal", "00000001"+strings.Repeat("?", 16))); len(forks) > 0 {
		t.Fatalf("the new primary has kept %v", forks)
	}

	old.Tool("pg_rewind", "-c", "--no-sync", "--target-pgdata", old.Dir, "--source-server", heir.ConnInfo()).MustRun(t)
	old.WriteFile("standby.signal", "")
	// Without the restore_command it would replay its own last segment past the fork, and never stream.
	old.Configure(testbed.Setting("restore_command", f.restoreCommand()), testbed.Setting("primary_conninfo", f.conninfo()))
	old.Start()
	old.WaitFor("select exists (select from pg_stat_wal_receiver where status = 'streaming')")
	addRows(heir, 1)
	old.WaitFor("select count(*) = 7 from t")
}

// The other refusals' ways forward are followed where those are tested.
func TestLongTheWayForwardFromARefusalLeadsToCommits(t *testing.T) {
	t.Parallel()
	r := quickSinkRig(t)
	stranger := r.command("sink", "-d", r.primary.ConnInfo(), "--log", "second", "--application-name", "second")
	onBusySlot := stranger.Start(t)

	other := testbed.StartPostgres(t, testbed.PostgresOptions{Fresh: true})
	r.turnsAway(other, sinkRefused, "a log of its own")
	testbed.StartSink(t, r.cluster.Store, "other", other.ConnInfo())
	other.RequireSync("btrlog")
	other.Exec("create table t ()")
	other.Destroy()

	r.exits(onBusySlot.Wait(), sinkRefused, "choose another --slot")
	stranger.Args = append(stranger.Args, "--slot", "second")
	second := stranger.Start(t)
	r.primary.RequireSync("second")
	r.mark(r.primary, "first")
	r.primary.RequireSync("btrlog")
	second.Stop()

	// The standby that promote chose dies before it has a sink, and a restored server is to take its place.
	heir := r.standby("")
	r.mark(r.primary, "second")
	r.primary.Kill()
	r.sink.Stop()
	r.command("promote", "-d", heir.ConnInfo()).MustRun(t)
	heir.Destroy()
	restored := r.restore()
	r.turnsAway(restored, sinkRefused, "has none", "run btrlog fence")
	r.fence()
	r.startSink(restored.ConnInfo())
	r.mark(restored, "third")
	r.wantMarks(r.restore(), "first second third")
}

func TestLongTheWayForwardFromACopyLeadsToCommits(t *testing.T) {
	t.Parallel()
	r := quickSinkRig(t)
	snapshot := r.primary.Backup().Clone()
	r.primary.Exec("select pg_logical_emit_message(true, 'real', repeat('r', 100000))")
	r.mark(r.primary, "first")
	r.primary.Stop()
	r.sink.Stop()

	// The primary has moved, and its old address is still listed.
	files := *r.backup
	files.Dir = r.primary.Dir
	moved := files.Clone()
	moved.Start()
	hosts := testbed.ConnInfo(r.primary, moved)
	r.sink = r.startSink(hosts)
	r.sink.WaitOutput("or run the sink with --follow-unfenced")
	r.sink.Stop()
	r.sink = r.startSink(hosts, "--follow-unfenced")
	r.mark(moved, "moved")
	moved.Destroy()
	r.sink.Stop()

	// It comes back from a snapshot that lacks commits.
	snapshot.Start()
	r.turnsAway(snapshot, sinkRefused, "Restore from the log")
	snapshot.Destroy()
	r.fence()
	restored := r.restore()
	r.startSink(restored.ConnInfo())
	r.mark(restored, "restored")
	r.wantMarks(r.restore(), "first moved restored")
}

func TestLongASinkWarnsOfAnUnknownMajorVersion(t *testing.T) {
	t.Parallel()
	cluster := testbed.StartCluster(t, testbed.ClusterOptions{})
	primary := testbed.StartPostgres(t, testbed.PostgresOptions{})
	var to atomic.Pointer[testbed.Postgres]
	to.Store(primary)
	version := regexp.MustCompile("server_version\x00..")
	port := switchboard(t, &to, func(reply []byte) []byte { return version.ReplaceAll(reply, []byte("server_version\x0099")) })
	sink := testbed.StartSink(t, cluster.Store, "main", fmt.Sprint(primary.ConnInfo(), " port=", port))
	sink.WaitOutput("does not know PostgreSQL 99")
	primary.RequireSync("btrlog")
	primary.Exec("create table t ()")
}

func TestLongDoctorAndPromoteWarnBeforeLogicalSlotsAreLost(t *testing.T) {
	t.Parallel()
	r := newSinkRig(t, testbed.ClusterOptions{}, testbed.PostgresOptions{Version: "18", Settings: []string{"wal_level = logical", "hot_standby_feedback = on"}})
	addr := testbed.Addr(t)
	r.command("follow", "--listen", addr, "--trust").Start(t).WaitOutput("following")
	r.primary.Exec("select pg_create_logical_replication_slot('orders', 'pgoutput', failover => true)")
	lacking := r.standby("postgres://postgres@"+addr+"/postgres", "sync_replication_slots = on", "primary_slot_name = ''")
	findings := func(standby *testbed.Postgres) string {
		return r.command("doctor", "-d", testbed.ConnInfo(r.primary, standby)).Run(t).Stdout
	}
	testbed.Eventually(t, "doctor to name the slot for both servers", func() bool {
		return strings.Count(findings(lacking), "logical failover slots orders") == 2
	})

	r.primary.Exec("select pg_create_physical_replication_slot('direct', true)")
	direct := r.standby(r.primary.ConnInfo(), "sync_replication_slots = on", "primary_slot_name = direct")
	direct.WaitUntil("the slot to be synchronized", func() bool {
		r.primary.Exec("select pg_log_standby_snapshot(), pg_replication_slot_advance('orders', pg_current_wal_lsn())")
		return testbed.Query[bool](direct, "select exists (select from pg_replication_slots where synced and not temporary)")
	})
	if out := findings(direct); strings.Contains(out, "logical slots") {
		t.Errorf("doctor still warns:\n%s", out)
	}

	// The primary can no longer be asked.
	r.primary.Kill()
	got := r.command("promote", "-d", lacking.ConnInfo()).Run(t)
	r.exits(got, 0, "logical failover slots orders")
	if strings.Index(got.Stderr, "orders") > strings.Index(got.Stderr, "msg=fenced") {
		t.Errorf("the warning follows the fence:\n%s", got.Stderr)
	}
	got = r.command("promote", "-d", direct.ConnInfo()).Run(t)
	if r.exits(got, 0); strings.Contains(got.Stderr, "logical") {
		t.Errorf("promote warns of a standby that has the slot:\n%s", got.Stderr)
	}
	direct.WaitFor("select exists (select from pg_replication_slots where slot_name = 'orders')")
}

func TestLongPromoteWarnsOfLogicalSlotsThatRunCannotSee(t *testing.T) {
	t.Parallel()
	for level, warns := range map[string]bool{"logical": true, "replica": false} {
		t.Run(level, func(t *testing.T) {
			r := startRunRig(t, testbed.PostgresOptions{Version: "18", Settings: []string{"wal_level = " + level}})
			r.takeBackup()
			awaitStatus(t, r.cluster.Store, "protected", "") // so run has left its note
			got := r.command("promote", "-d", r.standby("").ConnInfo()).Run(t)
			if r.exits(got, 0); strings.Contains(got.Stderr, "btrlog run cannot tell whether the primary has any") != warns {
				t.Errorf("want a warning: %v; got:\n%s", warns, got.Stderr)
			}
		})
	}
}

func TestLongPromoteWarnsIfTheSinkMayBeBarred(t *testing.T) {
	t.Parallel()
	r := quickSinkRig(t)
	heir := r.backup.Standby("", testbed.Setting("restore_command", r.restoreCommand()))
	heir.WriteFile("pg_hba.conf", "host all all 127.0.0.1/32 trust\n")
	heir.Start()
	r.exits(r.command("promote", "-d", heir.ConnInfo()).Run(t), 0, "until pg_hba.conf has a replication line")
	r.startSink(heir.ConnInfo()).WaitOutput("no pg_hba.conf entry for replication")
	heir.WriteFile("pg_hba.conf", "host all,replication all 127.0.0.1/32 trust\n")
	heir.Exec("select pg_reload_conf()")
	r.startSink(heir.ConnInfo())
	r.mark(heir, "admitted")
}

func TestLongVerifySaysHowToUseItsTimes(t *testing.T) {
	t.Parallel()
	r := quickSinkRig(t)
	lastCommit := func() string {
		out := r.command("verify").MustRun(t)
		if !strings.Contains(out, "set no recovery target") {
			t.Fatalf("verify gives no advice:\n%s", out)
		}
		return regexp.MustCompile(`\d{4}-\d\d-\d\d \S+`).FindAllString(out, -1)[1]
	}
	r.mark(r.primary, "earlier")
	earlier := lastCommit()
	r.mark(r.primary, "last")
	r.wantMarks(r.restore(testbed.Setting("recovery_target_time", earlier)), "earlier")
	r.wantMarks(r.restore(), "earlier last")
}

func TestLongAFollowersSlotReservesFromTheLastCheckpointOnAllVersions(t *testing.T) {
	t.Parallel()
	f := startFollowed(t, "")
	addRows(f.primary, 2)
	f.primary.Exec("checkpoint")
	addRows(f.primary, 3)
	f.follower.Kill()
	f.startFollower() // so that the checkpoint is not in its memory
	f.primary.Tool("psql", "-X", "-d", f.conninfo()+" replication=true", "-c", "CREATE_REPLICATION_SLOT s PHYSICAL RESERVE_WAL").MustRun(t)
	got := f.primary.Tool("psql", "-XAt", "-d", f.conninfo()+" replication=true", "-c", "READ_REPLICATION_SLOT s").MustRun(t)
	want := testbed.Query[string](f.primary, "select lsn::text from pg_create_physical_replication_slot('s', true)")
	if got != "physical|"+want+"|1\n" {
		t.Fatalf("the follower's slot is %q, and the primary's starts at %s", got, want)
	}
}
