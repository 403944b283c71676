package integration

import (
	"context"
	"fmt"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
	"github.com/btrlog/pgbtrlog/walsink"
)

const sinkIsGone = "select count(*) = 0 from pg_stat_replication where application_name = 'btrlog'"

func TestSinkResumesAfterEveryKindOfRestart(t *testing.T) {
	t.Parallel()
	r := &sinkRig{t: t, cluster: testbed.NewCluster(t, testbed.ClusterOptions{})}
	r.primary = testbed.NewPostgres(t, testbed.PostgresOptions{Settings: []string{"wal_keep_size = 1GB"}})
	r.sink = r.startSink(r.primary.ConnInfo())
	r.sink.WaitOutput("not streaming")
	r.primary.Start()
	r.primary.WaitFor("select count(*) = 1 from pg_replication_slots where slot_name = 'btrlog' and restart_lsn is not null")
	r.cluster.Start()
	r.protect()

	load := testbed.StartLoad(t, r.primary.ConnInfo(), 4)
	for _, fault := range []func(){
		func() { r.sink.Kill(); r.sink = r.startSink(r.primary.ConnInfo()) },
		func() { r.exits(r.sink.Stop(), 0); r.sink = r.startSink(r.primary.ConnInfo()) },
		func() { r.primary.Stop(); r.primary.Start() },
		func() { r.primary.Kill(); r.primary.Start() },
		func() { r.cluster.Kill(); r.cluster.Start() },
		func() {
			r.cluster.Nodes[0].Kill()
			r.cluster.Nodes[1].Kill()
			testbed.Eventually(t, "every client to wait", func() bool { return r.primary.Waiting() == 4 })
			commit := r.hangingMark(r.primary, "waited")
			r.cluster.Start()
			testbed.Must(t, <-commit)
		},
	} {
		load.WaitMore(50)
		fault()
	}
	load.WaitMore(50)
	load.Stop()
	r.matchesPgWAL(r.primary)
	r.primary.Destroy()
	load.Verify(r.restore())
}

// The commit's WAL is in the log already, so only a repeated status can release it.
func TestSinkReleasesAWaitingCommitAfterAReconnect(t *testing.T) {
	t.Parallel()
	r := quickSinkRig(t)
	r.sink.Stop()
	commit := r.hangingMark(r.primary, "waited")
	r.sink = r.startSink(r.primary.ConnInfo(), "--application-name=unheard")
	r.primary.WaitFor("select coalesce(bool_or(flush_lsn = pg_current_wal_flush_lsn()), false) from pg_stat_replication")
	r.sink.WaitOutput("the primary does not wait for this sink")
	r.sink.WaitOutput("set it to 'unheard'")
	r.sink.Stop()
	r.stillHangs(commit)
	r.startSink(r.primary.ConnInfo())
	testbed.Must(t, <-commit)
}

// It changes the process's profiling rate, so it is not parallel.
func TestSinkDoesNotAllocatePerCommit(t *testing.T) {
	r := &sinkRig{t: t, cluster: testbed.StartCluster(t, testbed.ClusterOptions{}), primary: testbed.StartPostgres(t, testbed.PostgresOptions{})}
	defer func(rate int) { runtime.MemProfileRate = rate }(runtime.MemProfileRate)
	runtime.MemProfileRate = 1
	sink, err := walsink.New(r.primary.ConnInfo(), &walsink.Options{Logger: testbed.Logger(t)})
	testbed.Must(t, err)
	ctx, stop := context.WithCancel(t.Context())
	done, client := make(chan error), r.cluster.Client(nil)
	go func() { done <- sink.Run(ctx, client, "main") }()
	defer func() { stop(); testbed.Must(t, <-done) }()
	r.protect()
	testbed.Eventually(t, "protection", func() bool { return sink.Stats().Protected })

	const commits = 1000
	r.primary.WriteFile("script", "insert into marks values ('x')")
	pgbench := r.primary.Tool("pgbench", "-n", "-t", fmt.Sprint(commits), "-f", filepath.Join(r.primary.Dir, "script"))
	pgbench.MustRun(t)
	began, before := time.Now(), sinkAllocations()
	pgbench.MustRun(t)
	// Buffers may still grow, and on a busy machine there are resends and idle seconds.
	n := sinkAllocations() - before
	t.Logf("%d allocations to warm up, then %d during %d commits", before, n, commits)
	if before == 0 || n > commits/10 {
		t.Error("the commit path allocates, or the profile does not show it")
	}

	stats, observed := sink.Stats(), uint64(0)
	for _, n := range stats.CommitLatency.Buckets {
		observed += n
	}
	if observed < 2*commits-1 || stats.CommitLatency.Sum <= 0 || stats.Timeline != 1 || stats.Flushed == 0 || stats.LastCommit.Before(began) || !stats.Writer.Quorum {
		t.Errorf("after %d commits: %+v", 2*commits, stats)
	}
}

// sinkAllocations counts what the goroutine on the commit path has allocated so far.
func sinkAllocations() (count int64) {
	runtime.GC() // the profile lags by two collections
	runtime.GC()
	n, _ := runtime.MemProfile(nil, true)
	records := make([]runtime.MemProfileRecord, 2*n+100)
	n, _ = runtime.MemProfile(records, true)
	for _, record := range records[:n] {
		for frames, more := runtime.CallersFrames(record.Stack()), true; more; {
			var frame runtime.Frame
			if frame, more = frames.Next(); strings.HasSuffix(frame.Function, "walsink.(*pump).run") {
				count += record.AllocObjects
			}
		}
	}
	return count
}
