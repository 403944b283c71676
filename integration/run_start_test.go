package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
	"github.com/btrlog/pgbtrlog/internal/pg/pgwal"
)

// overwrite damages a file as a power cut does that loses part of it.
func overwrite(t *testing.T, path string, at, size int) {
	t.Helper()
	f, err := os.OpenFile(path, os.O_WRONLY, 0)
	testbed.Must(t, err)
	defer f.Close()
	_, err = f.WriteAt(slices.Repeat([]byte{0xA5}, size), int64(at))
	testbed.Must(t, err)
}

func TestRunFetchesWhatPgWALLacksOnAllVersions(t *testing.T) {
	t.Parallel()
	const segment = pgwal.Pos(1 << 20)
	r := startRunRig(t, testbed.PostgresOptions{Settings: []string{keepAllWAL}}, syncOff)
	p := r.primary
	const filler = "select pg_logical_emit_message(true, '', repeat('x', 1500000))"
	early := r.flushed(p)
	p.Exec(filler)
	p.Exec("checkpoint")
	middle := r.flushed(p)
	p.Exec(filler)
	r.mark(p, "holes")
	p.Kill()
	// One hole lies before the checkpoint, where only an archive or a slot would meet it.
	for _, pos := range []pgwal.Pos{early + 100_000, middle + 100_000} {
		overwrite(t, r.walPath(p, pos), int(pos%segment)&^4095, 4096)
	}
	p.Start()
	r.matchesPgWAL(p)

	// The control file can say that all is well before pg_wal has the shutdown checkpoint.
	r.mark(p, "clean")
	guard := readFile(t, filepath.Join(p.Dir, "btrlog_guard.json"))
	p.Stop()
	p.WriteFile("btrlog_guard.json", string(guard))
	testbed.Must(t, os.Remove(r.walPath(p, r.view().End.Pos)))
	p.Start()
	r.wantMarks(p, "holes clean")
	r.matchesPgWAL(p)
}

// After a clean stop, a start writes WAL before it notes in the control file that it runs.
func TestRunReplaysWhatAnInterruptedStartWrote(t *testing.T) {
	t.Parallel()
	r := startRunRig(t, testbed.PostgresOptions{Settings: []string{keepAllWAL}})
	p := r.primary
	p.Stop()
	control := readFile(t, filepath.Join(p.Dir, "global", "pg_control"))
	p.Configure("max_connections = 51")
	p.Start()
	p.Kill()
	p.WriteFile("global/pg_control", string(control))
	p.Configure("max_connections = 52")
	p.Start()
	r.mark(p, "after")
	r.matchesPgWAL(p)
}

// Before its first start there is no guard yet, and btrlog run will clear whatever lies beyond the WAL that it has seen.
func TestRunKeepsOtherServersOutWhileItWaits(t *testing.T) {
	t.Parallel()
	r := runRig{&sinkRig{t: t, cluster: testbed.NewCluster(t, testbed.ClusterOptions{})}}
	p := r.under(testbed.NewPostgres(t, testbed.PostgresOptions{}))
	p.Launch()
	lock := filepath.Join(p.Dir, "postmaster.pid")
	p.WaitUntil("the lock", func() bool { text, _ := os.ReadFile(lock); return len(text) > 0 })
	r.exits(p.Tool("postgres", "-D", p.Dir, "-p", fmt.Sprint(p.Port)).Run(t), 1, "already exists")
	r.exits(p.Process.Stop(), 0)
	p.Run = nil
	p.Start()
}

func TestAFormerPrimaryShowsNoCommitThatTheLogLacks(t *testing.T) {
	t.Parallel()
	r := startRunRig(t, testbed.PostgresOptions{})
	p := r.primary
	r.mark(p, "safe")
	observer, conn := r.observer(), p.Connect()
	r.cluster.Kill()
	r.heldCommit(observer, conn, "insert into marks values ('phantom')")
	p.Kill()
	r.cluster.Start()
	r.fence()
	p.WriteFile("standby.signal", "")
	p.Start()
	p.WaitOutput("dropping WAL")
	r.wantMarks(p, "safe")
	copies, _ := filepath.Glob(filepath.Join(p.Dir, "pg_wal", "btrlog_dropped_*", anySegment))
	if len(copies) == 0 || !strings.Contains(string(readFile(t, copies[0])), "phantom") {
		t.Fatalf("the dropped commit is not in %v", copies)
	}
}
