//go:build long

package integration

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
	"github.com/btrlog/pgbtrlog/internal/pg/pglog"
	"github.com/btrlog/pgbtrlog/internal/pg/pgwal"
	"github.com/btrlog/pgbtrlog/walsink"
)

// The drill, with a standby taking over each time, runs on every supported version.
func TestLongThreeFailoversLoseNothingOnAllVersions(t *testing.T) {
	t.Parallel()
	r := quickSinkRig(t)
	servers := []*testbed.Postgres{r.primary, r.standby(""), r.standby(""), r.standby("")}
	all := testbed.ConnInfo(servers...)
	r.sink.Stop()
	r.sink = r.startSink(all)
	load := testbed.StartLoad(t, all, 4)
	for i, fault := range []func(){
		func() { r.cluster.Nodes[0].Kill(); load.WaitMore(20); servers[0].Destroy() },
		func() {}, // the old primary lives on, and comes first in the sink's list
		func() { r.sink.Kill(); servers[2].Destroy(); r.sink = r.startSink(all) },
	} {
		load.WaitMore(100)
		fault()
		r.exits(r.command("promote", "-d", servers[i+1].ConnInfo()).Run(t), 0, fmt.Sprintf("timeline %d ended at", i+1))
		load.Verify(servers[i+1])
		if i == 1 {
			r.mark(servers[2], "beside-the-old")
			servers[1].Destroy()
		}
	}
	load.WaitMore(100)
	servers[3].Destroy()
	r.sink.Kill()
	load.Stop()
	load.Verify(r.restore())
	r.command("verify").MustRun(t)
}

func TestLongSinkFollowsAForkWhereverItLies(t *testing.T) {
	t.Parallel()
	r := newSinkRig(t, testbed.ClusterOptions{}, testbed.PostgresOptions{Settings: []string{"wal_keep_size = 1GB"}})
	p := r.primary
	var marks []string
	// follow attaches a sink to the next primary, and returns where the log had ended and where that forked.
	follow := func(next *testbed.Postgres, name string) (end, fork pgwal.Pos) {
		p.Destroy()
		r.sink.Stop()
		p, end, marks = next, r.view().End.Pos, append(marks, name)
		r.sink = r.startSink(p.ConnInfo())
		r.sink.WaitOutput("msg=streaming")
		r.mark(p, name)
		r.matchesPgWAL(p)
		run, _ := r.view().Current()
		return end, run.History.Begin()
	}
	// promoted makes a successor that has more from its primary than the log holds.
	promoted := func(from *testbed.Postgres, work string) *testbed.Postgres {
		standby := r.standby(from.ConnInfo())
		from.Exec("set synchronous_commit = local; " + work)
		standby.WaitFor("select pg_last_wal_replay_lsn() >= $1::text::pg_lsn", r.flushed(from).String())
		standby.Exec("select pg_promote()")
		return standby
	}

	p.Stop()
	r.fence()
	if end, fork := follow(r.restore(), "exact"); end != fork {
		t.Errorf("the log ended at %v, and the fork is at %v", end, fork)
	}

	p.Exec("select pg_switch_wal()")
	r.awaitCaughtUp(p)
	p.Kill()
	r.fence()
	if end, fork := follow(r.restore(), "boundary"); end != fork || pgwal.MinSegmentSize.Offset(fork) != 0 {
		t.Logf("the primary wrote a record after the switch: the log ended at %v, and the fork is at %v", end, fork)
	}

	// Two successors in a row, the first of them segments ahead of the fenced log.
	r.fence()
	middle := promoted(p, "select pg_logical_emit_message(true, 'ahead', repeat('x', 2500000))")
	if end, fork := follow(promoted(middle, "create table unseen ()"), "ahead"); fork < end+2500000 {
		t.Errorf("the log ended at %v, and the fork is at %v", end, fork)
	}
	middle.Destroy()

	// The log ends inside a record, which the successor drops.
	r.crashInsideRecord(p, 2500000)
	standby := r.standby("")
	r.command("promote", "-d", standby.ConnInfo()).MustRun(t)
	if end, fork := follow(standby, "torn"); fork >= end {
		t.Errorf("the log ended at %v, and the fork is at %v", end, fork)
	}

	// A sink dies while it copies the fork's segment. Its primary dies too, so the next takes the same ID.
	r.mark(p, "copied")
	marks = append(marks, "copied")
	r.sink.Stop()
	p.Kill()
	r.fence()
	lost := r.restore()
	r.beginTimelineAndDie(lost)
	lost.Destroy()
	follow(r.restore(), "again")

	p.Destroy()
	restored := r.restore()
	r.wantMarks(restored, strings.Join(marks, " "))
	restored.WaitFor("select to_regclass('unseen') is not null")
	r.command("verify").MustRun(t)
}

