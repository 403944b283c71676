package client

import (
	"slices"
	"testing"
	"time"

	"github.com/btrlog/pgbtrlog/internal/log/bounds"
)

// windowAfter keeps the window full for 60 round trips, on a path that loses one packet in n.
func windowAfter(n uint64) int {
	limits := bounds.Default.Window
	f, id := flow{window: limits.First, limits: limits}, uint64(0)
	fill := func(now time.Duration) {
		for f.ready(now) {
			id++
			f.sent(packet{id: id, cost: 2000, sentAt: now}, f.sentMark)
		}
	}
	fill(0)
	for now := time.Millisecond; now <= 60*time.Millisecond; now += time.Millisecond {
		for _, p := range slices.Clone(f.flight) {
			if p.id%n != 0 {
				f.arrived(p.id, now)
				fill(now)
			}
		}
	}
	return f.window
}

func TestWindowIgnoresStrayLossAndYieldsToHeavyLoss(t *testing.T) {
	limits := bounds.Default.Window
	if got := windowAfter(100); got < limits.Most*9/10 {
		t.Errorf("at 1%% loss the window is %d", got)
	}
	if got := windowAfter(10); got > 2*limits.Least {
		t.Errorf("at 10%% loss the window is %d", got)
	}
}
