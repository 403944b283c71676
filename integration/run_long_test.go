//go:build long

package integration

import (
	"context"
	"flag"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
)

var (
	soakSeed   = flag.Uint64("run-soak-seed", 1, "picks the faults and the moments of TestLongRunSoak")
	soakRounds = flag.Int("run-soak-rounds", 20, "rounds of TestLongRunSoak")
)

// TestLongRunSoak strikes a loaded primary in both modes of --local-sync. It kills the supervisor, the server or nodes, or
// cuts the power: their file systems, on loop devices, then drop every unsynced write. No acknowledged commit or prepared
// transaction may be lost, amcheck must pass, and a standby, an archive and a restore must agree with the log.
func TestLongRunSoak(t *testing.T) {
	c := newCrashRig(t, *soakSeed)
	struck := map[string]int{}
	for round := range *soakRounds {
		fault := crashFaults[c.random.IntN(len(crashFaults))]
		t.Logf("seed %d, round %d: %s, with %s", *soakSeed, round, fault.name, c.primary.Run[len(c.primary.Run)-1])
		struck[fault.name]++
		c.round(fault, []string{syncOn, syncOff}[c.random.IntN(2)])
		if round%10 == 9 {
			c.check()
		}
	}
	c.finish()
	t.Logf("%d commits survived %v; %d starts fetched WAL", c.load.Acked(), struck, c.fetched)
}

func TestLongRunCarriesEveryShapeOfWALInLargeSegments(t *testing.T) {
	carryEveryShape(t, 32, nil, syncOff)
}

// The flush position is then a page boundary inside a record, and the log lacks the page before it.
func TestLongRunKeepsTheStartOfARecordThatAStandbyHas(t *testing.T) {
	c := newCrashRig(t, 1)
	c.load.WaitMore(1)
	c.load.Stop()
	p := c.primary
	p.Stop()
	c.under(p, syncOff).Start()
	c.tearRecord(p, 1_500_000)
	flushed := c.flushed(p)
	if end := c.view().End.Pos; end >= flushed {
		t.Fatalf("the log ends at %v, and the server has flushed %v, so the test would show nothing", end, flushed)
	}
	c.replica.WaitFor("select pg_last_wal_receive_lsn() >= $1::text::pg_lsn", flushed.String())
	p.Pause()
	c.disk.CutPower(p.Kill)
	p.Start()
	c.finish()
	c.replica.WaitOutput("skipped missing contrecord")
}

func TestLongRunCommitsAHugeRecordInLittleMemory(t *testing.T) {
	r := startRunRig(t, testbed.PostgresOptions{SegmentMB: 16}, syncOff)
	p := r.primary
	before := r.flushed(p)
	p.Exec("select pg_logical_emit_message(true, '', repeat('0123456789abcdef', 32 << 20))")
	check := func() {
		t.Helper()
		_, peak, _ := strings.Cut(string(readFile(t, fmt.Sprintf("/proc/%d/status", p.Pid()))), "VmHWM:")
		var kiB int
		_, err := fmt.Sscan(peak, &kiB)
		if t.Logf("the supervisor's peak is %d MiB", kiB>>10); err != nil || kiB > 128<<10 {
			t.Fatalf("that is above 128 MiB (%v)", err)
		}
	}
	check()
	if end := r.view().End.Pos; end < before+512<<20 {
		t.Fatalf("the log ends at %v", end)
	}
	p.Kill()
	overwrite(t, r.walPath(p, before+32<<20), 0, 4096)
	p.Start()
	p.WaitOutput("fetching WAL")
	check()
}

