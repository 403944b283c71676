//go:build !race

package btrlog_test

import (
	"math"
	"runtime"
	"testing"
	"time"

	"github.com/btrlog/pgbtrlog/btrlog"
)

// The race detector makes pools drop what they are given, and so allocates where the product does not.
func TestSteadyAppendsDoNotAllocate(t *testing.T) {
	ctx, _, log := start(t)
	w := openWriter(ctx, t, log, &btrlog.WriterOptions{CacheBytes: 4096})
	write(ctx, t, w, 500, 128)
	const rounds, appends = 20, 50
	data := record(1, 128)
	// The three nodes are in this process too. Their heartbeats and pages allocate now and
	// then, but whatever an append allocates would show in every round.
	fewest := uint64(math.MaxUint64)
	for range rounds {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		for range appends {
			lsn, _ := w.Queue(data)
			for w.Committed() < lsn {
				if _, _, err := w.Poll(lsn-1, -1, time.Second); err != nil {
					t.Fatal(err)
				}
			}
		}
		runtime.ReadMemStats(&after)
		fewest = min(fewest, after.Mallocs-before.Mallocs)
	}
	if fewest > appends/10 {
		t.Fatalf("%d appends took at least %d allocations in the writer and the nodes", appends, fewest)
	}
}
