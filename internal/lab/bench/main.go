// Command bench is "make bench": it measures btrlog beside its peers on this machine.
//
// Machines drift, so whatever is compared takes turns within one run, and a ratio is the median of the
// rounds' ratios. Everything runs with the defaults that users get, in separate processes, on loopback
// or on a network of namespaces.
package main

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
)

type row struct {
	name, about string
	run         func(*bench)
	where       placement
}

// placement says where a row's servers may be.
type placement int

const (
	onLoopback placement = iota
	anyLink              // on the one that the flags describe
	ownLinks             // on those that the row makes
)

var rows = []row{
	{"pgbench", "pgbench -N at 1 and 16 clients, beside three pg_receivewal", pgbenchRow, anyLink},
	{"run", "the same under btrlog run, with and without local syncs", runRow, anyLink},
	{"run-slow", "btrlog run when each sync of the primary's disk takes 1 ms more; needs root", runSlowRow, anyLink},
	{"run-switch", "commit p99.9 across segment switches, under btrlog run", runSwitchRow, anyLink},
	{"run-bulk", "a load of 1 GB of WAL, under btrlog run", runBulkRow, anyLink},
	{"zone", "pgbench under btrlog run and through the sink, with the nodes 1 ms away; needs root", zoneRow, ownLinks},
	{"switch", "commit p99.9 across segment switches", switchRow, anyLink},
	{"bulk", "a load of 1 GB of WAL, until flushed", bulkRow, anyLink},
	{"primaries", "eight primaries on one cluster", primariesRow, anyLink},
	{"replica", "a row's way to a replica, beside a direct standby", replicaRow, onLoopback},
	{"spare", "how long commits wait for a spare sink to take over", spareRow, anyLink},
	{"failover", "the gap in commits when the primary's host is killed or frozen, beside Patroni", failoverRow, onLoopback},
	{"switchover", "the same for a switchover", switchoverRow, onLoopback},
	{"saturated", "failovers in ten minutes of pgbench on saturated cores", saturatedRow, onLoopback},
	{"floor", "append latency, beside three bare UDP servers", floorRow, anyLink},
	{"etcd", "append latency and rate, beside etcd", etcdRow, anyLink},
	{"packets", "large records in Ethernet's packets, beside loopback's; needs root", packetsRow, ownLinks},
	{"loss", "append p99 at 1% loss with one node down; needs root", lossRow, ownLinks},
	{"stall", "packets resent when the nodes' disk stalls; needs root", stallRow, ownLinks},
	{"links", "what the benchmark's networks add to an append; needs root", linksRow, ownLinks},
	{"kill", "append latency when a node is killed", killRow, anyLink},
	{"overload", "twice the load that the cluster can take", overloadRow, anyLink},
	{"restore", "restore time and archive size, beside pgBackRest", restoreRow, onLoopback},
	{"backup", "backups and a recovery of 1.6 GB of pgbench's data, beside pgBackRest", backupRow, onLoopback},
	{"backup-mixed", "the same with less regular data", backupMixedRow, onLoopback},
	{"backup-scale", "time and memory for ten times the data", backupScaleRow, onLoopback},
	{"backup-tables", "the same for 100,000 small tables", backupTablesRow, onLoopback},
	{"long", "one restore from a log ten times longer", longRow, onLoopback},
	{"memory", "node memory with 2,000 slow logs", memoryRow, anyLink},
	{"steady", "allocations per append, and idle CPU", steadyRow, onLoopback},
	{"load", "latency against load, with a plot", loadRow, anyLink},
	{"variants", "quorum 3, memory only, and the portable driver", variantsRow, anyLink},
	{"cost", "dollars per million appends", costRow, onLoopback},
	{"idle", "dollars a month for the requests of idle databases and replicas; takes 11 minutes", idleRow, onLoopback},
	{"hops", "where a commit's time goes", hopsRow, anyLink},
}

// settings come from the flags.
type settings struct {
	rounds   int
	turn     time.Duration
	scale    float64
	plot     string
	save     string
	headline string
	link     link
}

// bench is one row's run.
type bench struct {
	testbed.TB
	settings
	network
}

// scaled shrinks a size by -scale.
func (s settings) scaled(n int) int { return max(int(float64(n)*s.scale), 1) }

