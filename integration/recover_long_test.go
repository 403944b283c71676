//go:build long

package integration

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
	"github.com/btrlog/pgbtrlog/internal/lab/waltest"
	"github.com/btrlog/pgbtrlog/internal/pg/backupnote"
	"github.com/btrlog/pgbtrlog/internal/pg/pglog"
)

// wantClone checks the commits of a copy, and returns what clone said.
func (r recoverRig) wantClone(marks string, flags ...string) string {
	r.t.Helper()
	p := r.primary.Blank()
	said := r.into(p, "clone", flags...).MustRun(r.t)
	p.Start()
	r.wantMarks(p, marks)
	p.Destroy()
	return said
}

func (r recoverRig) wantText(said string, texts ...string) {
	r.t.Helper()
	r.exits(testbed.Result{Stdout: said}, 0, texts...)
}

// now is the primary's time, as psql shows it in a zone that is not this machine's.
func (r recoverRig) now() string {
	return testbed.Query[string](r.primary, "select (clock_timestamp() at time zone 'Asia/Kolkata') || '+05:30'")
}

func TestLongRecoverToEachKindOfTargetOnAllVersions(t *testing.T) {
	t.Parallel()
	r := newRecoverRig(t, testbed.ClusterOptions{}, testbed.PostgresOptions{})
	r.primary.Exec("create database doomed")
	older := r.store()
	r.mark(r.primary, "a")
	afterA := r.now()
	r.primary.Exec("drop database doomed") // which removes the files before it commits
	r.mark(r.primary, "b")
	r.primary.Exec("select pg_create_restore_point('before ''c''')")
	xid := testbed.Query[string](r.primary, "insert into marks values ('c') returning pg_current_xact_id()::text")
	newer := r.store()
	r.mark(r.primary, "d")
	afterD := r.flushed(r.primary)
	r.mark(r.primary, "e")
	afterE := r.now()
	r.tearRecord(r.primary, 3<<20)
	r.awaitCaughtUp(r.primary)
	r.destroy()

	// The machine that took the backups had a slow clock, which must not make the newer one seem early enough.
	testbed.Must(t, backupnote.Update(t.Context(), r.log, func(c *backupnote.Catalog) error {
		for i := range c.Backups {
			c.Backups[i].Finished = c.Backups[i].Finished.Add(-time.Hour)
		}
		return nil
	}))
	r.exits(r.into(r.primary.Blank(), "clone", "--to-time", "30 minutes ago").Run(t), 4, "before the oldest backup")
	early := r.made("clone", "--to-time", afterA)
	r.wantMarks(early, "a")
	early.Tool("psql", "-d", "doomed", "-c", "create table still_there ()").MustRun(t)
	early.Destroy()
	r.wantText(r.wantClone("a b", "--to-name", "before 'c'"), older)
	r.wantClone("a b", "--before-xid", xid)
	r.wantText(r.wantClone("a b c d", "--to-lsn", afterD.String()), newer)
	r.wantOpen()

	// The log ends inside a record. A time after the last commit gives nothing up, so it needs no flag.
	whole := r.primary.Blank()
	r.exits(r.into(whole, "recover", "--to-time", afterE).Run(t), 0, "the end of the log", newer)
	whole.Start()
	r.succeed(whole, "f")
	r.wantMarks(whole, "a b c d e f")
	r.destroy()

	r.succeed(r.made("recover", "--to-xid", xid, "--allow-rewind"), "x")
	// The newest backup is now on an abandoned branch, which can still be asked for.
	r.wantText(r.wantClone("a b c x"), older)
	r.exits(r.into(r.primary.Blank(), "clone", "--backup", newer).Run(t), 4, "does not descend")
	r.destroy()
	back := r.primary.Blank()
	r.exits(r.into(back, "recover", "--timeline", "2").Run(t), 4, "give up 1 commit")
	r.exits(r.into(back, "recover", "--timeline", "2", "--allow-rewind").Run(t), 0, newer, "on timeline 4")
	back.Start()
	r.succeed(back, "g")
	r.wantClone("a b c d e f g")
}

