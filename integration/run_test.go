package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
)

func TestRunShowsNoCommitWithoutAQuorumOnAllVersions(t *testing.T) {
	t.Parallel()
	r := startRunRig(t, testbed.PostgresOptions{Settings: []string{"max_prepared_transactions = 1"}}, "--quorum-timeout=1s")
	p := r.primary
	p.Exec("begin; insert into marks values ('prepared'); prepare transaction 'p'")
	for _, setting := range []string{"fsync = off", "wal_sync_method = open_datasync", "restart_after_crash = on", "work_mem = '5MB'"} {
		p.Exec("alter system set " + setting)
	}
	p.Exec("select pg_reload_conf()")
	p.WaitFor("select current_setting('work_mem') = '5MB'")
	observer, cancelled, local, twoPhase, child := r.observer(), p.Connect(), p.Connect(), p.Connect(), p.Connect()
	scan[string](t, twoPhase, "select set_config('synchronous_commit', 'off', false)") // which a two-phase commit ignores
	scan[bool](t, observer, "select pg_cancel_backend(pid) from (select 0 pid) none")

	r.loseQuorum()
	first := r.heldCommit(observer, cancelled, "insert into marks values ('cancelled')")
	second := r.heldCommit(observer, local, "begin; set local synchronous_commit = local; insert into marks values ('local'); commit")
	third := r.heldCommit(observer, twoPhase, "commit prepared 'p'")
	scan[bool](t, observer, "select pg_cancel_backend($1)", cancelled.PgConn().PID())
	p.WaitOutput("commits wait for a quorum")
	// Other programs' syncs really happen meanwhile, also of a segment: only the kernel knows that /dev/null has none.
	for program, works := range map[string]bool{
		"sync -d pg_wal/0* PG_VERSION": true, "sync -d /dev/null": false,
		"for f in pg_wal/0*; do dd if=$f of=$f.tmp conv=fdatasync && rm $f.tmp || exit; done": true,
	} {
		if _, err := child.Exec(t.Context(), fmt.Sprintf("copy (select where false) to program '%s'", program)); (err == nil) != works {
			t.Errorf("%s: %v", program, err)
		}
	}
	r.stillHangs(first)
	r.stillHangs(second)
	r.stillHangs(third)
	if n := scan[int](t, observer, "select count(*) from marks"); n != 0 {
		t.Fatalf("%d commits show that no quorum holds", n)
	}

	r.cluster.Start()
	t.Log("the cancelled commit returns", <-first) // it has committed, whether or not the cancel is reported afterwards
	testbed.Must(t, <-second)
	testbed.Must(t, <-third)
	r.wantMarks(p, "prepared cancelled local")

	r.loseQuorum()
	lost := r.heldCommit(observer, local, "insert into marks values ('unacknowledged')")
	postmaster := p.Postmaster()
	testbed.Must(t, syscall.Kill(postmaster, syscall.SIGINT)) // as pg_ctl stop does, past the supervisor
	r.exits(p.Wait(), 1, "the stop was not clean")
	if err := <-lost; err == nil || !isGone(postmaster) {
		t.Fatalf("after the stop the commit ended with %v, and the server is gone: %v", err, isGone(postmaster))
	}

	// A start waits for the quorum too.
	p.Launch()
	r.cluster.Start()
	p.WaitFor("select true")
	r.wantMarks(p, "prepared cancelled local unacknowledged")
	r.exits(p.Process.Stop(), 0)
}

func TestRunFailsClosedOnAllVersions(t *testing.T) {
	t.Parallel()
	r := startRunRig(t, testbed.PostgresOptions{}, syncOff)
	p := r.primary
	p.Exec("alter system reset all")
	p.Configure("listen_addresses = '127.0.0.1'", "unix_socket_directories = ''", "dynamic_shared_memory_type = mmap")
	p.WaitOutput("put the guard back")
	r.mark(p, "before")

	// A postmaster that cannot act on its supervisor's death still commits nothing.
	conn, postmaster := p.Connect(), p.Postmaster()
	testbed.Must(t, syscall.Kill(postmaster, syscall.SIGSTOP))
	p.Signal(syscall.SIGKILL)
	p.Wait()
	_, err := conn.Exec(t.Context(), "insert into marks values ('orphaned')")
	testbed.Must(t, syscall.Kill(postmaster, syscall.SIGCONT))
	if err == nil {
		t.Fatal("a commit was acknowledged without the supervisor")
	}
	testbed.Eventually(t, "the server to go down", func() bool { return isGone(postmaster) })

	restart := p.Tool("pg_ctl", "restart", "-D", p.Dir) // which repeats the command line that btrlog run gave
	r.exits(restart.Run(t), 1, "must be started with: btrlog run")
	p.Run = nil
	r.refuses(p, 1, "must be started with: btrlog run", "btrlog release")
	r.exits(p.Release().Run(t), 4, "--store")
	p.UnderRun(r.cluster.Store, "mistyped")
	r.refuses(p, 4, `in log "main"`)
	if names, err := r.cluster.Client(nil).List(t.Context()); err != nil || len(names) != 1 {
		t.Fatalf("the logs are %v, %v", names, err)
	}

	r.under(p).Start()
	postmaster = p.Postmaster()
	r.command("fence").MustRun(t)
	r.exits(p.Wait(), 3, "fenced")
	if !isGone(postmaster) {
		t.Fatal("the server outlived the fence")
	}
	r.refuses(p, 3, "fenced")

	p.Release("--store", r.cluster.Store).MustRun(t)
	p.Start()
	r.wantMarks(p, "before orphaned")
}

// The server goes on writing a segment that it has open, wherever that is.
func TestRunAcknowledgesNothingFromASegmentThatWasMoved(t *testing.T) {
	t.Parallel()
	r := startRunRig(t, testbed.PostgresOptions{})
	p := r.primary
	conn := p.Connect()
	scan[int](t, conn, "insert into marks values ('before') returning 1")
	segment := r.walPath(p, r.flushed(p))
	testbed.Must(t, os.Rename(segment, filepath.Join(p.Dir, filepath.Base(segment))))
	if _, err := conn.Exec(t.Context(), "insert into marks values ('moved')"); err == nil {
		t.Fatal("a commit was acknowledged")
	}
	r.exits(p.Wait(), 1, "removed or renamed")
	p.Start()
	r.wantMarks(p, "before")
}

func TestRunRefusesASandboxBeforeItStartsAnything(t *testing.T) {
	t.Parallel()
	p := testbed.NewPostgres(t, testbed.PostgresOptions{})
	p.UnderRun("file:///nowhere", "main")
	before := readFile(t, filepath.Join(p.Dir, "postgresql.auto.conf"))
	for cause, confine := range map[string]func() error{
		"operation not permitted":   rejectSeccomp(unix.SECCOMP_FILTER_FLAG_NEW_LISTENER, unix.EPERM),
		"has a listener of its own": sandbox(unix.SECCOMP_FILTER_FLAG_NEW_LISTENER),
		"did not reach the listener": sandbox(0, unix.SockFilter{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS},
			unix.SockFilter{Code: unix.BPF_JMP | unix.BPF_JEQ, K: unix.SYS_FDATASYNC, Jf: 1}, unix.SockFilter{Code: unix.BPF_RET, K: unix.SECCOMP_RET_ERRNO}),
	} {
		p.Confine = confine
		p.Launch()
		(&sinkRig{t: t}).exits(p.Wait(), 2, cause, "btrlog sink")
	}
	if string(readFile(t, filepath.Join(p.Dir, "postgresql.auto.conf"))) != string(before) {
		t.Fatal("the data directory was changed")
	}
}
