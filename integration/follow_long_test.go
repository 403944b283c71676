//go:build long

package integration

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
	"github.com/btrlog/pgbtrlog/internal/lab/waltest"
	"github.com/btrlog/pgbtrlog/internal/pg/followernote"
)

func TestLongStandbyEqualsPrimaryThoughFollowerAndNodesAreKilled(t *testing.T) {
	t.Parallel()
	dir, received := t.TempDir(), testbed.Dir(t)
	s3 := testbed.StartS3(t)
	f := startFollowed(t, s3.URL, "--dir", dir, "--buffer", "1MiB", "--expire-after", "6s")
	backup := f.primary.Backup()
	f.receiveWAL("--slot", "files", "--create-slot").MustRun(t)
	f.receiveWAL("--slot", "files", "--create-slot", "--if-not-exists").MustRun(t)
	f.receiveWAL("--slot", "files", "-D", received, "--no-sync").Start(t)
	f.waitStreaming(2)

	// The standby starts far behind, where only the archive has its WAL.
	f.primary.Tool("pgbench", "-i", "-q").MustRun(t)
	waltest.WaitArchived(t, f.log)
	pgbench := f.primary.Tool("pgbench", "-n", "-c2", "-R300", "-T600").Start(t)
	standby := f.standby(backup)
	progress := func() {
		t.Helper()
		const history = "select count(*) from pgbench_history"
		standby.WaitFor("select ("+history+") > $1", testbed.Query[int](f.primary, history)+50)
	}
	progress()

	feeder := f.feeder()
	feeder.Kill()
	progress()
	feeder.Start()
	feeder = f.feeder()
	feeder.Pause()
	progress()
	feeder.Resume()

	s3.Kill()
	f.follower.WaitOutput("cannot write to the store")
	progress()
	s3.Start()

	f.follower.Kill()
	f.startFollower()
	progress()
	f.cluster.Kill()
	f.cluster.Start()
	progress()

	pgbench.Kill()
	f.primary.WaitFor("select not exists (select from pg_stat_activity where application_name = 'pgbench')")
	waitReplayed(f.primary, standby)
	for _, table := range []string{"accounts", "tellers", "branches", "history"} {
		digest := "select count(*) || ' ' || sum(hashtext(r::text)) from pgbench_" + table + " r"
		if got, want := testbed.Query[string](standby, digest), testbed.Query[string](f.primary, digest); got != want {
			t.Errorf("%s: the standby has %s, the primary %s", table, got, want)
		}
	}
	last := finishSegment(f.primary)
	wantSameFiles(t, received, filepath.Join(f.primary.Dir, "pg_wal"), last, 10)
	wantSameFiles(t, dir, filepath.Join(f.primary.Dir, "pg_wal"), last, 10)
	if r := f.follower.Stop(); r.Code != 0 || strings.Contains(r.Stderr, "s3cret") {
		t.Errorf("after SIGTERM: %+v", r)
	}
}

func TestLongReplicaQuerySurvivesVacuum(t *testing.T) {
	t.Parallel()
	f := startFollowed(t, "", "--expire-after", "6s")
	f.primary.Exec("create table doomed as select generate_series(1, 1000) id")
	standby := f.standby(f.primary.Backup(), "hot_standby_feedback = on", "max_standby_streaming_delay = 0")
	reader, ctx := standby.Connect(), testbed.Context(t)
	count := func() (n int, err error) { return n, reader.QueryRow(ctx, "select count(*) from doomed").Scan(&n) }
	_, err := reader.Exec(ctx, "begin isolation level repeatable read; select from doomed")
	testbed.Must(t, err)

	const held = "select xmin is not null from pg_replication_slots where slot_name = 'btrlog'"
	f.primary.WaitFor(held)
	f.primary.Exec("delete from doomed")
	f.primary.Exec("vacuum (truncate off) doomed")
	waitReplayed(f.primary, standby)
	if n, err := count(); n != 1000 || err != nil {
		t.Fatalf("the query sees %d rows: %v", n, err)
	}

	// Once the follower is gone its feedback expires, and the same VACUUM is the end of the query.
	f.follower.Kill()
	f.primary.WaitFor("select not (" + held + ")")
	f.primary.Exec("vacuum (truncate off) doomed")
	f.startFollower()
	waitReplayed(f.primary, standby)
	if _, err := count(); err == nil || !strings.Contains(standby.Output(), "conflict with recovery") {
		t.Fatalf("without feedback the query got %v", err)
	}
}

