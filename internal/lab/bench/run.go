package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
)

// localSync is the two modes of btrlog run, in the order in which the rows list them.
var localSync = [...]string{"on", "off"}

// underRun starts the server again under btrlog run.
func (p primary) underRun(c *testbed.Cluster, mode string) {
	p.Stop()
	p.UnderRun(c.Store, "local-sync-"+mode, "--local-sync", mode)
	p.Start()
}

// runRivals returns three like primaries: one under btrlog run in each mode, and one on three receivers.
func (b *bench) runRivals(scale, spareSegments int) []primary {
	c := b.cluster(testbed.ClusterOptions{})
	all := b.primaries(3, scale, spareSegments)
	for i, mode := range localSync {
		all[i].underRun(c, mode)
	}
	all[len(localSync)].withReceivers()
	return all
}

func sidesOf(primaries []primary, turn func(primary) side) (sides []side) {
	for _, p := range primaries {
		sides = append(sides, turn(p))
	}
	return sides
}

// compareModes prints a line for each mode.
func compareModes(measure, figure string, results []map[string]series, on, off target) {
	for i, t := range []target{on, off} {
		compare(fmt.Sprintf("run, local sync %s: %s", localSync[i], measure), results[i][figure], receivers, results[len(localSync)][figure], t)
	}
}

func runRow(b *bench) {
	all := b.runRivals(10, 0)
	for _, p := range all {
		p.touchEveryPage()
	}
	rates := func(clients int) []map[string]series {
		return b.interleave(b.rounds, sidesOf(all, func(p primary) side { return pgbench(clients, p) })...)
	}
	compareModes("pgbench -N, 1 client, commits/s", "rate", rates(1), atLeast(1.15), atLeast(1.25))
	compareModes("pgbench -N, 16 clients, commits/s", "rate", rates(16), atLeast(1.1), atLeast(1.15))
}

func runSwitchRow(b *bench) {
	results := b.interleave(b.rounds, sidesOf(b.runRivals(0, 2*switchSegments), largeCommits)...)
	compareModes("32 KiB commits across segment switches, p99.9, µs", "p99.9", results, atMost(1), atMost(1))
	compareModes("the same, p50, µs", "p50", results, target{}, target{})
}

func runBulkRow(b *bench) {
	all := b.runRivals(0, b.scaled(bulkSegments))
	results := b.interleave(b.fewRounds(), sidesOf(all, bulkLoad)...)
	compareModes(fmt.Sprintf("bulk load of %s MB of WAL, MB/s", number(results[0]["size"].median())), "rate", results, atLeast(1), atLeast(1))
	report("the supervisor's peak memory, MiB", series{b.peakMemory(all[0].Process) / (1 << 20), b.peakMemory(all[1].Process) / (1 << 20)}, atMost(128))
}

// runSlowRow gives three primaries a pg_wal on a slow disk. The nodes and the receivers keep the machine's own.
func runSlowRow(b *bench) {
	disk := testbed.NewSlowDisk(b, 4<<30, func() time.Duration { return time.Millisecond })
	all := []primary{b.primary(10, 0), b.primary(10, 0), b.primary(10, 0)}
	for i, p := range all {
		p.Stop()
		wal, moved := filepath.Join(p.Dir, "pg_wal"), filepath.Join(disk.Dir, fmt.Sprint(i))
		testbed.Command{Path: "mv", Args: []string{wal, moved}}.MustRun(b)
		testbed.Must(b, os.Symlink(moved, wal))
		p.Start()
	}
	disk.Sync()
	all[0].underRun(b.cluster(testbed.ClusterOptions{}), "off")
	all[1].withReceivers()
	for _, p := range all {
		p.touchEveryPage()
	}
	sides := append(sidesOf(all, func(p primary) side { return pgbench(1, p) }), b.syncTime(disk.Dir), b.syncTime(testbed.Dir(b)))
	r := b.interleave(b.rounds, sides...)
	const measure = "run, local sync off, slow disk: pgbench -N, 1 client, commits/s"
	compare(measure, r[0]["rate"], receivers, r[1]["rate"], atLeast(2.5))
	compare("the same", r[0]["rate"], "no standby", r[2]["rate"], atLeast(1.8))
	compare("a synced page on the slow disk, µs", r[3]["mean"], "the machine's disk", r[4]["mean"], target{})
}

// syncTime is a side that overwrites and syncs one page in a directory.
func (b *bench) syncTime(dir string) side {
	f, err := os.Create(filepath.Join(dir, "page"))
	testbed.Must(b, err)
	b.Cleanup(func() { _ = f.Close() })
	return func() figures {
		const times = 100
		page, start := make([]byte, 8192), time.Now()
		for range times {
			_, err := f.WriteAt(page, 0)
			testbed.Must(b, errors.Join(err, unix.Fdatasync(int(f.Fd()))))
		}
		return figures{"mean": micros(time.Since(start)) / times}
	}
}