func TestLongRecoverAroundDamage(t *testing.T) {
	t.Parallel()
	r := newRecoverRig(t, testbed.ClusterOptions{NodeArgs: []string{"--flush-age", "300ms"}}, testbed.PostgresOptions{})
	dir := strings.TrimPrefix(r.cluster.Store, "file://")
	corrupt := func(backup string) {
		packs, _ := filepath.Glob(filepath.Join(dir, "logs/main/backups/*", backup+"-*.pack"))
		for _, pack := range packs {
			testbed.Must(t, waltest.Corrupt(pack))
		}
	}
	older := r.store()
	r.primary.Exec("create table bulk as select n, md5(n::text) from generate_series(1, 20000) n")
	newer := r.store()
	r.mark(r.primary, "a")
	corrupt(newer)
	r.wantText(r.wantClone("a"), "Going back to backup "+older, "block ", newer)
	r.exits(r.into(r.primary.Blank(), "rehearse").Run(t), 1, "a newer one is unusable", newer)
	r.wantText(r.command("status").Run(t).Stdout, "FAILED")

	waltest.WaitArchived(t, r.log)
	r.primary.Exec("select pg_switch_wal()")
	r.mark(r.primary, "b")
	harmed := r.flushed(r.primary) - 1
	waltest.WaitArchived(t, r.log)
	r.primary.Exec("select pg_switch_wal()")
	r.mark(r.primary, "c")
	r.primary.Stop()
	r.sink.Stop()
	waltest.WaitArchived(t, r.log)
	// Empty nodes, since a node that still has a record makes up for the archive.
	for _, node := range r.cluster.Nodes {
		node.Wipe()
	}
	r.cluster.Start()
	waltest.Harm(t, r.log, dir, pglog.Point{Timeline: 1, Pos: harmed}, os.Remove)

	p := r.primary.Blank()
	failed := r.into(p, "recover").Run(t)
	r.exits(failed, 1, "is missing", "--to-lsn")
	r.cannotStart(p)
	_, advice, _ := strings.Cut(failed.Stderr, "--to-lsn ")
	stop := strings.TrimRight(strings.Fields(advice)[0], ".")
	r.exits(r.into(p, "recover", "--to-lsn", stop).Run(t), 4, "--allow-rewind")
	r.into(p, "recover", "--to-lsn", stop, "--allow-rewind").MustRun(t)
	p.Start()
	r.succeed(p, "x")
	r.wantMarks(p, "a x")

	corrupt(older)
	none := p.Blank()
	r.exits(r.into(none, "clone").Run(t), 1, "block ", older)
	r.cannotStart(none)
}

func TestLongRehearsalFindsWhatAmcheckDoesOnAllVersions(t *testing.T) {
	t.Parallel()
	r := newRecoverRig(t, testbed.ClusterOptions{}, testbed.PostgresOptions{})
	r.primary.Exec("create table keyed (n int primary key); insert into keyed values (1)")
	// A sound index whose function works only on the owner's search path.
	r.primary.Exec(`create function one() returns int immutable language sql as 'select 1';
		create function more(int) returns int immutable language plpgsql set search_path = public as 'begin return $1 + one(); end';
		create index on keyed (more(n))`)
	r.store()
	p := r.primary.Blank()
	scratch := filepath.Join(filepath.Dir(p.Dir), strings.Repeat("longer than the path of a socket ", 4))
	testbed.Must(t, os.Mkdir(scratch, 0o700))
	testbed.Must(t, testbed.GiveToPostgres(scratch))
	r.exits(r.into(p, "rehearse", "--dir", scratch).Run(t), 0, "Passed")
	r.wantText(r.command("status").Run(t).Stdout, "passed at")

	r.primary.Exec(`update pg_index set indisready = false where indexrelid = 'keyed_pkey'::regclass`)
	r.primary.Exec("insert into keyed values (2)")
	r.primary.Exec(`update pg_index set indisready = true where indexrelid = 'keyed_pkey'::regclass`)
	r.exits(r.into(p, "rehearse", "--dir", scratch).Run(t), 1, "index public.keyed_pkey in database postgres", "lacks matching index tuple")
	r.wantText(r.command("status").Run(t).Stdout, "FAILED", "keyed_pkey")
	if left, err := os.ReadDir(scratch); err != nil || len(left) > 0 {
		t.Fatalf("the rehearsals left %v: %v", left, err)
	}
	r.wantOpen()
}