func TestLongFencedSinkExitsThoughItsHostIsDead(t *testing.T) {
	t.Parallel()
	r := quickSinkRig(t)
	standby := r.standby("")
	spare, roaming := r.startSink(r.primary.ConnInfo()), r.startSink(testbed.ConnInfo(r.primary, standby))
	spare.WaitOutput("standing by")
	roaming.WaitOutput("standing by")
	standby.Stop()
	r.primary.Destroy()
	r.fence()
	r.exits(r.sink.Wait(), sinkDeposed, "fenced")
	r.exits(spare.Wait(), sinkDeposed, "fenced")
	restart := func() testbed.Result { return r.startSink(r.primary.ConnInfo(), "--primary-timeout=200ms").Wait() }
	r.exits(restart(), sinkDeposed, "fenced")

	// A sink that knows another host goes on, and so does one that was started for the successor.
	early := r.startSink(standby.ConnInfo())
	restartedRoaming := r.startSink(testbed.ConnInfo(r.primary, standby))
	early.WaitOutput("will try again")
	standby.Start()
	r.command("promote", "-d", standby.ConnInfo()).MustRun(t)
	r.mark(standby, "found")
	r.exits(restart(), sinkDeposed, "successor")
	r.exits(early.Stop(), 0)
	r.mark(standby, "still")
	r.exits(roaming.Stop(), 0)
	r.mark(standby, "last")
	r.exits(restartedRoaming.Stop(), 0)

	// A successor at the deposed primary's address is waited for while it recovers.
	r.fence()
	standby.Destroy()
	inPlace := r.backup.Standby("", testbed.Setting("restore_command", r.restoreCommand()))
	inPlace.Port = standby.Port
	inPlace.Start()
	waiting := r.startSink(standby.ConnInfo())
	waiting.WaitOutput("is a standby")
	r.command("promote", "-d", inPlace.ConnInfo()).MustRun(t)
	r.mark(inPlace, "in-place")
}

func TestLongRestoreNeedsOnlyAReadQuorum(t *testing.T) {
	t.Parallel()
	r := newSinkRig(t, testbed.ClusterOptions{Zones: strings.Fields("a a b b c c"), NodeArgs: []string{"--flush-age", "1h"}}, testbed.PostgresOptions{})
	nodes, load := r.cluster.Nodes, testbed.StartLoad(t, r.primary.ConnInfo(), 2)
	// Zone c misses the last commits, so that of the three nodes left only one has them.
	testbed.Kill(nodes[4].Process, nodes[5].Process)
	load.WaitMore(50)
	testbed.Kill(r.sink, nodes[0].Process, nodes[1].Process, nodes[2].Process)
	r.primary.Destroy()
	load.Stop()
	nodes[4].Start()
	nodes[5].Start()
	load.Verify(r.restore()) // with no fence, and no sink to close the log
}

func TestLongFenceWinsAgainstAStartingSink(t *testing.T) {
	t.Parallel()
	r := quickSinkRig(t)
	r.sink.Stop()
	testbed.StartLoad(t, r.primary.ConnInfo()+" options='-c synchronous_commit=local'", 1)
	client, random := r.cluster.Client(nil), rand.New(rand.NewPCG(1, 2))
	start := func() (*walsink.Sink, func() error) {
		sink, err := walsink.New(r.primary.ConnInfo(), &walsink.Options{Logger: testbed.Logger(t)})
		testbed.Must(t, err)
		ctx, cancel := context.WithTimeout(t.Context(), testbed.Patience)
		done := make(chan error, 1)
		go func() { defer cancel(); done <- sink.Run(ctx, client, "main") }()
		return sink, func() error { return <-done }
	}
	// The delays span the time that a sink takes to attach on this machine, whatever that is.
	began := time.Now()
	sink, wait := start()
	testbed.Eventually(t, "the sink to stream", func() bool { return sink.Stats().Streaming })
	span := time.Since(began)
	for range 20 {
		end, err := walsink.Fence(testbed.Context(t), r.log)
		testbed.Must(t, err)
		if err := wait(); !errors.Is(err, walsink.ErrDeposed) {
			t.Fatalf("the sink ended with %v", err)
		}
		if now, reported := r.view().End, sink.Stats().Flushed; now != end || reported > end.Pos {
			t.Fatalf("fenced at %v, but the log ends at %v and the sink reported %v", end, now, reported)
		}
		_, err = walsink.Lift(t.Context(), r.log)
		testbed.Must(t, err)
		sink, wait = start()
		time.Sleep(time.Duration(random.Int64N(int64(span))))
	}

	// A fence that dies after its mark still stops the sink.
	testbed.Eventually(t, "the sink to stream", func() bool { return sink.Stats().Streaming })
	testbed.Must(t, pglog.UpdateCatalog(t.Context(), r.log, func(c *pglog.Catalog) error { c.Ended = 1; return nil }))
	if err := wait(); !errors.Is(err, walsink.ErrDeposed) {
		t.Fatalf("the sink ended with %v", err)
	}
}

