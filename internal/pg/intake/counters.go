package intake

import (
	"cmp"
	"context"
	"sync/atomic"
	"time"

	"github.com/btrlog/pgbtrlog/btrlog"
	"github.com/btrlog/pgbtrlog/internal/pg/followernote"
	"github.com/btrlog/pgbtrlog/internal/pg/pglog"
	"github.com/btrlog/pgbtrlog/internal/pg/pgwal"
	"github.com/btrlog/pgbtrlog/internal/pg/sinknote"
	"github.com/btrlog/pgbtrlog/internal/pg/syncrep"
	"github.com/btrlog/pgbtrlog/internal/sys/latency"
)

// Verdict is the outcome of one look at the primary. Its Waits is empty if that is not known.
type Verdict struct {
	Waits  syncrep.Waits
	Reason string
}

// Counters last from one turn as the writer to the next. The exported ones are the writer's to keep.
type Counters struct {
	Spare                         atomic.Bool
	Verdict                       atomic.Pointer[Verdict]
	Findings                      atomic.Pointer[sinknote.Findings]
	Obstacle                      atomic.Pointer[string]
	Flushed, PrimaryEnd, Sessions atomic.Uint64
	// News, which may be nil, has Watch read the catalog at once.
	News chan struct{}

	writer      atomic.Pointer[btrlog.Writer]
	taken       atomic.Pointer[btrlog.Writer] // the latest, also before it is announced
	orders      atomic.Pointer[pglog.Failover]
	needsBackup atomic.Bool
	timeline    atomic.Uint32
	bytes       atomic.Uint64
	lastCommit  atomic.Int64 // Unix microseconds
	latency     latency.Counter
	followers   followernote.Watcher
}

// Stats converts to walsink.Stats, which describes the fields.
type Stats struct {
	Streaming, Spare, Protected, Checked, NeedsBackup bool
	Obstacle, Reason                                  string
	Timeline                                          pgwal.Timeline
	Flushed, PrimaryEnd                               pgwal.Pos
	LastCommit                                        time.Time
	Bytes, Sessions                                   uint64
	CommitLatency                                     latency.Histogram
	Writer                                            btrlog.WriterStats
}

func (c *Counters) lastCommitTime() time.Time {
	if micros := c.lastCommit.Load(); micros != 0 {
		return time.UnixMicro(micros).UTC()
	}
	return time.Time{}
}

// Stats may be called from any goroutine. It does no I/O.
func (c *Counters) Stats() Stats {
	stats := Stats{
		Spare:         c.Spare.Load(),
		Timeline:      pgwal.Timeline(c.timeline.Load()),
		Flushed:       pgwal.Pos(c.Flushed.Load()),
		PrimaryEnd:    pgwal.Pos(c.PrimaryEnd.Load()),
		LastCommit:    c.lastCommitTime(),
		Bytes:         c.bytes.Load(),
		Sessions:      c.Sessions.Load(),
		CommitLatency: c.latency.Snapshot(),
	}
	if w := c.writer.Load(); w != nil {
		stats.Streaming, stats.NeedsBackup, stats.Writer = true, c.needsBackup.Load(), w.Stats()
		if v := c.Verdict.Load(); v != nil {
			stats.Checked, stats.Protected = v.Waits != "", v.Waits == syncrep.Always && !stats.NeedsBackup
			stats.Reason = v.Reason
		}
	} else if obstacle := c.Obstacle.Load(); obstacle != nil && !stats.Spare {
		stats.Obstacle = *obstacle
	}
	return stats
}

// Orders returns what the writer last read in the catalog, which it does every WatchInterval while WAL flows.
func (c *Counters) Orders() pglog.Failover { return *cmp.Or(c.orders.Load(), new(pglog.Failover)) }

// Resign closes the writer, if there is one, under whoever is using it.
func (c *Counters) Resign(ctx context.Context) {
	switch w := c.taken.Load(); {
	case w == nil:
	case w.Stats().Quorum:
		closeWriter(ctx, w, nil)
	default:
		closeWriter(ctx, w, ErrNoQuorum) // the nodes may still hear it, and must stop doing so
	}
}
