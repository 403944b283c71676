package main

import (
	"context"
	"fmt"
	"net"
	"time"

	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
	"github.com/btrlog/pgbtrlog/internal/ops/loadgen"
)

func replicaRow(b *bench) {
	b.part(func(b *bench) {
		b.visibility("sink", "main", func(p primary, c *testbed.Cluster) { p.withSink(c, "main") })
	})
	b.part(func(b *bench) {
		b.visibility("run", "local-sync-on", func(p primary, c *testbed.Cluster) { p.underRun(c, "on") })
	})
}

// visibility times a row's way from the primary to a standby. Only the path whose turn it is runs,
// since on one disk each would slow the other. The primary's commits wait for the log in both.
func (b *bench) visibility(writerName, log string, protect func(primary, *testbed.Cluster)) {
	c, p := b.cluster(testbed.ClusterOptions{}), b.primary(0, 2, "wal_keep_size = 1GB")
	p.Exec("create table lag (id int primary key)")
	addr, backup := testbed.Addr(b), p.Backup() // a later one would only start under btrlog run
	protect(p, c)
	host, port, _ := net.SplitHostPort(addr)
	followed, direct := backup.Standby(fmt.Sprintf("host=%s port=%s user=postgres", host, port)), backup.Standby(p.ConnInfo())

	ctx, writer, id := context.Background(), p.Connect().PgConn(), 0
	lag := func(standby *testbed.Postgres) figures {
		standby.Start()
		defer standby.Stop()
		reader := standby.Connect()
		once := func() time.Duration {
			id++
			start := time.Now()
			commit := writer.Exec(ctx, fmt.Sprintf("insert into lag values (%d)", id)) // returns once it is sent
			for seen := false; !seen; {
				testbed.Must(b, reader.QueryRow(ctx, "select exists (select from lag where id = $1)", id).Scan(&seen))
				if time.Since(start) > testbed.Patience {
					b.Fatalf("row %d never reached the standby", id)
				}
			}
			took := time.Since(start)
			testbed.Must(b, commit.Close())
			return took
		}
		for range 100 {
			once()
		}
		b.settle()
		var latency loadgen.Histogram
		for start := time.Now(); time.Since(start) < b.turn; time.Sleep(time.Millisecond) {
			latency.Add(once())
		}
		return percentiles(&latency)
	}
	ours, theirs := b.pair(b.rounds, func() figures {
		follower := testbed.StartBtrlog(b, "follow", "--store", c.Store, "--log", log, "--listen", addr, "--trust")
		defer follower.Stop()
		follower.WaitOutput("following")
		return lag(followed)
	}, func() figures { return lag(direct) })
	compare(writerName+": commit sent to row seen on a replica, p50, µs", ours["p50"], "a direct standby", theirs["p50"], atMost(1.3))
	compare("the same, p99, µs", ours["p99"], "a direct standby", theirs["p99"], atMost(1.5))
	compare("the same, slowest, µs", ours["max"], "a direct standby", theirs["max"], target{})
}
