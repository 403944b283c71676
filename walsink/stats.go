package walsink

import (
	"math/bits"
	"sync/atomic"
	"time"

	"github.com/btrlog/pgbtrlog/btrlog"
	"github.com/btrlog/pgbtrlog/internal/syncrep"
	"github.com/btrlog/pgbtrlog/walsource"
)

// Histogram counts durations: Buckets[i] holds those below 2^i microseconds and not in an earlier
// bucket. The last holds all the rest.
type Histogram struct {
	Buckets [26]uint64
	Sum     time.Duration
}

// Stats is a snapshot. Its fields are read one by one, so they may be a moment apart.
type Stats struct {
	Streaming bool // it has the slot and the log
	Spare     bool // it waits for another sink's slot
	Protected bool // it is streaming, and the primary's settings make commits wait for it alone

	Timeline   walsource.Timeline
	Flushed    walsource.Pos // the last position reported to the primary
	PrimaryEnd walsource.Pos // the end of the primary's WAL, when it last said
	LastCommit time.Time     // of the last commit that a quorum holds, by the primary's clock

	Bytes         uint64    // of WAL appended
	Sessions      uint64    // times that it began to stream
	CommitLatency Histogram // from the arrival of each piece of WAL to its commit on a quorum

	Writer btrlog.WriterStats // zero unless Streaming
}

type counters struct {
	writer                               atomic.Pointer[btrlog.Writer]
	spare                                atomic.Bool
	waits                                atomic.Value // syncrep.Waits
	timeline                             atomic.Uint32
	flushed, primaryEnd, bytes, sessions atomic.Uint64
	lastCommit                           atomic.Int64 // Unix microseconds
	latency                              [len(Histogram{}.Buckets)]atomic.Uint64
	latencySum                           atomic.Int64
}

func (c *counters) observe(d time.Duration) {
	c.latency[min(bits.Len64(uint64(d.Microseconds())), len(c.latency)-1)].Add(1)
	c.latencySum.Add(int64(d))
}

func (c *counters) lastCommitTime() time.Time {
	if micros := c.lastCommit.Load(); micros != 0 {
		return time.UnixMicro(micros).UTC()
	}
	return time.Time{}
}

// Stats may be called from any goroutine. It does no I/O.
func (s *Sink) Stats() Stats {
	c := &s.counters
	stats := Stats{
		Spare:      c.spare.Load(),
		Timeline:   walsource.Timeline(c.timeline.Load()),
		Flushed:    walsource.Pos(c.flushed.Load()),
		PrimaryEnd: walsource.Pos(c.primaryEnd.Load()),
		LastCommit: c.lastCommitTime(),
		Bytes:      c.bytes.Load(),
		Sessions:   c.sessions.Load(),
	}
	if w := c.writer.Load(); w != nil {
		stats.Streaming, stats.Protected, stats.Writer = true, c.waits.Load() == syncrep.Always, w.Stats()
	}
	for i := range c.latency {
		stats.CommitLatency.Buckets[i] = c.latency[i].Load()
	}
	stats.CommitLatency.Sum = time.Duration(c.latencySum.Load())
	return stats
}
