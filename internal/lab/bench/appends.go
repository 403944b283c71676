package main

import (
	"context"
	"fmt"
	"math"
	"time"

	"github.com/btrlog/pgbtrlog/btrlog"
	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
	"github.com/btrlog/pgbtrlog/internal/ops/loadgen"
	"github.com/btrlog/pgbtrlog/lognode"
)

const recordSize = 128

var (
	oneInFlight  = loadgen.Load{InFlight: 1, Size: recordSize}
	manyInFlight = loadgen.Load{InFlight: 128, Size: recordSize}
)

// connector is a cluster of processes or one inside this process.
type connector interface {
	Client(*btrlog.Options) *btrlog.Client
}

func percentiles(h *loadgen.Histogram) figures {
	return figures{"p50": h.Micros(0.5), "p99": h.Micros(0.99), "p99.9": h.Micros(0.999), "max": h.Micros(1)}
}

func (b *bench) openLogs(c connector, count int, l loadgen.Load) []*btrlog.Writer {
	logs, err := loadgen.OpenLogs(testbed.Context(b), c.Client(&btrlog.Options{Logger: testbed.Logger(b)}), count, l)
	b.Cleanup(func() {
		ended, cancel := context.WithCancel(context.Background())
		cancel() // the cluster is about to go, so there is nothing to wait for
		logs.Close(ended)
	})
	testbed.Must(b, err)
	return logs.Writers
}

// drive runs a load, for one turn unless it has a duration.
func (b *bench) drive(writers []*btrlog.Writer, l loadgen.Load) figures {
	if l.Duration == 0 {
		l.Warmup, l.Duration = b.warmup(), b.turn
	}
	r, err := loadgen.Run(context.Background(), writers, l)
	if testbed.Must(b, err); r.Unfinished > 0 {
		b.Fatalf("%d appends never committed", r.Unfinished)
	}
	f := percentiles(r.Latency)
	f["rate"], f["count"], f["shed"] = r.Rate, float64(r.Committed), float64(r.Shed)
	f["MB/s"] = r.Rate * float64(l.Size) / 1e6
	return f
}

// appends is a side that drives new logs.
func (b *bench) appends(c connector, logs int, l loadgen.Load) side {
	writers := b.openLogs(c, logs, l)
	return func() figures { return b.drive(writers, l) }
}

func floorRow(b *bench) {
	ours, floor := b.pair(b.rounds, b.appends(b.cluster(testbed.ClusterOptions{}), 1, oneInFlight), b.floor())
	compare("128-byte append, one in flight, p50, µs", ours["p50"], "the floor", floor["p50"], atMost(1.25))
	compare("the same, p99, µs", ours["p99"], "the floor", floor["p99"], atMost(2))
}

func etcdRow(b *bench) {
	c, e := b.cluster(testbed.ClusterOptions{}), b.etcd()
	ours, theirs := b.pair(b.rounds, b.appends(c, 1, oneInFlight), e.puts(1))
	compare("128-byte append, one in flight, p50, µs", ours["p50"], "etcd", theirs["p50"], atMost(0.25))
	ours, theirs = b.pair(b.rounds, b.appends(c, 1, manyInFlight), e.puts(manyInFlight.InFlight))
	compare("128 in flight, appends/s", ours["rate"], "etcd", theirs["rate"], atLeast(35))
}

func killRow(b *bench) {
	c := b.cluster(testbed.ClusterOptions{})
	var before, after, worst series
	for round := range b.fewRounds() {
		run, victim := b.appends(c, 1, oneInFlight), c.Nodes[round%len(c.Nodes)]
		b.settle()
		before = append(before, run()["p50"])
		time.AfterFunc(b.turn/2, victim.Kill)
		worst = append(worst, run()["max"])
		victim.Wait()
		after = append(after, run()["p50"])
		victim.Start()
	}
	compare("append p50 after a node is killed, µs", after, "before", before, atMost(1.25))
	report("slowest append around the kill, µs", worst, target{})
}

// overloadRow uses the paper's 1 KiB records, since the generator shares the cores and could not offer
// twice the peak of smaller ones.
func overloadRow(b *bench) {
	l := loadgen.Load{InFlight: 128, Size: 1024}
	writers := b.openLogs(b.cluster(testbed.ClusterOptions{}), 8, l)
	closed := func() figures { return b.drive(writers, l) }
	twice := l
	twice.Rate = 2 * b.interleave(b.fewRounds(), closed)[0]["rate"].median()
	over, peak := b.pair(b.rounds, func() figures { return b.drive(writers, twice) }, closed)
	compare("1 KiB appends offered at twice the peak, commits/s", over["rate"], "the peak", peak["rate"], atLeast(0.8))
	compare("the same, p99, µs", over["p99"], "at the peak", peak["p99"], target{})
}

