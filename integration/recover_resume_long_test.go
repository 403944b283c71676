//go:build long

package integration

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
	"github.com/btrlog/pgbtrlog/internal/lab/waltest"
	"github.com/btrlog/pgbtrlog/internal/pg/pgwal"
)

func (r recoverRig) cannotStart(p *testbed.Postgres) {
	r.t.Helper()
	p.Launch()
	if got := p.Wait(); got.Code == 0 || strings.Contains(got.Stderr, "starting archive recovery") || strings.Contains(got.Stderr, "redo starts") {
		r.t.Fatalf("an unfinished directory started: %+v", got)
	}
}

// steered is a run of recover whose replaying server gets further settings. They are words for a shell,
// in which $gate is the restore_command that recover chose, and $halt stops for good and says so.
func (r recoverRig) steered(p *testbed.Postgres, settings string, flags ...string) (_ *testbed.Process, halted func() bool) {
	r.t.Helper()
	bin := testbed.Dir(r.t)
	testbed.Must(r.t, os.WriteFile(filepath.Join(bin, "postgres"), fmt.Appendf(nil, `#!/bin/sh
halt='touch %s/halted; exec sleep 600'
for word; do case $word in restore_command=*) gate=${word#*=}; set -- "$@" %s;; esac; done
exec %s "$@"
`, bin, settings, p.Tool("postgres").Path), 0o755))
	return r.into(p, "recover", append(flags, "--bindir", bin)...).Start(r.t), func() bool { return isThere(bin, "halted") }
}

func isThere(path ...string) bool {
	_, err := os.Stat(filepath.Join(path...))
	return !errors.Is(err, os.ErrNotExist)
}

func TestLongRecoverResumesAndProvesItsEndOnAllVersions(t *testing.T) {
	t.Parallel()
	s3 := testbed.StartS3(t)
	var intercept atomic.Pointer[func(*http.Request) (refuse bool)]
	r := newRecoverRig(t, testbed.ClusterOptions{Store: s3.URL, NodeArgs: []string{"--flush-age", "300ms"}}, testbed.PostgresOptions{})
	store := s3.Proxy(func(w http.ResponseWriter, request *http.Request, next http.Handler) {
		if refuse := intercept.Load(); refuse != nil && (*refuse)(request) {
			testbed.S3Error(w, http.StatusServiceUnavailable, "ServiceUnavailable", "Please try again")
			return
		}
		next.ServeHTTP(w, request)
	})
	r.store()
	r.mark(r.primary, "a")
	r.primary.Exec("select pg_create_restore_point('early')")
	for _, name := range []string{"b", "c"} {
		r.mark(r.primary, name)
		r.primary.Exec("checkpoint; select pg_switch_wal()")
	}
	// The way to the restore point is a short replay, and the way to the end a long one, which a later run keeps.
	// It is also more than recover writes ahead of PostgreSQL.
	r.primary.Exec("do $$ begin for i in 1..80 loop perform pg_logical_emit_message(false, '', ''), pg_switch_wal(); end loop; end $$")
	r.mark(r.primary, "d")
	lastSegment := pgwal.MinSegmentSize.Name(1, r.flushed(r.primary))
	waltest.WaitArchived(t, r.log)
	r.destroy()

	p := r.primary.Blank()
	midReplay := fmt.Sprintf(`-c "restore_command=[ %%f != %s ] || { $halt; }; $gate"`, lastSegment)
	const promoted, resumed = `-c "recovery_end_command=$halt"`, "which an earlier run has restored"
	killAt := func(settings, text string, flags ...string) {
		t.Helper()
		run, halted := r.steered(p, settings, flags...)
		run.WaitUntil("the halt", halted)
		r.exits(r.into(p, "recover").Run(t), 4, "in use")
		run.Signal(syscall.SIGKILL)
		r.exits(run.Wait(), 137, text)
	}

	// An outage that outlasts the patience ends the restore.
	intercept.Store(new(func(*http.Request) bool { return isThere(p.Dir, "btrlog_restore.json") }))
	var gaveUp testbed.Result
	testbed.Eventually(t, "a run that is quick enough to reach the restore", func() bool {
		gaveUp = r.into(p, "recover", "--store", store, "--retry-for", "3s").Run(t)
		return isThere(p.Dir, "btrlog_restore.json")
	})
	r.exits(gaveUp, 1, "The log stays fenced")
	r.cannotStart(p)
	killAt(midReplay, "Restored backup")

	// What was replayed beyond an earlier target must go. So must a promotion at that target, when it changes back.
	killAt(promoted, "Restored backup", "--to-name", "early", "--allow-rewind")
	// Nothing of that was synced, so none of it is trusted.
	r.exits(r.into(p, "recover", "--to-name", "early", "--allow-rewind", "--set", "shared_preload_libraries=absent").Run(t), 1, "Restored backup", "absent")
	killAt(promoted, resumed, "--to-name", "early", "--allow-rewind")
	// Without prefetching, the server asks for nothing beyond where it stops.
	short, _ := r.steered(p, "-c recovery_target_name=early -c recovery_target_action=promote -c maintenance_io_concurrency=0")
	r.exits(short.Wait(), 1, "Restored backup", "commits may be missing")
	r.cannotStart(p)
	run := runRig(r)
	run.refuses(run.under(p), 4, "has not finished")
	p.Run = nil

	// Shorter outages, in the restore and in the replay, are ridden out.
	var inRestore, inReplay atomic.Int32
	const outage = 12
	intercept.Store(new(func(request *http.Request) bool {
		if isThere(p.Dir, "btrlog_restore.json") {
			return inRestore.Add(1) <= outage
		}
		return isThere(p.Dir, "recovery.signal") && inReplay.Add(1) <= outage
	}))
	killAt(midReplay, "Restored backup", "--store", store)
	if inRestore.Load() <= outage || inReplay.Load() <= outage {
		t.Fatalf("the store saw %d requests in the restore and %d in the replay", inRestore.Load(), inReplay.Load())
	}

	r.command("fence", "--lift").MustRun(t)
	r.exits(r.into(p, "recover").Run(t), 4, "its fence was lifted")
	r.wantOpen()
	r.fence()
	killAt(promoted, resumed, "--repair")
	r.exits(r.into(p, "recover").Run(t), 0, resumed, "on timeline 2")
	r.exits(r.into(p, "recover").Run(t), 0, "An earlier run has finished")
	p.Start()
	r.succeed(p, "e")
	r.wantMarks(p, "a b c d e")
}

func TestLongRecoverSurvivesPowerCuts(t *testing.T) {
	t.Parallel()
	disk := needDisk(t)
	r := newRecoverRig(t, testbed.ClusterOptions{}, testbed.PostgresOptions{})
	load := testbed.StartLoad(t, r.primary.ConnInfo(), 2)
	load.WaitMore(50)
	r.store()
	r.mark(r.primary, "a")
	load.WaitMore(50)
	r.destroy()
	load.Stop()

	p := r.primary.Blank()
	p.Dir = filepath.Join(disk.Dir, "data")
	run, halted := r.steered(p, `-c "recovery_end_command=$halt"`)
	run.WaitUntil("the promotion", halted)
	run.Pause()
	disk.CutPower(run.Kill)
	r.cannotStart(p)

	r.into(p, "recover").MustRun(t)
	disk.CutPower(func() {})
	p.Start()
	load.Verify(p)
	r.succeed(p, "b")
	r.wantMarks(p, "a b")
	checkIndexes(p)
}