func TestLongFenceNeedsOnlyAReadQuorum(t *testing.T) {
	t.Parallel()
	r := newSinkRig(t, testbed.ClusterOptions{Nodes: 6, Zones: strings.Fields("a a b b c c")}, testbed.PostgresOptions{})
	load := testbed.StartLoad(t, r.primary.ConnInfo(), 2)
	load.WaitMore(50)
	for _, n := range r.cluster.Nodes[:3] {
		n.Kill()
	}
	r.fence()
	r.primary.Destroy()
	load.Stop()
	r.exits(r.sink.Wait(), sinkDeposed)
	load.Verify(r.restore())
}

// beginTimelineAndDie leaves the log as a sink does that is killed before its copy reaches the fork.
func (r *sinkRig) beginTimelineAndDie(p *testbed.Postgres) {
	r.t.Helper()
	ctx, view := testbed.Context(r.t), r.view()
	next := pglog.Point{Timeline: view.End.Timeline + 1, Pos: view.SegmentSize.Start(view.End.Pos)}
	read := func(name string) []byte {
		file, err := os.ReadFile(filepath.Join(p.Dir, "pg_wal", name))
		testbed.Must(r.t, err)
		return file
	}
	w, err := r.log.OpenWriter(ctx, nil)
	testbed.Must(r.t, err)
	claim := pglog.Claim{Identity: view.Identity, Token: w.Token(), End: view.End, Next: next, File: read(pgwal.HistoryName(next.Timeline))}
	testbed.Must(r.t, pglog.Begin(ctx, r.log, claim))
	var header pglog.Header
	header.Set(next)
	_, err = w.Queue(header[:], read(view.SegmentSize.Name(next.Timeline, next.Pos))[:64])
	testbed.Must(r.t, errors.Join(err, w.Close(ctx)))
}

// The successor takes the ID of a timeline that no reader ever saw, and that the fence covers.
func TestLongPromoteAfterATimelineThatNeverBegan(t *testing.T) {
	t.Parallel()
	r := quickSinkRig(t)
	standby := r.standby("")
	r.mark(r.primary, "first")
	r.sink.Stop()
	r.primary.Destroy()
	lost := r.restore()
	r.beginTimelineAndDie(lost)
	lost.Destroy()
	r.exits(r.command("promote", "-d", standby.ConnInfo()).Run(t), 0, "timeline 1 ended")
	r.turnsAway(standby, sinkDeposed, "--lift")
	r.command("fence", "--lift").MustRun(t)
	r.startSink(standby.ConnInfo())
	r.mark(standby, "second")
	r.wantMarks(r.restore(), "first second")
}

func TestLongPromoteRefusesAStandbyOfAnotherPrimaryOnAllVersions(t *testing.T) {
	t.Parallel()
	r := newSinkRig(t, testbed.ClusterOptions{}, testbed.PostgresOptions{Settings: []string{"wal_keep_size = 1GB"}})
	// strayed returns a standby of a copy, with more WAL than the log will have.
	strayed := func(twin *testbed.Postgres) *testbed.Postgres {
		standby := r.backup.Standby(twin.ConnInfo())
		standby.Start()
		twin.Exec("set synchronous_commit = local; select pg_logical_emit_message(true, 'twin', repeat('t', 200000))")
		standby.WaitFor("select pg_last_wal_replay_lsn() >= $1::text::pg_lsn", r.flushed(twin).String())
		twin.Destroy()
		return standby
	}
	earlier := r.restore("recovery_target = immediate")
	r.mark(r.primary, "first")
	r.primary.Stop()
	r.sink.Stop()
	r.fence()
	alike, successor := r.restore(), r.restore()
	r.startSink(successor.ConnInfo())
	r.mark(successor, "second")

	// All three are on a timeline 2. One forked elsewhere, and one only has other bytes.
	r.exits(r.command("promote", "-d", strayed(earlier).ConnInfo()).Run(t), sinkRefused, "nothing was fenced", "another timeline 2")
	r.mark(successor, "undisturbed")
	standby := strayed(alike)
	r.exits(r.command("promote", "-d", standby.ConnInfo()).Run(t), sinkRefused, "nothing was fenced", "differs from the log's")
	standby.WaitFor("select pg_is_in_recovery()")
	r.wantNoSlot(standby)
	r.mark(successor, "still")
}
