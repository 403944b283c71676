package main

import (
	"context"
	"runtime"
	"strings"
	"time"

	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
	"github.com/btrlog/pgbtrlog/walsink"
)

// noAllocation allows for what heartbeats and uploads allocate, which does not grow with each append.
var noAllocation = atMost(0.1)

func steadyRow(b *bench) {
	b.part(idleCPU)
	b.part(nodeAllocations)
	b.part(sinkAllocations)
}

// part runs f and then cleans up after it.
func (b *bench) part(f func(*bench)) {
	if !testbed.Main(func(t testbed.TB) { f(&bench{t, b.settings, b.network}) }) {
		b.Fatalf("stopping")
	}
}

func idleCPU(b *bench) {
	c, p := b.cluster(testbed.ClusterOptions{}), b.primary(0, 0)
	sink := p.withSink(c, "main")
	p.Exec("create table committed ()")
	b.settle()
	processes := []*testbed.Process{sink}
	for _, n := range c.Nodes {
		processes = append(processes, n.Process)
	}
	used := func() (s series) {
		for _, p := range processes {
			s = append(s, 100*cpuTime(p).Seconds()/(5*b.turn).Seconds())
		}
		return s
	}
	before := used()
	time.Sleep(5 * b.turn)
	percent := used().minus(before)
	report("idle sink, % of a core", percent[:1], atMost(1))
	report("idle node, % of a core", percent[1:], atMost(1))
}

// allocations is a side that counts this process's allocations for each of the operations that run returns.
func allocations(run func() float64) side {
	return func() figures {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		count := run()
		runtime.ReadMemStats(&after)
		return figures{"each": float64(after.Mallocs-before.Mallocs) / count}
	}
}

func nodeAllocations(b *bench) {
	l := oneInFlight
	l.Duration = 2 * b.turn
	run := b.appends(testbed.StartLocal(b, testbed.ClusterOptions{Stock: true}), 1, l)
	r := b.interleave(b.fewRounds(), allocations(func() float64 { return run()["count"] }))
	report("allocations per append, writer and three nodes together", r[0]["each"], noAllocation)
}

func sinkAllocations(b *bench) {
	client, p := b.cluster(testbed.ClusterOptions{}).Client(nil), b.primary(1, 0)
	sink, err := walsink.New(p.ConnInfo(), &walsink.Options{Logger: testbed.Logger(b)})
	testbed.Must(b, err)
	ctx, stop := context.WithCancel(context.Background())
	ended := make(chan error)
	go func() { ended <- sink.Run(ctx, client, "main") }()
	b.Cleanup(func() {
		stop()
		testbed.Must(b, <-ended)
	})
	p.RequireSync("btrlog")
	defer func(rate int) { runtime.MemProfileRate = rate }(runtime.MemProfileRate)
	runtime.MemProfileRate = 1
	appended := func() float64 { return float64(sink.Stats().Writer.Committed) }
	const loop = "walsink.(*pump).run"
	first, before := appended(), allocatedUnder(loop)
	r := b.interleave(b.fewRounds(), allocations(func() float64 {
		start := appended()
		p.startPgbench(1)()
		return appended() - start
	}))
	report("allocations per append, the sink's commit loop", series{(allocatedUnder(loop) - before) / (appended() - first)}, noAllocation)
	report("the same, with its timed checks and this harness", r[0]["each"], target{})
}

// allocatedUnder counts the profiled allocations of a function and of all that it calls.
func allocatedUnder(function string) (count float64) {
	runtime.GC() // publishes the profile
	records := make([]runtime.MemProfileRecord, 1<<16)
	n, _ := runtime.MemProfile(records, true)
	for _, r := range records[:n] {
		frames := runtime.CallersFrames(r.Stack())
		for f, more := frames.Next(); more; f, more = frames.Next() {
			if strings.HasSuffix(f.Function, function) {
				count += float64(r.AllocObjects)
				break
			}
		}
	}
	return count
}
