package sim

import (
	"math/rand/v2"

	"github.com/btrlog/pgbtrlog/internal/log/bounds"
)

// randomBounds leaves each of the product's limits as it is, or makes it so small that a few records reach it.
func randomBounds(rng *rand.Rand, nodes int) *bounds.Set {
	b, share := *bounds.Default, pick(rng, 0, 0.3, 0.6, 1)
	for _, limit := range []struct {
		value       *int
		least, most int
	}{
		{&b.ListedRanges, 1, 2}, {&b.ReadBytes, 300, 3000},
		{&b.Receipts, 2, 12}, {&b.QueuedBatches, 2, 4}, {&b.Pieces, 1, 2},
		{&b.Loads, 1, 2}, {&b.Uploads, 1, 2}, {&b.UploadBytes, 500, 8000}, {&b.Holes, 1, 2}, {&b.HoleWidth, 1, 4},
		// With fewer sessions than peers, those would push each other out for ever.
		{&b.Proven, nodes + 2, nodes + 4}, {&b.Unproven, nodes, nodes + 2}, {&b.Sessions, 8 * nodes, 12 * nodes},
		{&b.Arriving, 1, 2}, {&b.Lookups, 1, 2}, {&b.HeldLoading, 1, 2}, {&b.HeldLeaving, 1, 3}, {&b.SmallLogBytes, 0, 3000},
		{&b.FullBatchBytes, 100, 2000}, {&b.LeastChunkBytes, 50, 300}, {&b.MostChunkBytes, 300, 2000},
		{&b.AheadBytes, 100, 4000}, {&b.ReadyBytes, 1, 2000}, {&b.ReadAhead, 1, 2}, {&b.UnpackAhead, 1, 2}, {&b.ListAhead, 1, 3},
		{&b.BlockBytes, 1500, 4000}, {&b.WholeBytes, 0, 500}, {&b.FindPage, 1, 3}, {&b.ListPage, 1, 4},
	} {
		if rng.Float64() < share {
			*limit.value = limit.least + rng.IntN(limit.most-limit.least+1)
		}
	}
	for _, size := range []*bounds.Adaptive{&b.Window, &b.Budget} {
		if rng.Float64() < share {
			*size = bounds.Adaptive{Least: 500, First: pick(rng, 500, 4000), Most: 6000}
		}
	}
	return &b
}
