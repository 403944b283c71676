//go:build !race

package btrlog_test

import (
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
	const appends = 1000
	data := record(1, 128)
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
	// The three nodes are in this process too. Pages, index growth and heartbeats remain.
	if n := after.Mallocs - before.Mallocs; n > appends/2 {
		t.Fatalf("%d appends took %d allocations in the writer and the nodes", appends, n)
	}
}
