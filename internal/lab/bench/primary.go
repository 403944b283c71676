package main

import (
	"cmp"
	"fmt"
	"strconv"
	"time"

	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
)

const receivers = "3 pg_receivewal"

// primary is a PostgreSQL with its own defaults.
type primary struct {
	*testbed.Postgres
	b *bench
}

// cluster starts three nodes as a user would. By default they must be on io_uring, not fall back quietly.
func (b *bench) cluster(o testbed.ClusterOptions) *testbed.Cluster {
	o.Stock, o.Places = true, b.places[:]
	if o.Driver == "" {
		o.Driver = "io_uring"
	}
	return testbed.StartCluster(b, o)
}

// primary starts a server with pgbench's tables at a scale (0 for none), and with spare WAL segments, as
// one that has run for a while has. Making a segment would otherwise dominate the slow commits.
func (b *bench) primary(scale, spareSegments int, settings ...string) primary {
	p := primary{testbed.NewPostgres(b, testbed.PostgresOptions{
		Stock: true, Settings: append([]string{"min_wal_size = 1GB"}, settings...),
	}), b}
	if b.ip != "" {
		p.Configure(testbed.Setting("listen_addresses", "127.0.0.1,"+b.ip))
		p.WriteFile("pg_hba.conf", "host all,replication all samenet trust\n")
	}
	p.Start()
	if scale > 0 {
		p.Tool("pgbench", "-i", "-q", "-s", strconv.Itoa(b.scaled(scale))).MustRun(b)
	}
	for range spareSegments {
		p.Exec("select pg_logical_emit_message(false, '', ''), pg_switch_wal()")
	}
	p.Exec("checkpoint")
	return p
}

// primaries starts like servers, all with cold buffers, so that one that is restarted has no handicap.
func (b *bench) primaries(count, scale, spareSegments int) (all []primary) {
	for range count {
		p := b.primary(scale, spareSegments)
		p.Stop()
		p.Start()
		all = append(all, p)
	}
	return all
}

// withSink makes commits wait for the cluster.
func (p primary) withSink(c *testbed.Cluster, log string, flags ...string) *testbed.Process {
	sink := testbed.StartSink(p.b, c.Store, log, p.ConnInfo(), flags...)
	p.RequireSync("btrlog")
	return sink
}

// withReceivers makes commits wait for the quorum that stock PostgreSQL offers.
func (p primary) withReceivers() {
	names := []string{"a", "b", "c"}
	for i, name := range names {
		p.Exec("select pg_create_physical_replication_slot($1, true)", name)
		c := p.Tool("pg_receivewal", "--synchronous", "--slot", name, "-D", testbed.Dir(p.b), "-d", "application_name="+name,
			"-h", cmp.Or(p.b.ip, "127.0.0.1"))
		c.Confine = p.b.places[i].Enter
		c.Start(p.b)
	}
	p.Configure(testbed.Setting("synchronous_standby_names", "ANY 2 (a,b,c)"))
	for _, name := range names {
		p.WaitSync(name)
	}
	p.Exec("checkpoint")
}

// rivals returns two like primaries, one on a sink and one on three receivers.
func (b *bench) rivals(c *testbed.Cluster, log string, scale, spareSegments int) (ours, theirs primary) {
	ours, theirs = b.primary(scale, spareSegments), b.primary(scale, spareSegments)
	ours.withSink(c, log)
	theirs.withReceivers()
	return ours, theirs
}

// startPgbench runs for three turns, in whole seconds, since its sessions start cold. The function that it returns waits for the rate.
func (p primary) startPgbench(clients int, env ...string) func() float64 {
	seconds := int(max((3 * p.b.turn).Round(time.Second), time.Second).Seconds())
	seconds += clients / 32 // connecting counts against the time, though not against the rate
	c := p.Tool("pgbench", "-n", "-N", "-M", "prepared", fmt.Sprint("-c", clients), fmt.Sprint("-T", seconds))
	c.Env, c.Timeout = append(c.Env, env...), testbed.Patience+3*p.b.turn
	run := c.Start(p.b)
	return func() float64 {
		result := run.Wait()
		if result.Code != 0 {
			p.b.Fatalf("pgbench: %s", result.Stderr)
		}
		return p.b.find(`tps = ([\d.]+)`, result.Stdout)
	}
}

// pgbench is a side that runs on all the primaries at once, and sums their rates.
func pgbench(clients int, primaries ...primary) side {
	return func() figures {
		var runs []func() float64
		for _, p := range primaries {
			runs = append(runs, p.startPgbench(clients))
		}
		f := figures{}
		for _, rate := range runs {
			f["rate"] += rate()
		}
		return f
	}
}

func clients(count int) string {
	if count == 1 {
		return "1 client"
	}
	return fmt.Sprint(count, " clients")
}

func (p primary) walBytes() float64 {
	return testbed.Query[float64](p.Postgres, "select (pg_current_wal_lsn() - '0/0')::float8")
}
