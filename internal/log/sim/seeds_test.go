package sim

import (
	"flag"
	"runtime"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"testing"
)

var (
	oneSeed   = flag.Uint64("seed", 0, "replay this seed, with a trace")
	firstSeed = flag.Uint64("first", 1, "the first seed to run")
	seedCount = flag.Uint64("seeds", 400, "how many seeds to run")
	showMost  = flag.Int64("failures", 1, "stop after this many failures")
)

func TestSeeds(t *testing.T) {
	if *oneSeed != 0 {
		if _, err := simulate(*oneSeed, t.Logf); err != nil {
			t.Fatal(err)
		}
		return
	}
	defer debug.SetGCPercent(debug.SetGCPercent(1000))
	var started atomic.Uint64
	var failures atomic.Int64
	var runners sync.WaitGroup
	for range runtime.GOMAXPROCS(0) {
		runners.Go(func() {
			for n := started.Add(1); n <= *seedCount && failures.Load() < *showMost; n = started.Add(1) {
				if _, err := simulate(*firstSeed+n-1, nil); err != nil {
					failures.Add(1)
					t.Error(err)
				}
			}
		})
	}
	runners.Wait()
}

func TestASeedReplaysExactly(t *testing.T) {
	for seed := uint64(1); seed <= 30; seed++ {
		first, _ := simulate(seed, nil)
		if again, _ := simulate(seed, nil); first != again || first == 0 {
			t.Fatalf("seed %d sent packets that sum to %08x, and then to %08x", seed, first, again)
		}
	}
}
