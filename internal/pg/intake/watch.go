package intake

import (
	"context"
	"log/slog"
	"time"

	"github.com/btrlog/pgbtrlog/btrlog"
	"github.com/btrlog/pgbtrlog/internal/pg/pglog"
	"github.com/btrlog/pgbtrlog/internal/pg/pgwal"
	"github.com/btrlog/pgbtrlog/internal/pg/sinknote"
)

// WatchInterval is how often a writer looks at the store and at its primary's settings.
const WatchInterval = 5 * time.Second

// idleInterval replaces it for the look for a fence while no WAL flows, since requests cost money.
const idleInterval = 30 * time.Second

// Watch keeps the status note, of which status has the writer's own fields, up to date with the counters.
// It returns when ctx ends, or with btrlog.ErrFenced when the timeline is fenced. That matters only if a
// fence was interrupted between marking the timeline and closing the log.
func (a *Appender) Watch(ctx context.Context, status sinknote.Status, changed <-chan struct{}, logger *slog.Logger) error {
	var written sinknote.Status
	var mute bool
	status.Token, status.Primary, status.Checks = a.Writer.Token(), a.server.Label, sinknote.Checks
	turn := ctx
	write := func(ctx context.Context, timeout time.Duration) {
		if v := a.counters.Verdict.Load(); v != nil {
			status.Waits, status.Reason = v.Waits, v.Reason
		}
		if found := a.counters.Findings.Load(); found != nil {
			status.Findings = *found
		}
		status.LastCommit, status.NeedsBackup, status.Updated = a.counters.lastCommitTime(), a.counters.needsBackup.Load(), written.Updated
		status.Record = a.Writer.Committed()
		if status == written && time.Since(written.Updated) < sinknote.Refresh {
			return
		}
		ctx, cancel := context.WithTimeout(ctx, timeout)
		defer cancel()
		status.Updated = time.Now().UTC()
		err := sinknote.Write(ctx, a.log, status)
		if err == nil {
			written = status
		} else if !mute && turn.Err() == nil {
			logger.Warn("cannot report to the store, so btrlog status may be out of date", "cause", err)
		}
		mute = err != nil
	}
	defer write(context.WithoutCancel(ctx), time.Second)
	defer a.noteBackup(context.WithoutCancel(ctx), time.Second, logger)
	tick := time.NewTicker(WatchInterval)
	defer tick.Stop()
	var looked time.Time
	var bytes uint64
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-changed:
		case <-a.counters.News:
			looked = time.Time{}
		case <-tick.C:
		}
		write(ctx, StoreTimeout)
		before := bytes
		bytes = a.counters.bytes.Load()
		if bytes == before && time.Since(looked) < idleInterval {
			continue
		}
		looked = time.Now()
		catalog := PeekCatalog(ctx, a.log)
		if IsOver(catalog, a.server.End.Timeline) {
			return btrlog.ErrFenced
		}
		if len(catalog.Runs) > 0 {
			a.counters.orders.Store(new(catalog.Failover))
		}
		if a.noteBackup(ctx, StoreTimeout, logger) {
			write(ctx, StoreTimeout)
		}
	}
}

// noteBackup tells the catalog of a base backup that began after the log's gap, and reports whether
// it did. The WAL shows a backup of the primary, and a trim shows where the oldest one in use begins.
func (a *Appender) noteBackup(ctx context.Context, timeout time.Duration, logger *slog.Logger) bool {
	if !a.counters.needsBackup.Load() {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	began := pgwal.Pos(a.backup.Load())
	if info, err := a.log.Info(ctx); err == nil && info.First > 1 {
		oldest, err := pglog.ReadPiece(ctx, a.log, info.First)
		abandoned := oldest.Timeline != a.server.End.Timeline && oldest.Timeline != a.server.History.TimelineAt(a.server.End.Timeline, oldest.Pos)
		if err == nil && !abandoned {
			began = max(began, oldest.Pos)
		}
	}
	if began < pgwal.Pos(a.gap.Load()) {
		return false
	}
	err := pglog.UpdateCatalog(ctx, a.log, func(c *pglog.Catalog) error {
		if c.Token != a.Writer.Token() {
			return btrlog.ErrFenced
		}
		c.Backup = pglog.Point{Timeline: a.server.History.TimelineAt(a.server.End.Timeline, began), Pos: began}
		return nil
	})
	if err != nil {
		return false // the next round tries again
	}
	a.counters.needsBackup.Store(false)
	logger.Info("a base backup now follows the log's gap", "backup", began)
	return true
}