func TestLongRecoverBetweenSinkAndRunOnAllVersions(t *testing.T) {
	t.Parallel()
	r := newRecoverRig(t, testbed.ClusterOptions{}, testbed.PostgresOptions{})
	run := runRig(r)
	r.store()
	r.mark(r.primary, "sink")
	r.destroy()

	r.primary = r.primary.Blank()
	r.into(r.primary, "recover").MustRun(t)
	run.under(r.primary, syncOff).Start()
	r.mark(r.primary, "run")
	r.wantNoSlot(r.primary)
	r.primary.Exec("alter system reset synchronous_standby_names")
	r.store() // with the guard in it
	r.wantClone("sink run")

	// The primary still runs, and is fenced.
	next := r.primary.Blank()
	r.exits(r.into(next, "recover").Run(t), 0, "Start it with: btrlog run")
	r.exits(r.primary.Wait(), 3)
	next.Launch()
	r.exits(next.Wait(), 1, "must be started with: btrlog run")
	run.under(next).Start()
	r.mark(next, "again")
	next.Stop()
	next.Release().MustRun(t)
	next.Start()
	r.sink = r.startSink(next.ConnInfo())
	next.RequireSync("btrlog")
	r.mark(next, "released")
	awaitStatus(t, r.cluster.Store, "protected")
	r.primary = next
	r.destroy()

	// The backup has the guard and waits for no sink, but the last primary was the other way round.
	r.succeed(r.made("recover"), "last")
	r.wantMarks(r.primary, "sink run again released last")
}

func TestLongRecoverWithDebiansLayoutAndARepair(t *testing.T) {
	t.Parallel()
	r := recoverRig{&sinkRig{t: t, cluster: testbed.StartCluster(t, testbed.ClusterOptions{}), primary: testbed.NewPostgres(t, testbed.PostgresOptions{})}}
	root, dataDir, space := testbed.Dir(t), r.primary.Dir, testbed.Dir(t)
	config := filepath.Join(root, fmt.Sprint(r.primary.Major), "main")
	testbed.Must(t, os.MkdirAll(config, 0o755))
	for _, name := range []string{"postgresql.conf", "pg_hba.conf", "pg_ident.conf"} {
		testbed.Must(t, os.Rename(filepath.Join(dataDir, name), filepath.Join(config, name)))
	}
	// The primary gets more than its configuration says, and after the backup.
	r.primary.Configure("autovacuum = off")
	r.primary.Dir = config
	r.primary.WriteFile("postgresql.conf", testbed.Setting("data_directory", dataDir)+"\n")
	r.primary.Start()
	r.primary.Dir = dataDir
	r.attach()
	r.primary.Exec(fmt.Sprintf("create tablespace far location '%s'", space))
	r.primary.Exec("create table far tablespace far as select 1 n")
	r.store()
	r.primary.Exec("alter system set max_prepared_transactions = 3")
	r.primary.Stop()
	start := func(p *testbed.Postgres) {
		p.Dir = config
		p.Start()
		p.Dir = dataDir
	}
	start(r.primary)
	r.primary.Exec("begin; insert into marks values ('prepared'); prepare transaction 'p'")
	r.mark(r.primary, "a")

	// Away from the configuration, a copy gets a plain one.
	elsewhere := r.primary.Blank()
	r.exits(r.into(elsewhere, "clone").Run(t), 0, "The backup lacks", "max_prepared_transactions=3")
	elsewhere.Launch()
	elsewhere.WaitOutput("ready to accept connections")
	elsewhere.Destroy()

	r.sink.Kill()
	r.hangingMark(r.primary, "unacknowledged")
	r.primary.Kill()
	repair := func(flags ...string) testbed.Result {
		c := r.into(r.primary, "recover", flags...)
		c.Env = append(c.Env, "PG_CLUSTER_CONF_ROOT="+root)
		return c.Run(t)
	}
	r.exits(r.into(elsewhere, "recover").Run(t), 4, "holds the files of another data directory")
	r.exits(repair(), 4, "holds this database already", "--repair")
	r.exits(repair("--repair"), 4, "commits after", "--allow-rewind")
	r.wantOpen()
	r.exits(repair("--repair", "--allow-rewind", "--tablespace", space+"="+dataDir+"/far"), 2, "nothing was fenced", "outside the data directory")
	repaired := repair("--repair", "--allow-rewind")
	r.exits(repaired, 0, "the configuration in "+config, "start -D "+config, "The backup has replaced postgresql.auto.conf")
	if strings.Contains(repaired.Stdout, "kept 0 MiB") {
		t.Fatalf("the repair kept nothing: %s", repaired.Stdout)
	}
	start(r.primary)
	r.succeed(r.primary, "b")
	r.primary.Exec("commit prepared 'p'")
	r.wantMarks(r.primary, "prepared a b")
	r.destroy()

	moved, walVolume := testbed.Dir(t), testbed.Dir(t)
	testbed.Must(t, errors.Join(os.Mkdir(dataDir, 0o700), testbed.GiveToPostgres(dataDir), os.Symlink(walVolume, filepath.Join(dataDir, "pg_wal"))))
	r.into(r.primary, "recover", "-D", config, "--tablespace", space+"="+moved).MustRun(t)
	start(r.primary)
	r.succeed(r.primary, "c")
	readFile(t, filepath.Join(walVolume, "00000003.history"))
	r.primary.WaitFor("select pg_tablespace_location(oid) = $1 and (select n from far) = 1 from pg_tablespace where spcname = 'far'", moved)
}

