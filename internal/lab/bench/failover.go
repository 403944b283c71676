package main

import (
	"fmt"
	"runtime"
	"strconv"
	"sync"
	"time"

	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
)

// trio is three hosts of one database, under btrlog or under Patroni.
type trio struct {
	b     *bench
	hosts testbed.Hosts
	// ready starts the hosts that do not run, waits until any may fail, and returns the primary.
	ready      func() *testbed.Host
	switchOver func(from *testbed.Host)
}

func (b *bench) failoverTrio(first *testbed.Postgres) trio {
	c, hosts := b.cluster(testbed.ClusterOptions{}), testbed.NewHosts(first)
	hosts.StartFailover(c.Store, "main")
	return trio{b, hosts,
		func() *testbed.Host { hosts.Revive(); return hosts.WaitHealthy() },
		func(*testbed.Host) { testbed.Btrlog(b, "switchover", "--store", c.Store, "--log", "main").MustRun(b) },
	}
}

// gap is a side that strikes the primary, and times the longest gap between one client's acknowledged commits.
// The client has the list of hosts, and gives up on one that is silent for a second. Afterwards the host is mended, and rejoins.
func (t trio) gap(strike, mend func(primary *testbed.Host)) side {
	return func() figures {
		old := t.ready()
		load := testbed.LoadOptions{Pause: 10 * time.Millisecond, Timeout: time.Second}.Start(t.b, t.hosts.ConnInfo())
		load.WaitMore(20)
		start := time.Now()
		strike(old)
		testbed.Eventually(t.b, "a commit on another host", func() bool { return load.Acks()[load.Acked()-1].Server != old.Addr() })
		load.WaitMore(20)
		gap := load.LongestGap(start)
		load.Stop()
		mend(old)
		load.Verify(t.ready().Postgres)
		return figures{"s": gap.Seconds()}
	}
}

func (b *bench) trios() (ours, theirs trio) {
	return b.failoverTrio(testbed.NewPostgres(b, testbed.PostgresOptions{Stock: true})), b.patroniTrio()
}

func failoverRow(b *bench) {
	ours, theirs := b.trios()
	// Both sides are struck at once, since Patroni only waits for its lease while btrlog fails over and rejoins.
	// A frozen host is then reset, as by a watchdog: without one, a thawed Patroni may take the lead back.
	reset := (*testbed.Host).Kill
	both := func(strike func(*testbed.Host)) side {
		return func() figures {
			var btrlog, patroni figures
			var sides sync.WaitGroup
			sides.Go(func() { btrlog = ours.gap(strike, reset)() })
			sides.Go(func() { patroni = theirs.gap(strike, reset)() })
			sides.Wait()
			if btrlog == nil || patroni == nil {
				b.Fatalf("a side did not fail over")
			}
			return figures{"btrlog": btrlog["s"], "Patroni": patroni["s"]}
		}
	}
	killed, frozen := b.pair(b.fewRounds(), both((*testbed.Host).Kill), both((*testbed.Host).Pause))
	compare("longest gap in commits when the primary's host is killed, s", killed["btrlog"], "Patroni", killed["Patroni"], atMost(0.25))
	compare("the same, when it is frozen, s", frozen["btrlog"], "Patroni", frozen["Patroni"], atMost(0.25))
}

func switchoverRow(b *bench) {
	ours, theirs := b.trios()
	leave := func(*testbed.Host) {}
	btrlog, patroni := b.pair(b.fewRounds(), ours.gap(ours.switchOver, leave), theirs.gap(theirs.switchOver, leave))
	compare("longest gap in commits at a switchover, s", btrlog["s"], "Patroni", patroni["s"], atMost(0.5))
}

// saturatedRow runs two pgbenches: writers wait for disks, so readers take what they leave of the cores.
// Either fails if a connection breaks, as it would if the primary only restarted.
func saturatedRow(b *bench) {
	first := b.primary(10, 0)
	first.Stop()
	t := b.failoverTrio(first.Postgres)
	primary, seconds := t.ready(), b.scaled(600)
	before := primary.Probe("/primary").Timeline
	load := testbed.LoadOptions{Pause: 10 * time.Millisecond}.Start(b, t.hosts.ConnInfo())
	load.WaitMore(1)

	start := time.Now()
	idleBefore, allBefore := cpuTicks()
	var runs []*testbed.Process
	for _, flags := range [][]string{{"-N", "-c32"}, {"-S", fmt.Sprint("-c", min(2*runtime.NumCPU(), 48))}} {
		c := primary.Tool("pgbench", append(flags, "-n", "-M", "prepared", "-j", strconv.Itoa(runtime.NumCPU()), "-T", strconv.Itoa(seconds))...)
		c.Timeout = testbed.Patience + time.Duration(seconds)*time.Second
		runs = append(runs, c.Start(b))
	}
	writers, readers := runs[0].Wait(), runs[1].Wait()
	idle, all := cpuTicks()
	gap := load.LongestGap(start)

	now := t.hosts.Primary()
	report(fmt.Sprintf("failovers in %d s of pgbench on saturated cores", seconds), series{float64(now.Probe("/primary").Timeline - before)}, atMost(0))
	report("the cores' busy time, %", series{100 - 100*(idle-idleBefore)/(all-allBefore)}, atLeast(95))
	report("longest gap in one client's commits, s", series{gap.Seconds()}, target{})
	if writers.Code != 0 || readers.Code != 0 {
		b.Fatalf("pgbench: %s%s", writers.Stderr, readers.Stderr)
	}
	report("pgbench -N, 32 clients, commits/s", series{b.find(`tps = ([\d.]+)`, writers.Stdout)}, target{})
	load.Verify(now.Postgres)
}

// cpuTicks returns the time that all cores have been idle, and have existed.
func cpuTicks() (idle, all float64) {
	var user, nice, system, waiting, irq, softIRQ float64
	_, _ = fmt.Sscanf(proc("stat"), "cpu %f %f %f %f %f %f %f", &user, &nice, &system, &idle, &waiting, &irq, &softIRQ)
	return idle + waiting, user + nice + system + idle + waiting + irq + softIRQ
}
