package main

import (
	"fmt"
	"time"

	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
	"github.com/btrlog/pgbtrlog/internal/ops/loadgen"
)

var (
	ethernet = link{mtu: ethernetMTU}
	// nextZone is about the way to another availability zone.
	nextZone = link{mtu: ethernetMTU, delay: time.Millisecond}
)

// packetsRow compares two networks that differ only in their MTU.
func packetsRow(b *bench) {
	small, large := b.on(ethernet).cluster(testbed.ClusterOptions{}), b.on(link{mtu: largeMTU}).cluster(testbed.ClusterOptions{})
	both := func(l loadgen.Load) (_, _ map[string]series) {
		return b.pair(b.rounds, b.appends(small, 1, l), b.appends(large, 1, l))
	}
	const beside = "60,000-byte packets"
	ours, theirs := both(loadgen.Load{InFlight: 1, Size: 32 << 10})
	compare("one 32 KiB record in 1,472-byte packets, p50, µs", ours["p50"], beside, theirs["p50"], atMost(1.25))
	ours, theirs = both(loadgen.Load{InFlight: 32, Size: 64 << 10})
	compare("64 KiB records, 32 in flight, in 1,472-byte packets, MB/s", ours["MB/s"], beside, theirs["MB/s"], atLeast(0.9))
}

// lossRow has one node down, so that every lost packet holds up a commit.
func lossRow(b *bench) {
	b = b.on(ethernet)
	wire, c := b.wired(), b.cluster(testbed.ClusterOptions{})
	small, large := b.appends(c, 1, oneInFlight), b.appends(c, 1, loadgen.Load{InFlight: 1, Size: 32 << 10})
	c.Nodes[2].Kill()
	lossy := func(s side) side {
		return func() figures {
			wire.lose(1)
			defer wire.lose(0)
			return s()
		}
	}
	with, without := b.pair(b.rounds, lossy(small), small)
	compare("128-byte append at 1% loss with one node down, p99, µs", with["p99"], "no loss", without["p99"], atMost(5))
	with, without = b.pair(b.fewRounds(), lossy(large), large)
	compare("the same with 32 KiB, p99, µs", with["p99"], "no loss", without["p99"], target{})
}

// stallRow puts all nodes on one disk, so that no quorum hides its stalls.
func stallRow(b *bench) {
	b = b.on(ethernet)
	syncs := 0
	disk := testbed.NewSlowDisk(b, 4<<30, func() time.Duration {
		if syncs++; syncs%50 == 0 {
			return 50 * time.Millisecond
		}
		return time.Millisecond
	})
	wire, c := b.wired(), b.cluster(testbed.ClusterOptions{Dir: disk.Dir, NodeArgs: []string{"--preallocate", "64MiB"}})
	counted := func(inFlight int) side {
		l := loadgen.Load{InFlight: inFlight, Size: 1000, Duration: b.turn} // a record fits one packet
		writers := b.openLogs(c, 1, l)
		resends := func() (sum uint64) {
			for _, n := range writers[0].Stats().Nodes {
				sum += n.Resends
			}
			return sum
		}
		return func() figures {
			all, large, resent := wire.packets.Load(), wire.large.Load(), resends()
			f := b.drive(writers, l)
			b.settle() // the third node's copies may still be on their way
			all, large, resent = wire.packets.Load()-all, wire.large.Load()-large, resends()-resent
			f["on the wire"] = 100 * (1 - f["count"]*float64(len(c.Nodes))/float64(large))
			f["by the writer"] = 100 * float64(resent) / float64(all)
			f["small"] = 100 * float64(all-large) / float64(all)
			return f
		}
	}
	one, many := b.pair(b.rounds, counted(1), counted(32))
	report("packets resent when 1 sync in 50 stalls for 50 ms, one in flight, counted on the wire, %", one["on the wire"], atMost(1))
	report("the same, 32 in flight, counted by the writer, %", many["by the writer"], atMost(1))
	report("the writer's packets with no record, one in flight, %", one["small"], target{})
	report("slowest append, µs", one["max"], target{})
}

// zoneRow has the nodes and the receivers 1 ms away. The sink is on the primary's host.
func zoneRow(b *bench) {
	b = b.on(nextZone)
	c := b.cluster(testbed.ClusterOptions{})
	all := b.primaries(3, 10, 0)
	all[0].underRun(c, "on")
	all[1].withSink(c, "sink")
	all[2].withReceivers()
	for _, p := range all {
		p.touchEveryPage()
	}
	for _, load := range []struct {
		clients int
		target
	}{{1, atLeast(1.1)}, {16, atLeast(1)}, {64, target{}}} {
		r := b.interleave(b.rounds, sidesOf(all, func(p primary) side { return pgbench(load.clients, p) })...)
		measure := fmt.Sprintf("1 ms away: pgbench -N, %s, commits/s", clients(load.clients))
		compare("run, "+measure, r[0]["rate"], receivers, r[2]["rate"], load.target)
		compare("sink, "+measure, r[1]["rate"], receivers, r[2]["rate"], target{})
	}
}

// linksRow shows what the benchmark's networks add to an append that waits for no disk.
func linksRow(b *bench) {
	wired := b.on(ethernet)
	wired.wired()
	var sides []side
	for _, far := range []*bench{b, b.on(ethernet), wired, b.on(nextZone)} {
		sides = append(sides, b.appends(far.cluster(testbed.ClusterOptions{NodeArgs: []string{"--memory-only"}}), 1, oneInFlight))
	}
	r := b.interleave(b.fewRounds(), sides...)
	for i, name := range []string{"Ethernet", "a wire without delay", "a wire with 1 ms"} {
		report(name+" adds to an append on memory-only nodes, p50, µs", r[i+1]["p50"].minus(r[0]["p50"]), target{})
	}
}
