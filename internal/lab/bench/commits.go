package main

import (
	"context"
	"crypto/rand"
	"fmt"
	"time"

	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
	"github.com/btrlog/pgbtrlog/internal/ops/loadgen"
)

func pgbenchRow(b *bench) {
	sink, peer := b.rivals(b.cluster(testbed.ClusterOptions{}), "main", 10, 0)
	// The first change to each page logs all of it, which is not the steady state.
	for _, p := range []primary{sink, peer} {
		p.touchEveryPage()
	}
	ours, theirs := b.pair(b.rounds, pgbench(1, sink), pgbench(1, peer))
	compare("pgbench -N, 1 client, commits/s", ours["rate"], receivers, theirs["rate"], atLeast(0.95))
	ours, theirs = b.pair(b.rounds, pgbench(16, sink), pgbench(16, peer))
	compare("pgbench -N, 16 clients, commits/s", ours["rate"], receivers, theirs["rate"], atLeast(1))
}

func (p primary) touchEveryPage() {
	p.Exec("update pgbench_accounts set abalance = 1 where aid % 50 = 0")
}

// switchSegments is how many segments a turn of largeCommits fills.
const switchSegments = 6

// largeCommits commits 32 KiB at a time. One commit in 512 then crosses into a new segment, so p99.9 sees them.
func largeCommits(p primary) side {
	const size, perSegment = 32 << 10, 512
	b := p.b
	conn, message := p.Connect(), make([]byte, size)
	return func() figures {
		var latency loadgen.Histogram
		for range b.scaled(switchSegments * perSegment) {
			rand.Read(message)
			start := time.Now()
			_, err := conn.Exec(context.Background(), "select pg_logical_emit_message(true, '', $1::bytea)", message)
			latency.Add(time.Since(start))
			testbed.Must(b, err)
		}
		p.Exec("checkpoint") // recycles the segments
		return percentiles(&latency)
	}
}

func switchRow(b *bench) {
	sink, peer := b.rivals(b.cluster(testbed.ClusterOptions{}), "main", 0, 2*switchSegments)
	ours, theirs := b.pair(b.rounds, largeCommits(sink), largeCommits(peer))
	compare("32 KiB commits across segment switches, p99.9, µs", ours["p99.9"], receivers, theirs["p99.9"], atMost(1))
	compare("the same, p50, µs", ours["p50"], receivers, theirs["p50"], target{})
}

// bulkSegments is about how many segments a turn of bulkLoad fills.
const bulkSegments = 60

func bulkLoad(p primary) side {
	const rowsPerGB = 3_640_000 // of 275 bytes of WAL
	b := p.b
	return func() figures {
		p.Exec("drop table if exists bulk; create table bulk (id int, hash text, filler text)")
		p.Exec("checkpoint")
		before, start := p.walBytes(), time.Now()
		p.Exec("insert into bulk select i, md5(i::text), repeat('x', 180) from generate_series(1, $1::int) i", b.scaled(rowsPerGB))
		seconds, megabytes := time.Since(start).Seconds(), (p.walBytes()-before)/1e6
		p.Exec("truncate bulk")
		return figures{"rate": megabytes / seconds, "size": megabytes}
	}
}

func bulkRow(b *bench) {
	sink, peer := b.rivals(b.cluster(testbed.ClusterOptions{}), "main", 0, b.scaled(bulkSegments))
	ours, theirs := b.pair(b.fewRounds(), bulkLoad(sink), bulkLoad(peer))
	compare(fmt.Sprintf("bulk load of %s MB of WAL, MB/s", number(ours["size"].median())), ours["rate"], receivers, theirs["rate"], atLeast(1))
}

func primariesRow(b *bench) {
	c := b.cluster(testbed.ClusterOptions{})
	var sinks, peers []primary
	for i := range b.scaled(8) {
		sink, peer := b.rivals(c, fmt.Sprint("primary-", i), 1, 1)
		sink.touchEveryPage()
		peer.touchEveryPage()
		sinks, peers = append(sinks, sink), append(peers, peer)
	}
	ours, theirs := b.pair(b.rounds, pgbench(1, sinks...), pgbench(1, peers...))
	compare(fmt.Sprintf("%d primaries, 1 client each, commits/s", len(sinks)), ours["rate"], receivers+" each", theirs["rate"], atLeast(1.2))
}

// hopsRow finds each hop's time as the difference between two set-ups, one with the hop and one without.
func hopsRow(b *bench) {
	disk, memory := b.cluster(testbed.ClusterOptions{}), b.cluster(testbed.ClusterOptions{NodeArgs: []string{"--memory-only"}})
	alone, onMemory, onDisk := b.primary(10, 0), b.primary(10, 0), b.primary(10, 0)
	onMemory.withSink(memory, "main")
	onDisk.withSink(disk, "main")
	mean := func(p primary, synchronousCommit string) side {
		p.touchEveryPage()
		return func() figures {
			return figures{"mean": 1e6 / p.startPgbench(1, "PGOPTIONS=-c synchronous_commit="+synchronousCommit)()}
		}
	}
	small := loadgen.Load{InFlight: 1, Size: 512}
	r := b.interleave(b.rounds, mean(alone, "off"), mean(alone, "local"), mean(onMemory, "on"), mean(onDisk, "on"), b.appends(memory, 1, small))
	work, local, inMemory, whole := r[0]["mean"], r[1]["mean"], r[2]["mean"], r[3]["mean"]
	roundTrip := r[4]["p50"]
	for _, hop := range []struct {
		name string
		time series
	}{
		{"the statements", work},
		{"the primary's own WAL sync", local.minus(work)},
		{"walsender to sink and back", inMemory.minus(local).minus(roundTrip)},
		{"sink to a quorum and back", roundTrip},
		{"the nodes' synced write", whole.minus(inMemory)},
	} {
		compare(hop.name+", µs", hop.time, "the transaction", whole, target{})
	}
	compare("the primary's own WAL sync, µs", local.minus(work), "the wait at commit", whole.minus(work), target{})
}
