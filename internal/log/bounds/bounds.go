// Package bounds holds the log's limits on sizes and counts. None of them is part of a format, and no
// guarantee depends on their values. The product always runs with Default. The simulator draws them
// small, so that what happens at a limit runs in short seeds too.
package bounds

import (
	"context"

	"github.com/btrlog/pgbtrlog/internal/log/wire"
)

// Set is a value for every limit. Fields whose names end in Bytes are sizes, and the others counts.
type Set struct {
	// A node's answers.
	ListedRanges int // ranges in one State or Pending, which must fit the smallest packet; the asker goes on from there
	ReadBytes    int // what one Read makes a worker send while appends wait

	// A worker's appends.
	Receipts      int // that wait for the disk
	QueuedBatches int // that wait for the disk; repairs may queue twice as many
	Pieces        int // separate pieces of one record; more are ignored, and sent again later

	// A worker's requests to the store.
	Loads       int // reads of metadata at once
	Uploads     int // at once
	UploadBytes int // at once; exceeded only by a single upload
	// Small holes are filled from peers, to make one object of a segment. Larger ones are left
	// to the nodes that have them, so a replaced node copies nothing.
	Holes, HoleWidth int

	// Sessions of one log and role. Each kind evicts only its own, so neither readers nor
	// replayed Hellos can push out a writer.
	Proven, Unproven int
	Sessions         int // of a node; above it a new one must replace one of its own kind
	// Whoever can read the store can name a log, and anybody can repeat that, so looking
	// unknown ones up is bounded: at once, and per tick.
	Arriving, Lookups int
	// Packets kept while a log is loaded, and while it waits to move to another worker.
	HeldLoading, HeldLeaving int
	SmallLogBytes            int // a log that has moved is copied to its new WAL once it is this small

	// A writer.
	FullBatchBytes int // enough to send even though the pipeline is full
	// In flight to one node. It starts within the socket buffer that Linux grants by default,
	// and three of the largest about fill the one that the writer asks for.
	Window Adaptive
	// The blocks of memory into which records are copied.
	LeastChunkBytes, MostChunkBytes int

	// A reader.
	Budget      Adaptive // what it asks of a node at a time
	AheadBytes  int      // records that wait for an earlier one, or for their own missing pieces
	ReadyBytes  int      // records that wait for the caller
	ReadAhead   int      // archive objects fetched at once; each may hold a segment, compressed
	UnpackAhead int      // of their blocks, decompressed at once
	ListAhead   int      // archive objects listed at once

	// The archive.
	BlockBytes int // a block ends with the record that brings it to this size
	WholeBytes int // an object up to this size is cheaper to fetch whole than in two requests
	FindPage   int // the least objects that a search lists
	ListPage   int // the objects that one listing asks for
}

// Adaptive is a size in bytes that grows with success and shrinks with loss.
type Adaptive struct{ Least, First, Most int }

// Default must not be changed.
var Default = &Set{
	ListedRanges: 32, ReadBytes: 1 << 20,
	Receipts: 1 << 16, QueuedBatches: 32, Pieces: 4096,
	Loads: 64, Uploads: 32, UploadBytes: 64 << 20, Holes: 32, HoleWidth: 4096,
	Proven: 256, Unproven: 64, Sessions: 1 << 16, Arriving: 64, Lookups: 200,
	HeldLoading: 8, HeldLeaving: 256, SmallLogBytes: 1 << 20,
	FullBatchBytes: 32 << 10, Window: Adaptive{16 << 10, 128 << 10, 3 << 20}, LeastChunkBytes: 4 << 10, MostChunkBytes: 1 << 20,
	Budget: Adaptive{16 << 10, 128 << 10, 1 << 20}, AheadBytes: 3 * wire.MaxRecord, ReadyBytes: 4 << 20, ReadAhead: 4, UnpackAhead: 4, ListAhead: 64,
	BlockBytes: 1 << 20, WholeBytes: 256 << 10, FindPage: 16, ListPage: 1000,
}

// OrDefault lets nil stand for Default.
func (s *Set) OrDefault() *Set {
	if s == nil {
		return Default
	}
	return s
}

type contextKey struct{}

// With returns a context under which work in the store keeps to s.
func With(ctx context.Context, s *Set) context.Context {
	return context.WithValue(ctx, contextKey{}, s)
}

// Of returns the limits for work in the store.
func Of(ctx context.Context) *Set {
	s, _ := ctx.Value(contextKey{}).(*Set)
	return s.OrDefault()
}