func variantsRow(b *bench) {
	variants := []struct {
		name    string
		options testbed.ClusterOptions
	}{
		{"default", testbed.ClusterOptions{}},
		{"write quorum 3", testbed.ClusterOptions{WriteQuorum: 3}},
		{"memory only", testbed.ClusterOptions{NodeArgs: []string{"--memory-only"}}},
		{"portable driver", testbed.ClusterOptions{Driver: "portable"}},
	}
	var one, many []side
	for _, v := range variants {
		c := b.cluster(v.options)
		one, many = append(one, b.appends(c, 1, oneInFlight)), append(many, b.appends(c, 1, manyInFlight))
	}
	latency, rate := b.interleave(b.fewRounds(), one...), b.interleave(b.fewRounds(), many...)
	for i := 1; i < len(variants); i++ {
		compare(variants[i].name+", one in flight, p50, µs", latency[i]["p50"], "default", latency[0]["p50"], target{})
		compare(variants[i].name+", 128 in flight, appends/s", rate[i]["rate"], "default", rate[0]["rate"], target{})
	}
}

func loadRow(b *bench) {
	const logs = 16
	writers := b.openLogs(b.cluster(testbed.ClusterOptions{}), logs, manyInFlight)
	rates := []float64{1e3, 3e3, 1e4, 3e4, 1e5, 2e5, 4e5, 8e5}
	var sides []side
	for _, rate := range rates {
		l := manyInFlight
		l.Rate = rate * b.scale
		sides = append(sides, func() figures { return b.drive(writers, l) })
	}
	var points []point
	for i, r := range b.interleave(b.fewRounds(), sides...) {
		p := point{r["rate"].median(), r["p50"].median(), r["p99"].median()}
		report(fmt.Sprintf("open loop, %s/s offered, %s/s committed, p50, µs", number(rates[i]*b.scale), number(p.rate)), r["p50"], target{})
		points = append(points, p)
	}
	testbed.Must(b, writePlot(b.plot, fmt.Sprintf("%d-byte appends over %d logs, Poisson arrivals", recordSize, logs), points))
}

func memoryRow(b *bench) {
	c, logs := b.cluster(testbed.ClusterOptions{}), b.scaled(2000)
	var before, perLog series
	for _, n := range c.Nodes {
		before = append(before, b.peakMemory(n.Process))
	}
	l := loadgen.Load{Rate: float64(logs), InFlight: 16, Size: recordSize, Duration: 10 * b.turn}
	data := b.drive(b.openLogs(c, logs, l), l)["count"] * recordSize
	for i, n := range c.Nodes {
		perLog = append(perLog, (b.peakMemory(n.Process)-before[i]-data)/float64(logs)/1024)
	}
	report(fmt.Sprintf("node memory beyond the data, %d logs at 1 append/s, KiB per log", logs), perLog, atMost(1024))
}

// costRow applies the paper's prices to counted disk writes and uploads. Its nodes run in this process.
func costRow(b *bench) {
	const (
		dollarsPerWrite = 6.45 / (1_073_336 * 3600) // a c6id.metal's hour, over the 4 KiB writes that its disks can do
		dollarsPerPut   = 5.0 / 1e6
		paper           = 0.00125 + 3e-10*1e6
	)
	c := testbed.StartLocal(b, testbed.ClusterOptions{Stock: true})
	l := loadgen.Load{InFlight: 16, Size: 1024, Duration: 5 * b.turn}
	millions := b.drive(b.openLogs(c, 4, l), l)["count"] / 1e6
	b.settle()
	var sum lognode.Stats
	for _, n := range c.Nodes {
		s := n.Stats()
		sum.DiskWrites, sum.RecordBytes = sum.DiskWrites+s.DiskWrites, sum.RecordBytes+s.RecordBytes
		sum.Uploads, sum.UploadBytes = sum.Uploads+s.Uploads, sum.UploadBytes+s.UploadBytes
	}
	// The last records are not uploaded yet, so PUTs count against those that are. They do not compress.
	writes, puts := float64(sum.DiskWrites)/millions, float64(sum.Uploads)/(float64(sum.UploadBytes)/1024/1e6)
	// A large write is charged as the 4 KiB writes that it fills, plus one for headers and padding.
	blocks := writes + math.Ceil(float64(sum.RecordBytes)/4096/millions)
	report("disk writes on all nodes, per million 1 KiB appends", series{writes}, target{})
	report("PUTs, per million 1 KiB appends", series{puts}, target{})
	compare("dollars per million 1 KiB appends", series{blocks*dollarsPerWrite + puts*dollarsPerPut}, "the paper", series{paper}, target{})
}