func TestLongRunLetsNoSubscriptionConfirmWithoutAQuorum(t *testing.T) {
	r := startRunRig(t, testbed.PostgresOptions{Settings: []string{"wal_receiver_status_interval = 1s"}})
	publisher := testbed.StartPostgres(t, testbed.PostgresOptions{Settings: []string{"wal_level = logical"}})
	publisher.Exec("create table marks (name text); create publication everything for all tables")
	r.primary.Exec(fmt.Sprintf("create subscription copy connection '%s' publication everything", publisher.ConnInfo()))
	r.mark(publisher, "first")
	r.primary.WaitFor("select count(*) = 1 from marks")
	r.primary.WaitFor("select bool_and(srsubstate = 'r') from pg_subscription_rel")
	r.mark(publisher, "second")
	r.primary.WaitFor("select count(*) = 2 from marks")

	r.loseQuorum()
	inserted := testbed.Query[string](publisher, "insert into marks values ('third') returning pg_current_wal_insert_lsn()::text")
	const confirmed = "select confirmed_flush_lsn > $1::text::pg_lsn from pg_replication_slots where slot_name = 'copy'"
	publisher.WaitFor("select sent_lsn > $1::text::pg_lsn from pg_stat_replication", inserted)
	r.primary.WaitOutput("commits wait for a quorum")
	if testbed.Query[bool](publisher, confirmed, inserted) {
		t.Fatal("the publisher was told to forget a row that no quorum holds")
	}
	r.cluster.Start()
	publisher.WaitFor(confirmed, inserted)

	// With its default level its rows show early. With any other they do not.
	r.exits(r.command("doctor", "-d", r.primary.ConnInfo()).Run(t), 0, "ALTER SUBSCRIPTION copy SET")
	r.primary.Exec("alter subscription copy disable; alter subscription copy set (synchronous_commit = local)")
	r.primary.WaitFor("select pid is null from pg_stat_subscription")
	r.primary.Exec("alter subscription copy enable")
	r.mark(publisher, "fourth")
	r.primary.WaitFor("select count(*) = 4 from marks")
	observer, worker := r.observer(), testbed.Query[uint32](r.primary, "select pid from pg_stat_subscription")
	r.loseQuorum()
	r.mark(publisher, "fifth")
	testbed.Eventually(t, "the subscription to wait", func() bool { return r.waitsForWAL(observer, worker) })
	if n := scan[int](t, observer, "select count(*) from marks"); n != 4 {
		t.Fatalf("%d rows show, and a quorum holds 4", n)
	}
}

func TestLongRunLeavesTheLogToAPrimaryThatRuns(t *testing.T) {
	r := startRunRig(t, testbed.PostgresOptions{})
	r.primary.Pause()
	snapshot := r.under(r.primary.Copy())
	r.primary.Resume()
	r.mark(r.primary, "later")
	snapshot.WriteFile("postmaster.pid", "")
	r.refuses(snapshot, 4, "still has a live")

	// A start that waits for a quorum can be stopped.
	r.primary.Kill()
	r.loseQuorum()
	r.primary.Launch()
	r.primary.WaitOutput("the server waits for the log")
	r.primary.Signal(syscall.SIGTERM)
	r.exits(r.primary.Wait(), 0)
}

func TestLongASinkStartsAgainAfterResetWAL(t *testing.T) {
	r := quickSinkRig(t)
	p := r.primary
	p.Stop()
	r.sink.Stop()
	p.Tool("pg_resetwal", p.Dir).MustRun(t)
	p.Start()
	r.turnsAway(p, 4, "--allow-gap")
	r.startSink(p.ConnInfo(), "--allow-gap")
	r.mark(p, "after")
}

func TestLongRunAsksAboutAnExclusiveBackupOnAllVersions(t *testing.T) {
	r := startRunRig(t, testbed.PostgresOptions{}, syncOff)
	p := r.primary
	if p.Major == 14 {
		p.Exec("select pg_start_backup('x', true)")
	}
	at := r.flushed(p)
	r.mark(p, "acknowledged")
	p.Kill()
	if p.Major > 14 { // it has no such backups, so the label is made up
		p.WriteFile("backup_label", "CHECKPOINT LOCATION: 0/0\nBACKUP METHOD: pg_start_backup\n")
	}
	overwrite(t, r.walPath(p, at), int(at%(1<<20)), 64)
	r.refuses(p, 4, "exclusive backup")
	release := p.Release("--store", r.cluster.Store)
	r.exits(release.Run(t), 4, "exclusive backup")
	testbed.Must(t, os.Remove(filepath.Join(p.Dir, "backup_label")))
	release.MustRun(t)
	p.Start()
	r.wantMarks(p, "acknowledged")
}

// storm signals every process of the server, with a signal that only makes it look for work.
func storm(t *testing.T, p *testbed.Postgres) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var storming sync.WaitGroup
	postmaster := p.Postmaster()
	storming.Go(func() {
		for ; ctx.Err() == nil; time.Sleep(time.Millisecond) {
			children, _ := os.ReadFile(fmt.Sprintf("/proc/%d/task/%[1]d/children", postmaster))
			for child := range strings.FieldsSeq(string(children)) {
				var pid int
				_, _ = fmt.Sscan(child, &pid)
				_ = syscall.Kill(pid, syscall.SIGUSR1) // it may have ended
			}
			_ = syscall.Kill(p.Pid(), syscall.SIGCHLD)
		}
	})
	stop = func() { cancel(); storming.Wait() }
	t.Cleanup(stop)
	return stop
}