func TestLongStandbyVersionsFollowTwoFailovers(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	f := startFollowed(t, "", "--dir", dir)
	backup := f.primary.Backup()
	heirs := []*testbed.Postgres{f.standby(backup), f.standby(backup)}
	// The watcher asks for what newer clients can: a temporary slot, and the newest protocol.
	conninfo := f.conninfo() + " target_session_attrs=read-write"
	if f.primary.Major >= 18 {
		conninfo += " max_protocol_version=latest"
	}
	watcher := f.standby(backup, "wal_receiver_create_temp_slot = on", testbed.Setting("primary_conninfo", conninfo))
	const started = "select pg_postmaster_start_time()::text"
	since := testbed.Query[string](watcher, started)
	// pg_receivewal refuses a server newer than itself, so it takes part only where this version has its own.
	received := testbed.Dir(t)
	receiving := filepath.Dir(f.receiveWAL().Path) == filepath.Dir(f.primary.Tool("postgres").Path)
	if receiving {
		f.receiveWAL("-D", received, "--no-sync", "--no-loop").Start(t)
		f.waitStreaming(5)
	}

	everyone := testbed.ConnInfo(f.primary, heirs[0], heirs[1])
	load := testbed.StartLoad(t, everyone, 2)
	for _, heir := range heirs {
		load.WaitMore(50)
		finishSegment(f.primary)
		load.WaitMore(50)
		testbed.Kill(f.primary.Process, f.sink)
		f.btrlog("promote", "-d", heir.ConnInfo()).MustRun(t)
		load.Verify(heir)
		f.primary = heir
		f.startSink(heir)
	}
	load.WaitMore(50)
	load.Stop()
	waitReplayed(f.primary, watcher)
	load.Verify(watcher)
	watcher.WaitFor("select received_tli = 3 and slot_name like 'pg_walreceiver_%' from pg_stat_wal_receiver")
	if testbed.Query[string](watcher, started) != since {
		t.Error("the standby restarted")
	}

	// A standby from the first backup crosses both forks in the archive.
	late := f.standby(backup)
	waitReplayed(f.primary, late)
	load.Verify(late)

	if last := finishSegment(f.primary); receiving {
		wantSameFiles(t, received, filepath.Join(f.primary.Dir, "pg_wal"), last, 5)
		wantSameFiles(t, received, dir, last, 5)
	}
}

func (f *followed) receiveWAL(args ...string) testbed.Command {
	return f.primary.Tool("pg_receivewal", append([]string{"-d", f.conninfo()}, args...)...)
}

// waitStreaming waits for the follower's report, as btrlog status would read it, to list n clients.
func (f *followed) waitStreaming(n int) {
	f.follower.WaitUntil(fmt.Sprint(n, " streaming clients"), func() bool {
		followers, err := followernote.Followers(testbed.Context(f.t), f.log)
		return err == nil && len(followers) == 1 && len(followers[0].Clients) == n
	})
}

// wantSameFiles waits until both have the file last, and compares each finished file of dir with its namesake.
func wantSameFiles(t *testing.T, dir, reference, last string, atLeast int) {
	t.Helper()
	for _, path := range []string{filepath.Join(dir, last), filepath.Join(reference, last)} {
		testbed.Retry(t, "a finished segment", func() error { _, err := os.Stat(path); return err })
	}
	paths, _ := filepath.Glob(filepath.Join(dir, "0*"))
	paths = slices.DeleteFunc(paths, func(p string) bool { return strings.HasSuffix(p, ".partial") })
	for _, path := range paths {
		got, err := os.ReadFile(path)
		testbed.Must(t, err)
		want, err := os.ReadFile(filepath.Join(reference, filepath.Base(path)))
		testbed.Must(t, err)
		if !bytes.Equal(got, want) {
			t.Errorf("%s differs from the one in %s", path, reference)
		}
	}
	if len(paths) < atLeast {
		t.Errorf("only %v were compared", paths)
	}
}

func finishSegment(p *testbed.Postgres) string {
	p.Exec("insert into t default values")
	return testbed.Query[string](p, "select pg_walfile_name(pg_switch_wal())")
}