func TestLongCloneMakesAStandbyWithAReadersCredentialsOnAllVersions(t *testing.T) {
	t.Parallel()
	s3 := testbed.StartS3(t)
	r := newRecoverRig(t, testbed.ClusterOptions{Store: s3.URL}, testbed.PostgresOptions{})
	reader, standby, old := newRole(t, s3, "reader"), r.primary.Blank(), r.primary
	r.store()
	standby.Btrlog("clone", reader.url, "main", "--standby").MustRun(t)
	standby.Start()
	r.mark(r.primary, "a")
	standby.WaitFor("select count(*) = 1 from marks")

	// A backup of the standby, with its signal file and its settings, makes a primary all the same.
	r.primary = standby
	ofStandby := r.store()
	r.sink.Kill()
	r.hangingMark(old, "unacknowledged")
	old.Kill()
	successor := old.Blank()
	r.exits(r.into(successor, "recover", "--backup", ofStandby).Run(t), 0)
	successor.Start()
	r.succeed(successor, "b")
	standby.WaitFor("select count(*) = 2 from marks")

	r.exits(r.into(old, "clone", "--standby", "--repair").Run(t), 4, "--allow-rewind")
	r.into(old, "clone", "--standby", "--repair", "--allow-rewind").MustRun(t)
	old.Start()
	r.command("promote", "-d", old.ConnInfo()).MustRun(t)
	r.succeed(old, "c")
	r.wantMarks(old, "a b c")
}