func carryEveryShape(t *testing.T, segmentMB int, confine func() error, mode string) {
	r := newRunRig(t, testbed.PostgresOptions{SegmentMB: segmentMB, Settings: []string{keepAllWAL, "wal_buffers = 64kB"}}, mode)
	p := r.primary
	p.Confine = confine
	r.start()
	r.takeBackup()
	load, stopStorm := testbed.StartLoad(t, p.ConnInfo(), 4), storm(t, p)
	load.WaitMore(100)
	p.Exec("select pg_logical_emit_message(true, 'long', repeat('x', 2500000))")
	p.Exec("select pg_switch_wal()")
	load.WaitMore(100)
	load.Stop()
	stopStorm()
	if strings.Contains(p.Output(), "PANIC") {
		t.Fatal("a signal made the server panic")
	}
	r.mark(p, "stormed")
	p.Exec("select pg_switch_wal()")
	p.Kill() // the log now ends in zeros, on a segment boundary
	p.Start()

	r.tearRecord(p, segmentMB<<20+100_000)
	p.Kill()
	p.Start()
	r.mark(p, "crashed")
	p.Exec("select pg_switch_wal()")

	r.restoresEqualPgWAL(p)
	r.command("verify").MustRun(t)
	p.Destroy()
	restored := r.restore()
	r.wantMarks(restored, "stormed crashed")
	load.Verify(restored)
	restored.WaitOutput("skipped missing contrecord")
}

func TestLongRunCarriesEveryShapeOfWALOnAllVersions(t *testing.T) {
	t.Parallel()
	carryEveryShape(t, 1, oldKernel, syncOn)
}

func TestLongRunSupervisesAsPostgresWouldOnAllVersions(t *testing.T) {
	t.Parallel()
	r := newRunRig(t, testbed.PostgresOptions{})
	p := r.primary
	// As on Debian, the configuration is in a directory of its own, and names the data directory.
	etc := testbed.Dir(t)
	for _, name := range []string{"postgresql.conf", "pg_hba.conf", "pg_ident.conf"} {
		testbed.Must(t, os.Rename(filepath.Join(p.Dir, name), filepath.Join(etc, name)))
	}
	conf := filepath.Join(etc, "postgresql.conf")
	testbed.Must(t, os.WriteFile(conf, fmt.Appendf(readFile(t, conf), "%s # here\n", testbed.Setting("data_directory", p.Dir)), 0o600))
	p.Run = append(p.Run, "-D", etc)
	statistics := filepath.Join(etc, "gone after a reboot")
	if p.Major == 14 {
		p.Configure(testbed.Setting("stats_temp_directory", statistics))
	}

	manager, err := net.ListenUnixgram("unixgram", &net.UnixAddr{Name: "@" + etc})
	testbed.Must(t, err)
	defer manager.Close()
	p.Env = []string{"NOTIFY_SOCKET=@" + etc}
	hears := func(want string) {
		t.Helper()
		testbed.Must(t, manager.SetReadDeadline(time.Now().Add(testbed.Patience)))
		for message := make([]byte, 256); !strings.Contains(string(message), want); {
			_, err := manager.Read(message)
			testbed.Must(t, err)
		}
	}
	p.Launch()
	hears("READY=1")
	p.Exec("create table marks (name text)")
	if _, err := os.Stat(statistics); p.Major == 14 && err != nil {
		t.Fatal(err)
	}

	p.Configure("work_mem = '7MB'") // with SIGHUP to the supervisor
	p.WaitFor("select current_setting('work_mem') = '7MB'")
	second := p.Tool("postgres")
	second.Path, second.Args = testbed.Binary(t), append([]string{"run", "--bindir", filepath.Dir(second.Path)}, p.Run...)
	r.exits(second.Run(t), 1, "in use by another btrlog")
	second.Args = append(second.Args, "--", "--hba-file=/elsewhere")
	r.exits(second.Run(t), 2, "set hba_file in postgresql.conf")

	r.mark(p, "kept")
	testbed.Must(t, syscall.Kill(int(p.Connect().PgConn().PID()), syscall.SIGKILL))
	p.WaitOutput("starting it again")
	hears("READY=1")
	r.wantMarks(p, "kept")

	// SIGTERM waits for the last session, and SIGINT does not.
	session := p.Connect()
	p.Signal(syscall.SIGTERM)
	hears("STOPPING=1")
	scan[int](t, session, "insert into marks values ('late') returning 1")
	p.Signal(syscall.SIGINT)
	r.exits(p.Wait(), 0, "received smart shutdown", "received fast shutdown", "database system is shut down")

	p.Start()
	testbed.Must(t, syscall.Kill(p.Postmaster(), syscall.SIGKILL))
	r.exits(p.Wait(), 128+int(syscall.SIGKILL))

	p.Configure("max_connections = 1", "superuser_reserved_connections = 5")
	p.Launch()
	r.exits(p.Wait(), 1, "superuser_reserved_connections")
	p.Configure("wal_level = minimal")
	p.Launch()
	r.exits(p.Wait(), 2, "wal_level = minimal")
}