func TestLongSlotSurvivesFollowerAndHoldsBackTrim(t *testing.T) {
	t.Parallel()
	f := startFollowed(t, "")
	f.receiveWAL("--slot", "r1", "--create-slot").MustRun(t)
	standby := f.standby(f.primary.Backup(), "primary_slot_name = r1")
	testbed.Eventually(t, "the slot to hold WAL", func() bool {
		slot, err := followernote.ReadSlot(testbed.Context(t), f.log, "r1")
		return err == nil && slot.Pos != 0
	})
	trimAfterAbsence := func(flags ...string) string {
		standby.Stop()
		f.follower.Kill()
		end := addRows(f.primary, 4)
		out := f.btrlog("trim", append([]string{"--before", end.String()}, flags...)...).MustRun(t)
		f.startFollower()
		standby.Start()
		return out
	}
	if out := trimAfterAbsence(); !strings.Contains(out, "r1") {
		t.Errorf("trim does not name the slot: %s", out)
	}
	waitReplayed(f.primary, standby)
	trimAfterAbsence("--force")
	standby.WaitOutput("has already been removed")
	standby.Kill()
	f.receiveWAL("--slot", "r1", "--drop-slot").MustRun(t)
}

func TestLongTwentyClientsShareOneSubscriptionAndTheReadKey(t *testing.T) {
	t.Parallel()
	f := startFollowed(t, "")
	f.follower.Kill()
	// The sink and the nodes have read their keys already. The follower must do without them.
	hidden := 0
	testbed.Must(t, filepath.WalkDir(strings.TrimPrefix(f.cluster.Store, "file://"), func(path string, _ os.DirEntry, err error) error {
		if name := filepath.Base(path); err == nil && (strings.HasPrefix(name, "write-") || name == "node.key") {
			hidden++
			return os.Remove(path)
		}
		return nil
	}))
	if _, err := f.cluster.Client(nil).Nodes(testbed.Context(t)); hidden != 2 || err == nil {
		t.Fatalf("hid %d keys, and then: %v", hidden, err)
	}
	f.startFollower()

	var dirs []string
	for range 20 {
		dirs = append(dirs, testbed.Dir(t))
		f.receiveWAL("-D", dirs[len(dirs)-1], "--no-sync", "--no-loop").Start(t)
	}
	f.waitStreaming(20)
	last := finishSegment(f.primary)
	for _, dir := range dirs {
		wantSameFiles(t, dir, filepath.Join(f.primary.Dir, "pg_wal"), last, 1)
	}
	f.primary.WaitFor("select count(*) = 1 from pg_stat_replication")
	f.feeder()
}

func TestLongFollowRefusals(t *testing.T) {
	t.Parallel()
	f := startFollowed(t, "")
	for want, c := range map[string]testbed.Command{
		"password authentication failed": f.primary.Tool("pg_receivewal", "-d", f.conninfo()+" password=wrong", "-D", testbed.Dir(t), "--no-loop"),
		"Take the base backup from":      f.primary.Tool("pg_basebackup", "-d", f.conninfo(), "-D", testbed.Dir(t)),
		"only physical replication":      f.primary.Tool("psql", "-X", "-d", f.conninfo(), "-c", "select 1"),
		"needs --auth-file":              f.btrlog("follow", "--listen", testbed.Addr(t)),
		"give --listen":                  f.btrlog("follow"),
		"address already in use":         f.btrlog("follow", "--listen", f.addr, "--trust"),
		"mian":                           f.btrlog("follow", "--log", "mian", "--listen", testbed.Addr(t), "--trust"),
	} {
		if r := c.Run(t); r.Code == 0 || !strings.Contains(r.Stderr, want) {
			t.Errorf("%v: got %+v, want %q", c.Args, r, want)
		}
	}
	standby := f.primary.Backup().Standby(f.conninfo() + " password=wrong")
	standby.Start()
	standby.WaitOutput(`password authentication failed for user "standby"`)

	// A deleted log ends the follower, which could otherwise pass for a healthy, idle one.
	f.sink.Kill()
	testbed.Must(t, f.log.Delete(testbed.Context(t)))
	if r := f.follower.Wait(); r.Code == 0 || !strings.Contains(r.Stderr, "deleted") {
		t.Errorf("after the log was deleted: %+v", r)
	}
}