func TestLongRecoverBesideALivePrimaryAndExpiry(t *testing.T) {
	t.Parallel()
	s3 := testbed.StartS3(t)
	r := newRecoverRig(t, testbed.ClusterOptions{Store: s3.URL}, testbed.PostgresOptions{Settings: []string{"max_slot_wal_keep_size = 2MB"}})
	r.store()
	r.mark(r.primary, "a")
	r.sink.Stop()
	r.primary.Exec("set synchronous_commit = local; select pg_logical_emit_message(true, 'bulk', repeat('x', 6000000)); checkpoint; checkpoint")
	r.primary.WaitFor("select wal_status = 'lost' from pg_replication_slots")
	r.sink = r.startSink(r.primary.ConnInfo(), "--allow-gap")
	r.mark(r.primary, "b")
	p := r.primary.Blank()
	r.exits(r.into(p, "recover").Run(t), 4, "nothing was fenced", "breaks off", "--to-lsn")
	r.exits(r.into(p, "recover", "--to-time", "now").Run(t), 4, "breaks off")
	held := r.store()

	// Between the plan and the fence, recover writes its hold. The primary commits meanwhile.
	planned, committed := make(chan struct{}), make(chan struct{})
	var first sync.Once
	store := s3.Proxy(func(w http.ResponseWriter, request *http.Request, next http.Handler) {
		if request.Method == http.MethodPut {
			first.Do(func() { close(planned) })
			select {
			case <-committed:
			case <-t.Context().Done():
			}
		}
		next.ServeHTTP(w, request)
	})
	goOn := filepath.Join(testbed.Dir(t), "go-on")
	run, halted := r.steered(p, fmt.Sprintf(`-c "recovery_end_command=($halt) & until [ -e %s ]; do sleep 0.1; done; kill \$!"`, goOn), "--store", store)
	run.WaitUntil("the plan", func() bool {
		select {
		case <-planned:
			return true
		default:
			return false
		}
	})
	r.mark(r.primary, "late")
	close(committed)
	run.WaitUntil("the promotion", halted)

	// The old primary gets the log back while the successor is being made.
	r.exits(r.sink.Wait(), 3)
	r.command("fence", "--lift").MustRun(t)
	r.sink = r.startSink(r.primary.ConnInfo())
	r.mark(r.primary, "lifted")
	r.store()
	r.command("expire", "--keep-backups", "1").MustRun(t)
	r.wantText(r.command("backups").MustRun(t), held)
	testbed.Must(t, os.WriteFile(goOn, nil, 0o644))
	r.exits(run.Wait(), 4, "The log had grown", "its fence was lifted")
	r.cannotStart(p)

	load := testbed.StartLoad(t, r.primary.ConnInfo(), 2)
	load.WaitMore(50)
	r.wantText(onTerminal(t, r.into(p, "recover", "--repair")), "restoring")
	r.destroy()
	load.Stop()
	p.Start()
	load.Verify(p)
	r.wantMarks(p, "a b late lifted")
}

func (r recoverRig) wantOpen() {
	r.t.Helper()
	catalog, err := pglog.ReadCatalog(r.t.Context(), r.log)
	if testbed.Must(r.t, err); catalog.Ended >= catalog.Newest() {
		r.t.Fatalf("timeline %d was fenced", catalog.Ended)
	}
}

func TestLongRecoverRefusesBeforeItFences(t *testing.T) {
	t.Parallel()
	r := newRecoverRig(t, testbed.ClusterOptions{}, testbed.PostgresOptions{})
	p := r.primary.Blank()
	r.exits(r.into(p, "recover").Run(t), 4, "nothing was fenced", "no base backup")
	r.store()
	r.mark(r.primary, "first")
	other := testbed.NewPostgres(t, testbed.PostgresOptions{Fresh: true})
	occupied := testbed.Dir(t)
	testbed.Must(t, os.WriteFile(filepath.Join(occupied, "thesis.tex"), nil, 0o644))
	for _, c := range []struct {
		code  int
		text  string
		flags []string
	}{
		{0, "dry run", []string{"--dry-run"}},
		{4, "a server is running", []string{"-D", r.primary.Dir, "--repair"}},
		{4, "another database", []string{"-D", other.Dir, "--repair"}},
		{4, "thesis.tex", []string{"-D", occupied, "--repair"}},
		{2, "cannot write to /", []string{"-D", "/btrlog-no-such/data"}},
		{2, "found no postgres", []string{"--bindir", occupied}},
		{2, "no time zone", []string{"--to-time", "2026-03-14 09:26"}},
		{2, "not a time", []string{"--to-time", ""}},
		{4, "before the oldest backup", []string{"--to-time", "2 days ago"}},
		{4, "before the end of the oldest backup", []string{"--to-lsn", "0/1000"}},
		{4, "after the log's end", []string{"--to-lsn", "F/0"}},
		{4, `no restore point "typo"`, []string{"--to-name", "typo"}},
		{4, "no commit of transaction 999999", []string{"--to-xid", "999999"}},
		{2, "no timeline 7", []string{"--timeline", "7"}},
		{2, `no backup "monday"`, []string{"--backup", "monday"}},
		{2, "no tablespace", []string{"--tablespace", "/a=/b"}},
		{2, "shared_bufers", []string{"--set", "shared_bufers=1GB"}},
		{2, "NAME=VALUE", []string{"--set", "port=1\nfsync=off"}},
	} {
		r.exits(r.into(p, "recover", c.flags...).Run(t), c.code, c.text)
	}
	leftOver := r.into(p, "recover", "--to-lsn", r.flushed(r.primary).String())
	leftOver.Env = append(leftOver.Env, "BTRLOG_ALLOW_REWIND=true")
	r.mark(r.primary, "second")
	r.exits(leftOver.Run(t), 4, "give up 1 commit")
	r.wantOpen()
	if _, err := os.Stat(p.Dir); err == nil {
		t.Fatal("a directory was made")
	}
}

