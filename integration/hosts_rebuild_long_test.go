//go:build long

package integration

import (
	"errors"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
	"github.com/btrlog/pgbtrlog/internal/pg/hostnote"
)

// A table that is made without a quorum leaves a file, whose number the successor gives to another table.
func TestLongHostsStopAndRepairAPrimaryThatReachesNothing(t *testing.T) {
	t.Parallel()
	s3 := testbed.StartS3(t)
	r := startHostsOn(t, testbed.ClusterOptions{Store: s3.URL}, 2, testbed.PostgresOptions{})
	load := r.load()
	// The shutdown gives back the numbers that the standby's control file has as reserved, and the heir's next checkpoint is far off.
	r.hosts[0].Exec("create table reserved as select 1")
	r.hosts[0].Exec("checkpoint")
	r.hosts[1].WaitFor("select pg_last_wal_replay_lsn() >= $1::text::pg_lsn", testbed.Query[string](r.hosts[0].Postgres, "select pg_current_wal_lsn()::text"))
	r.hosts[1].Exec("checkpoint")
	r.hosts[1].Configure("work_mem = 7MB")
	load.WaitMore(200)
	r.command("switchover").MustRun(t)
	standby, old := r.hosts[0], r.hosts[1]
	r.await(standby, hostnote.Standby)
	load.WaitMore(20)
	conn, pid := old.Connect(), old.Postmaster()
	scan[int](t, conn, "select count(*) from marks")

	s3.Pause()
	r.cluster.Kill()
	cut := time.Now()
	_, err := conn.Exec(testbed.Context(t), "create table stray as select generate_series(1, 5000) as n")
	if err == nil {
		t.Fatal("a commit returned without a quorum")
	}
	testbed.Eventually(t, "the server to be gone", func() bool { return isGone(pid) })
	t.Logf("the server was gone after %v", time.Since(cut))
	s3.Resume()
	if status, _ := old.ask(http.MethodGet, "/primary"); status != http.StatusServiceUnavailable || r.catalog().Failover.Claims != 0 {
		t.Fatalf("without nodes, /primary answers with %d, and the hosts have agreed on %+v", status, r.catalog().Failover)
	}

	old.Kill()
	r.cluster.Start()
	r.await(standby, hostnote.Primary)
	standby.Exec("create table other as select 1 as n")
	if path := testbed.Query[string](standby.Postgres, "select pg_relation_filepath('other')"); !fileExists(filepath.Join(old.Dir, path)) {
		t.Fatalf("the old primary has no %s, so the test would show nothing", path)
	}
	old.Launch()
	r.converge(load, standby)
	old.WaitOutput("will be repaired from a base backup")
	if got := testbed.Query[string](old.Postgres, "show work_mem"); got != "7MB" {
		t.Errorf("the repair has changed the host's work_mem to %s", got)
	}
	path := testbed.Query[string](old.Postgres, "select pg_relation_filepath('other')")
	if size := len(readFile(t, filepath.Join(old.Dir, path))); size > 8192 || testbed.Query[int](old.Postgres, "select count(*) from other") != 1 {
		t.Errorf("the successor's table has pages of the stray one: %d bytes", size)
	}
}

func fileExists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

func TestLongHostsCreateOneDatabaseAndRebuildIt(t *testing.T) {
	t.Parallel()
	r := &hostsRig{sinkRig: &sinkRig{t: t, cluster: testbed.StartCluster(t, testbed.ClusterOptions{})}}
	template, sockets := testbed.NewPostgres(t, testbed.PostgresOptions{}), testbed.Dir(t)
	launch := func(p *testbed.Postgres, flags ...string) *testHost {
		h := &testHost{Postgres: p, name: "db1", routes: testbed.Addr(t)}
		c := h.Tool("postgres")
		c.Args = append([]string{"run", "--failover", "--store", r.cluster.Store, "--log=main", "--bindir", filepath.Dir(c.Path), "-D", h.Dir, "--name", h.name, "--metrics", h.routes}, flags...)
		c.Path, c.Args = testbed.Binary(t), append(c.Args, "--", "-p", strconv.Itoa(h.Port), "-k", sockets, "-h", "", "-c", "dynamic_shared_memory_type=mmap")
		c.Env = append(c.Env, "PGUSER=")
		h.Process, r.hosts = c.Start(t), append(r.hosts, h)
		t.Cleanup(h.Kill)
		return h
	}
	psql := func(h *testHost, sql string) testbed.Result {
		c := h.Tool("psql", "-XAt", "-h", sockets, "-d", "postgres", "-c", sql)
		c.Env = append(c.Env, "PGUSER=")
		return c.Run(t)
	}
	h := launch(template.Blank(), "--create")
	h.WaitUntil("initdb to be under way", func() bool { return fileExists(filepath.Join(h.Dir, "pgsql_tmp_btrlog_new", "base")) })
	h.Kill()
	for range 2 {
		h = launch(h.Postgres, "--create", "--backup-max-rate=32KiB")
		r.awaitProblem(h, "first base backup")
		if status, _ := h.ask(http.MethodGet, "/primary"); status != http.StatusServiceUnavailable || psql(h, "select").Code == 0 {
			t.Fatalf("without a backup, it takes clients, or /primary answers with %d", status)
		}
		h.Kill()
	}

	t.Log("the first commit comes back, though the disk is lost right after it")
	h = launch(h.Postgres)
	r.await(h, hostnote.Primary)
	r.exits(psql(h, "create table marks as select 'kept' as name"), 0)
	h.Destroy()
	alone := launch(template.Blank())
	r.await(alone, hostnote.Primary)
	if got := psql(alone, "select name from marks"); got.Stdout != "kept\n" {
		t.Errorf("the host that was built from the store has %+v", got)
	}
}

