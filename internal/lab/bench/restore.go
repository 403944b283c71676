package main

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"time"

	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
)

// archivingCluster flushes early, only so that the benchmark need not wait for the last records.
func (b *bench) archivingCluster() *testbed.Cluster {
	return b.cluster(testbed.ClusterOptions{Store: testbed.FileStore(b), NodeArgs: []string{"--flush-age", "5s"}})
}

func (b *bench) awaitArchive(c *testbed.Cluster, name string) {
	ctx := testbed.Context(b)
	log, err := c.Client(nil).Open(ctx, name)
	testbed.Must(b, err)
	end, err := log.End(ctx)
	testbed.Must(b, err)
	testbed.Eventually(b, "the archive", func() bool {
		archived, err := log.ArchiveOnly().End(ctx)
		return err == nil && archived >= end
	})
}

func (p primary) segment() int      { return int(p.walBytes()) >> 24 }
func segmentName(number int) string { return fmt.Sprintf("%08X%08X%08X", 1, number>>8, number&0xff) }

// recoveryDir looks enough like a data directory in recovery for both restore commands.
func (p primary) recoveryDir() string {
	dir := testbed.Dir(p.b)
	testbed.Command{Path: "sh", Dir: dir, AsPostgres: true, Args: []string{"-ec", `mkdir pg_wal global base; touch recovery.signal
		cp "$1/PG_VERSION" .; cp "$1/global/pg_control" global`, "sh", p.Dir}}.MustRun(p.b)
	return dir
}

const restoredPath = "pg_wal/RECOVERYXLOG"

func restoreRow(b *bench) {
	c, pgbackrest := b.archivingCluster(), b.peer("pgbackrest", "pgbackrest")
	repo, scratch := testbed.Dir(b), testbed.Dir(b)
	p := b.primary(0, 0, testbed.Setting("unix_socket_directories", scratch), "archive_mode = on", "archive_command = 'true # pgbackrest'", "wal_keep_size = 2GB")
	backrest := func(dataDir string, args ...string) testbed.Command {
		return testbed.Command{Path: pgbackrest, AsPostgres: true, Dir: dataDir, Args: append([]string{
			"--no-config", "--stanza=main", "--repo1-path=" + repo, "--pg1-path=" + dataDir, "--lock-path=" + scratch, "--log-level-file=off",
		}, args...)}
	}
	backrest(p.Dir, "--pg1-socket-path="+scratch, fmt.Sprint("--pg1-port=", p.Port), "--pg1-user=postgres", "stanza-create").MustRun(b)

	sink, first := p.withSink(c, "main"), p.segment()
	p.Tool("pgbench", "-i", "-q", "-s", strconv.Itoa(b.scaled(20))).MustRun(b)
	p.Exec("checkpoint")
	p.Tool("pgbench", "-n", "-N", "-M", "prepared", "-c16", fmt.Sprint("-t", b.scaled(1500))).MustRun(b)
	p.Exec("select pg_switch_wal()")
	p.Exec("create table after_the_switch ()")
	sink.Stop()
	var names []string
	for n := first; n < p.segment(); n++ {
		names = append(names, segmentName(n))
		backrest(p.Dir, "--compress-type=zst", "archive-push", "pg_wal/"+segmentName(n)).MustRun(b)
	}
	b.awaitArchive(c, "main")
	storeDir := c.Store[len("file://"):]
	compare(fmt.Sprintf("archive of %d segments, MB", len(names)), series{b.treeSize(storeDir) / 1e6},
		"pgBackRest", series{b.treeSize(filepath.Join(repo, "archive")) / 1e6}, atMost(1.25))

	inSequence := func(command func(dir string) testbed.Command) side {
		return func() figures {
			dir := p.recoveryDir()
			var total time.Duration
			for _, name := range names {
				run := command(dir)
				run.Args, run.Dir, run.AsPostgres = append(run.Args, name, restoredPath), dir, true
				total += b.timed(run)
				// Checked only at the end, since a pause here would be free time for reading ahead.
				testbed.Must(b, os.Rename(filepath.Join(dir, restoredPath), filepath.Join(dir, name)))
			}
			end := command(dir) // as recovery ends, which also stops reading ahead
			end.Args, end.Dir, end.AsPostgres = append(end.Args, "00000002.history", "pg_wal/RECOVERYHISTORY"), dir, true
			end.Run(b)
			for _, name := range names {
				b.requireSame(filepath.Join(dir, name), filepath.Join(p.Dir, "pg_wal", name))
				testbed.Must(b, os.Remove(filepath.Join(dir, name)))
			}
			return figures{"ms": micros(total) / 1e3 / float64(len(names))}
		}
	}
	restore := inSequence(func(string) testbed.Command { return testbed.Btrlog(b, "restore", "--store", c.Store, "--log", "main") })
	ours, theirs := b.pair(b.rounds, restore, inSequence(func(dir string) testbed.Command { return backrest(dir, "archive-get") }))
	compare("restore in sequence, ms per segment", ours["ms"], "pgBackRest", theirs["ms"], atMost(0.5))
	ours, theirs = b.pair(b.fewRounds(), restore, inSequence(func(dir string) testbed.Command {
		return backrest(dir, "--archive-async", "--process-max=2", "--spool-path="+dir, "archive-get")
	}))
	compare("the same", ours["ms"], "pgBackRest, asynchronous", theirs["ms"], target{})
}

func (b *bench) timed(c testbed.Command) time.Duration {
	start := time.Now()
	c.MustRun(b)
	return time.Since(start)
}

func (b *bench) requireSame(got, want string) {
	a, err := os.ReadFile(got)
	testbed.Must(b, err)
	original, err := os.ReadFile(want)
	if testbed.Must(b, err); !bytes.Equal(a, original) {
		b.Fatalf("%s differs from %s", got, want)
	}
}

// longRow turns reading ahead off, which would do more work where there is more log.
func longRow(b *bench) {
	c, gnuTime := b.archivingCluster(), b.peer("time", "time")
	middleOf := func(log string, segments int) side {
		p := b.primary(0, 0, "fsync = off")
		sink, first := p.withSink(c, log), p.segment()
		p.Exec("select count(pg_logical_emit_message(true, '', repeat(md5(i::text), 250))) from generate_series(1, $1::int) i", 2100*segments)
		sink.Stop()
		p.Stop()
		b.awaitArchive(c, log)
		return func() figures {
			run := testbed.Command{Path: gnuTime, Dir: p.recoveryDir(), AsPostgres: true, Args: []string{
				"-f", "%M", "-o", "peak", testbed.Binary(b),
				"restore", "--store", c.Store, "--log", log, "--cache-size", "0", segmentName(first + segments/2), restoredPath,
			}}
			elapsed := b.timed(run)
			peak, err := os.ReadFile(filepath.Join(run.Dir, "peak"))
			testbed.Must(b, err)
			return figures{"ms": micros(elapsed) / 1e3, "MiB": b.find(`(\d+)`, string(peak)) / 1024}
		}
	}
	segments := b.scaled(8)
	long, short := b.pair(b.rounds, middleOf("long", 10*segments), middleOf("short", segments))
	measure, beside := fmt.Sprintf("one restore from %d segments", 10*segments), fmt.Sprint("from ", segments)
	compare(measure+", ms", long["ms"], beside, short["ms"], atMost(1.5))
	compare(measure+", MiB", long["MiB"], beside, short["MiB"], atMost(1.5))
}