func TestLongCloneCannotTouchProductionOnAllVersions(t *testing.T) {
	t.Parallel()
	s3, archive := testbed.StartS3(t), testbed.Dir(t)
	r := newRecoverRig(t, testbed.ClusterOptions{Store: s3.URL}, testbed.PostgresOptions{Settings: []string{
		"archive_mode = on", testbed.Setting("archive_command", "touch "+archive+"/%f"),
	}})
	publisher := testbed.StartPostgres(t, testbed.PostgresOptions{Settings: []string{"wal_level = logical", "log_connections = on"}})
	publisher.Exec("create table published (n int); create publication everything for all tables")
	r.primary.Exec("create table published (n int)")
	r.primary.Exec(fmt.Sprintf("create subscription feed connection '%s' publication everything with (copy_data = false)", publisher.ConnInfo()))
	newTablespace := func(name string) string {
		dir := testbed.Dir(t)
		r.primary.Exec(fmt.Sprintf("create tablespace %s location '%s'", name, dir))
		r.primary.Exec(fmt.Sprintf("create table %[1]s tablespace %[1]s as select 1 n", name))
		return dir
	}
	before := newTablespace("before_backup")
	r.primary.WriteFile("postgresql.conf", string(readFile(t, filepath.Join(r.primary.Dir, "postgresql.conf")))+testbed.Setting("data_directory", r.primary.Dir)+"\n")
	r.store()
	after := newTablespace("after_backup")
	r.mark(r.primary, "first")
	r.primary.Stop()
	// The copy is made from a snapshot, whose pg_wal is a link to production's.
	reader, p := newRole(t, s3, "reader"), r.primary.Blank()
	snapshot := testbed.Command{Path: "sh", AsPostgres: true, Args: []string{"-c", `cp -a "$0" "$1" && rm -r "$1/pg_wal" && ln -s "$0/pg_wal" "$1"`, r.primary.Dir, p.Dir}}
	snapshot.MustRun(t)
	logins, files := strings.Count(publisher.Output(), "connection received"), describeFiles(t, before, after, archive, r.primary.Dir)

	r.exits(p.Btrlog("clone", reader.url, "main", "--repair").Run(t), 0, "pg_wal will no longer link")
	p.Start()
	p.Exec("insert into marks values ('copy'); insert into before_backup values (2); insert into after_backup values (2)")
	r.wantMarks(p, "first copy")
	if n := testbed.Query[int](p, "select (select sum(n) from before_backup) + (select sum(n) from after_backup)"); n != 6 {
		t.Fatalf("the tablespaces' rows add up to %d", n)
	}
	p.Exec("drop subscription feed")
	p.Exec("select pg_switch_wal(); checkpoint")
	r.wantOpen()
	r.fence()
	r.turnsAway(p, 4, "a copy made by btrlog clone")
	testbed.StartSink(t, r.cluster.Store, "own", p.ConnInfo())
	p.RequireSync("btrlog")
	p.Stop()
	if now := strings.Count(publisher.Output(), "connection received"); now != logins {
		t.Errorf("the copy connected to the publisher %d times", now-logins)
	}
	if now := describeFiles(t, before, after, archive, r.primary.Dir); now != files {
		t.Errorf("production's files were\n%s\nand are now\n%s", files, now)
	}
}

func describeFiles(t *testing.T, dirs ...string) string {
	t.Helper()
	var text strings.Builder
	for _, dir := range dirs {
		testbed.Must(t, filepath.Walk(dir, func(path string, info os.FileInfo, err error) error {
			if err == nil {
				fmt.Fprintln(&text, path, info.Size(), info.ModTime().UnixNano())
			}
			return err
		}))
	}
	return text.String()
}