func TestLongDatabasePassesFromASinkToRunAndBack(t *testing.T) {
	t.Parallel()
	r := runRig{quickSinkRig(t)}
	p := r.primary
	load := testbed.StartLoad(t, p.ConnInfo(), 2)
	load.WaitMore(20)
	r.sink.Stop()
	p.Stop() // so the log lacks the shutdown checkpoint

	metrics := testbed.Addr(t)
	r.under(p, syncOff, "--metrics", metrics).Start()
	load.WaitMore(20)
	r.wantNoSlot(p)
	r.turnsAway(p, 4, "needs no sink")
	awaitStatus(t, r.cluster.Store, "protected", "every commit of main waits for 2 of 3 nodes, unless it has synchronous_commit = off")
	r.exits(r.command("doctor", "-d", p.ConnInfo()).Run(t), 0, "under btrlog run")
	monitored(metrics).await(t, "/metrics", 200, `btrlog_sink_protected{log="main"} 1`)
	monitored(metrics).await(t, "/readyz", 200, "ok")
	load.Stop()
	p.Configure("synchronous_commit = off")
	awaitStatus(t, r.cluster.Store, "unprotected", "synchronous_commit is off")
	p.Configure("synchronous_commit = on", "min_wal_size = 2MB")
	p.Exec("select pg_create_physical_replication_slot('btrlog', true)")
	p.Stop()
	awaitStatus(t, r.cluster.Store, "stalled", "btrlog run")

	p.Release().MustRun(t)
	p.Start()
	for range 2 { // without the slot, this would remove WAL that the sink needs
		p.Exec("select pg_switch_wal()")
		p.Exec("checkpoint")
	}
	commit := r.hangingMark(p, "waited") // synchronous_standby_names counts again
	r.sink = r.startSink(p.ConnInfo())
	testbed.Must(t, <-commit)
	if runs := r.view().Runs; len(runs) != 1 {
		t.Fatalf("the log has the runs %v", runs)
	}
	p.Destroy()
	restored := r.restore()
	load.Verify(restored)
	r.wantMarks(restored, "waited")
}

func TestLongPromoteHandsTheLogToAStandbyUnderRunOnAllVersions(t *testing.T) {
	t.Parallel()
	r := startRunRig(t, testbed.PostgresOptions{})
	old := r.primary
	r.takeBackup()
	users := filepath.Join(t.TempDir(), "userlist.txt")
	testbed.Must(t, os.WriteFile(users, []byte(`"standby" "s3cret"`), 0o600))
	follower := followed{addr: testbed.Addr(t)}
	r.command("follow", "--listen", follower.addr, "--auth-file", users).Start(t).WaitOutput("following")
	heir := r.under(r.backup.Standby(follower.conninfo()), syncOff)
	heir.Start()
	load := testbed.StartLoad(t, testbed.ConnInfo(old, heir), 2)
	load.WaitMore(50)

	r.command("promote", "-d", heir.ConnInfo()).MustRun(t)
	r.exits(old.Wait(), 3, "fenced")
	load.WaitMore(50)
	r.wantNoSlot(heir)
	r.refuses(old, 3, "moved on to timeline 2")
	heir.Kill()
	heir.Start()
	load.WaitMore(50)
	load.Stop()
	load.Verify(heir)
	heir.Destroy()
	load.Verify(r.restore())
}
