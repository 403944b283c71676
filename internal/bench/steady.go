package main

import (
	"context"
	"runtime"
	"time"

	"github.com/btrlog/pgbtrlog/internal/testbed"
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
	if !testbed.Main(func(t testbed.TB) { f(&bench{t, b.settings}) }) {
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
	r := b.interleave(b.fewRounds(), allocations(func() float64 {
		before := sink.Stats().Writer.Committed
		p.startPgbench(1)()
		return float64(sink.Stats().Writer.Committed - before)
	}))
	report("allocations per append, sink and this harness together", r[0]["each"], noAllocation)
}