func main() {
	if len(os.Args) > 1 && os.Args[1] == floorCommand {
		fmt.Fprintln(os.Stderr, serveFloor(os.Args[2], os.Args[3]))
		os.Exit(1)
	}
	if len(os.Args) > 1 && os.Args[1] == wireCommand {
		fmt.Fprintln(os.Stderr, serveWire(os.Args[2], os.Args[3], os.Args[4]))
		os.Exit(1)
	}
	var s settings
	flag.IntVar(&s.rounds, "rounds", 7, "rounds of each comparison; the slow rows run a third as many")
	flag.DurationVar(&s.turn, "turn", time.Second, "length of one side's turn in a round")
	flag.Float64Var(&s.scale, "scale", 1, "share of the full data sizes, for a quick check")
	flag.StringVar(&s.plot, "plot", "bin/latency-load.svg", "`file` for the plot of latency against load")
	flag.StringVar(&s.save, "save", "", "add the rounds of each comparison to this `file`")
	flag.StringVar(&s.headline, "headline", "", "run nothing, but draw the README's plot into this `file`, from the results in that of -save")
	flag.IntVar(&s.link.mtu, "mtu", 0, "put the nodes and the peers' servers on Ethernet with this MTU, as root (default 1500 with -delay or -loss)")
	flag.DurationVar(&s.link.delay, "delay", 0, "add this to a round trip to them")
	flag.Float64Var(&s.link.loss, "loss", 0, "lose this `percentage` of the packets to them, and from them")
	flag.Usage = usage
	flag.Parse()
	if s.link != (link{}) {
		s.link.mtu = cmp.Or(s.link.mtu, ethernetMTU)
	}
	chosen, err := choose(flag.Args(), s.link)
	if err := errors.Join(err, s.check()); err != nil {
		fmt.Fprintln(os.Stderr, err)
		usage()
		os.Exit(2)
	}
	run := func(t testbed.TB) { runRows(t, s, chosen) }
	if s.headline != "" {
		run = func(t testbed.TB) { testbed.Must(t, writeHeadline(s.headline, s.save)) }
	}
	if !testbed.Main(run) {
		os.Exit(1)
	}
}

func (s settings) check() error {
	switch l := s.link; {
	case s.rounds < 1 || s.rounds > 1000 || s.turn <= 0 || !(s.scale > 0):
		return errors.New("-rounds, -turn and -scale must be positive, and -rounds at most 1000")
	case l != link{} && (l.mtu < 1280 || l.mtu > largeMTU):
		return fmt.Errorf("-mtu must be from 1280 to %d", largeMTU)
	case s.headline != "" && (s.save == "" || flag.NArg() > 0):
		return errors.New("-headline needs -save, and takes no rows")
	case l.delay < 0 || !(l.loss >= 0 && l.loss < 100):
		return errors.New("-delay and -loss must not be negative, and -loss must be under 100")
	}
	return nil
}

func usage() {
	fmt.Fprintln(os.Stderr, "usage: make bench [ROWS='row ...'] [BENCHFLAGS='flag ...']\n\nrows:")
	for _, r := range rows {
		fmt.Fprintf(os.Stderr, "  %-14s %s\n", r.name, r.about)
	}
	fmt.Fprintln(os.Stderr, "\nflags:")
	flag.PrintDefaults()
}

// choose returns the named rows, or all that can run on the link.
func choose(names []string, l link) (chosen []row, err error) {
	unfit := func(r row) bool { return l != link{} && r.where != anyLink }
	if len(names) == 0 {
		return slices.DeleteFunc(slices.Clone(rows), unfit), nil
	}
	for _, name := range names {
		i := slices.IndexFunc(rows, func(r row) bool { return r.name == name })
		if i < 0 {
			return nil, fmt.Errorf("there is no row %q", name)
		}
		if unfit(rows[i]) {
			return nil, fmt.Errorf("row %s does not take -mtu, -delay or -loss", name)
		}
		chosen = append(chosen, rows[i])
	}
	return chosen, nil
}

func runRows(t testbed.TB, s settings, chosen []row) {
	if !testbed.Isolated() {
		fmt.Printf("%s; %v; medians (90%% confidence) of %d rounds of %v, scale %v\n\n%s", machine(), s.link, s.rounds, s.turn, s.scale, tableHeader)
	}
	// After an interrupt the row must finish its cleanup, since Patroni's servers do not die with this process.
	ended := make(chan struct{})
	defer close(ended)
	t.Cleanup(func() { <-ended })
	for _, r := range chosen {
		if !testbed.Main(func(t testbed.TB) { runOne(&bench{TB: t, settings: s}, r) }) {
			t.Fatalf("row %s failed", r.name)
		}
	}
}

// runOne leaves a row that needs a network to a copy of this program, which has no way out to install a peer.
func runOne(b *bench, r row) {
	if (r.where == ownLinks || b.link != link{}) && !testbed.Isolated() {
		if b.peer("ip", "iproute2"); r.name == "etcd" {
			b.peer("etcd", "etcd-server")
		}
		testbed.Isolate(b, append(slices.Clone(os.Args[1:len(os.Args)-flag.NArg()]), r.name))
		return
	}
	start := time.Now()
	b.Cleanup(func() { b.Logf("row %s took %.0f s", r.name, time.Since(start).Seconds()) })
	compared = nil
	r.run(b.on(b.link))
	if b.save != "" {
		testbed.Must(b, saveResults(b.save, r.name, b.link, compared))
	}
}