func TestLongHostsRejoinThoughTheyAreKilledAtIt(t *testing.T) {
	t.Parallel()
	r := startHosts(t, 2, testbed.PostgresOptions{}, syncOff)
	load, old, primary := r.load(), r.hosts[0], r.hosts[1]
	// interrupt kills the host ever later after it has come to a point, until it has once got past another.
	interrupt := func(begun, done func() bool) {
		for delay := time.Duration(0); ; delay = 3*delay + 5*time.Millisecond {
			old.Launch()
			for deadline := time.Now().Add(testbed.Patience); !begun() && !done(); time.Sleep(time.Millisecond) {
				if old.Exited() || time.Now().After(deadline) {
					t.Fatal("the host does not begin")
				}
			}
			time.Sleep(delay)
			if old.Kill(); done() {
				t.Logf("it got through within %v", delay)
				return
			}
		}
	}
	says := func(text string) func() bool { return func() bool { return strings.Contains(old.Output(), text) } }
	old.Kill()
	r.await(primary, hostnote.Primary)
	interrupt(says("will demote"), says("entering standby mode"))
	old.Launch()
	r.converge(load, primary)
	old.WaitFor("select not exists (select from pg_ls_dir('.') name where name = 'backup_label.old')")

	old.Destroy()
	load = r.load()
	interrupt(func() bool { return fileExists(filepath.Join(old.Dir, "base")) }, says("entering standby mode"))
	old.Launch()
	r.converge(load, primary)
}

func TestLongHostsRejoinAfterAPowerCut(t *testing.T) {
	t.Parallel()
	disk := needDisk(t)
	r := startHosts(t, 1, testbed.PostgresOptions{Settings: []string{"shared_buffers = 1MB"}}, syncOff)
	p := r.primary.Blank()
	p.Dir = filepath.Join(disk.Dir, "data")
	other, h := r.hosts[0], r.add(p)
	load := r.load()
	for range 2 {
		r.await(h, hostnote.Standby)
		testbed.Eventually(t, "a switchover", func() bool { return r.command("switchover", "--to", h.name).Run(t).Code == 0 })
		r.await(other, hostnote.Standby)
		// Pages that do not fit into the buffers reach the disk, and the WAL behind them does not.
		h.Exec("insert into marks select repeat('x', 500) from generate_series(1, 4000)")
		load.WaitMore(20)
		h.Pause()
		table, err := os.Open(filepath.Join(h.Dir, testbed.Query[string](other.Postgres, "select pg_relation_filepath('marks')")))
		testbed.Must(t, err)
		testbed.Must(t, errors.Join(table.Sync(), table.Close()))
		disk.CutPower(h.Kill)
		r.await(other, hostnote.Primary)
		h.Launch()
		h.WaitOutput("fetching WAL that pg_wal lacks")
	}
	r.converge(load, other)
	h.WaitFor("select count(*) = 8000 from marks")
}

func TestLongHostsKeepAPrimaryThatIsAheadOfASalvage(t *testing.T) {
	t.Parallel()
	r := startHostsOn(t, testbed.ClusterOptions{NodeArgs: []string{"--flush-age", "1h"}}, 2, testbed.PostgresOptions{}, syncOff)
	old, standby, nodes := r.hosts[0], r.hosts[1], r.cluster.Nodes
	r.mark(old.Postgres, "kept")
	standby.WaitFor("select count(*) = 1 from marks")
	standby.Kill()
	conn := old.Connect()
	nodes[2].Kill()
	scan[string](t, conn, "insert into marks values ('lost') returning name")
	testbed.Kill(old.Process, nodes[0].Process, nodes[1].Process)
	nodes[0].Wipe()
	nodes[1].Wipe()
	r.cluster.Start()
	testbed.Btrlog(t, "log", "salvage", "--store", r.cluster.Store, "--log", "main", "--accept-loss").MustRun(t)
	// Its pages could be ahead of both the log and a pg_wal that was never synced, so it does not go on as the primary either.
	old.Launch()
	r.exits(old.Wait(), 4, "ran without local syncs", "that the log lacks")
	standby.Launch()
	r.await(standby, hostnote.Primary)
	r.wantMarks(standby.Postgres, "kept")
	old.Launch()
	r.exits(old.Wait(), 4, "that the log lacks")
	old.Release("--force").MustRun(t)
	old.Start()
	r.wantMarks(old.Postgres, "kept lost")
}
