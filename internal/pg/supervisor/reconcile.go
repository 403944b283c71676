package supervisor

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"slices"

	"github.com/btrlog/pgbtrlog/btrlog"
	"github.com/btrlog/pgbtrlog/internal/pg/intake"
	"github.com/btrlog/pgbtrlog/internal/pg/pgdata"
	"github.com/btrlog/pgbtrlog/internal/pg/pglog"
	"github.com/btrlog/pgbtrlog/internal/pg/pgwal"
)

// After a crash, pg_wal and the log are both prefixes of what the server wrote, except that a power cut
// leaves holes in what was not synced. Every start makes them agree, in these steps:
//
//  1. fetchMissing copies from the log whatever pg_wal lacks.
//  2. The guards of package intake compare the two at the log's end.
//  3. settle clears what lies beyond the end of the WAL, and syncs.
//  4. The primary appends the whole records that the log lacks.
//
// Each step can be cut short and repeated. Only then does the server start, so it replays nothing that the log
// lacks, and writes nothing where the log has bytes already. It needs no new timeline: whatever a standby or
// an archive has seen was flushed, so it is in the log or on the local disk, and is kept.

// fetchStep bounds one read of the log, and so the memory that its read-ahead takes.
const fetchStep = 32 << 20

const copyAdvice = "It is a copy, or it has lost WAL. Restore from the log, or run btrlog release and give it a log of its own"

// mayLag reports whether a power cut can explain why the log is ahead. Any other directory that lags is a copy, which the guards refuse.
func (l *localWAL) mayLag() bool {
	return l.guard != nil && l.guard.Writer && !isBackup(l.dataDir)
}

// checkNoExclusiveBackup refuses a directory that may be a base backup, or else a primary of PostgreSQL 14 that crashed
// while it had the label of an exclusive backup. Only the second may lack commits, and nothing in it tells which it is.
func checkNoExclusiveBackup(dataDir string) error {
	label, _ := os.ReadFile(filepath.Join(dataDir, "backup_label")) // whoever needs it reports why it cannot be read
	if !bytes.Contains(label, []byte("\nBACKUP METHOD: pg_start_backup\n")) || inRecovery(dataDir) {
		return nil
	}
	if guard, err := pgdata.ReadGuard(dataDir); err != nil || guard == nil || !guard.Writer {
		return err
	}
	return intake.Failf(intake.ErrRefused, "%s has the backup_label of an exclusive backup. If it is the primary, which crashed during that backup, "+
		"remove that file and try again. If it is the backup, create recovery.signal there first", dataDir)
}

// fetchMissing writes into pg_wal what only the log has of the server's timeline.
func (l *localWAL) fetchMissing(ctx context.Context, view *pglog.View, logger *slog.Logger) error {
	if !l.mayLag() {
		return nil
	}
	if l.guard.Unsynced {
		if err := checkNotSalvaged(ctx, l.dataDir, view.Log); errors.Is(err, ErrSalvaged) {
			return intake.Failf(intake.ErrRefused, "%v ran without local syncs, and %w. Restore from the log; "+
				"or, if its machine has not crashed, run btrlog release --force and start it again", l.server, err)
		} else if err != nil {
			return err
		}
	}
	run, err := l.ownRun(view)
	if err != nil && !l.guard.Unsynced {
		return nil // its pg_wal is whole, and ahead of the log
	} else if err != nil {
		return err
	}
	valid := l.cursor.Records
	from := l.cursor.Whole
	if valid.From == 0 {
		from = l.SegmentSize.Start(l.start)
	}
	if from < run.End {
		if err := l.checkLag(ctx, view, run); err != nil {
			return err
		}
		logger.Info("fetching WAL that pg_wal lacks", "from", from, "to", run.End)
		if err := l.fetch(ctx, view, from, run.End); err != nil {
			return err
		}
	}
	if l.guard.Unsynced {
		if err := l.refetchRecent(ctx, view, run.End, max(valid.From, l.start)); err != nil {
			return err
		}
	}
	if from >= run.End {
		return nil
	}
	return l.scan()
}

// ownRun returns the log's part of the server's timeline. Every checkpoint under btrlog run has been flushed, and so is in there.
func (l *localWAL) ownRun(view *pglog.View) (run pglog.Run, _ error) {
	for _, r := range view.Runs {
		if r.Timeline == l.Timeline && r.Published() {
			run = r
		}
	}
	if l.control.Checkpoint >= run.End {
		return run, intake.Failf(intake.ErrRefused, "the log never received the last checkpoint of %v, at %v, so it was started without btrlog run, "+
			"or the log has lost WAL. Restore from the log; or, if pg_wal is known to be whole, run btrlog release --force and start it again", l.server, l.control.Checkpoint)
	}
	return run, nil
}

// matchLog readies a former primary for a start in recovery. It would take the first hole in pg_wal for the
// point at which it is consistent, and would replay and show commits that it wrote and no quorum ever held.
func (l *localWAL) matchLog(ctx context.Context, view *pglog.View, logger *slog.Logger) error {
	run, err := l.ownRun(view)
	if err == nil && l.guard.Unsynced {
		err = l.fetchMissing(ctx, view, logger)
	}
	if err != nil || l.cursor.Reach <= run.End {
		return err
	}
	if compared, err := intake.Compare(ctx, view, l, l.cursor.Records.From, pglog.Point{Timeline: l.Timeline, Pos: run.End}); err != nil {
		return err
	} else if !compared {
		return intake.Failf(intake.ErrRefused, "%v has WAL beyond the log's end, %v, and the log no longer has the WAL before that to compare it with. Restore from the log", l.server, run.End)
	}
	// If the log has lost WAL, as in a salvage, these may be the last copies of acknowledged commits.
	copies, err := l.SetAside(run.End, l.cursor.Reach)
	if err != nil {
		return err
	}
	logger.Warn("dropping WAL that the log lacks; unless the log was salvaged, no quorum ever held it", "from", run.End, "to", l.cursor.Reach, "copies", copies)
	for p := run.End; p < l.cursor.Reach; p = l.SegmentSize.Next(p) {
		if err := l.Clear(p, min(l.cursor.Reach, l.SegmentSize.Next(p))); err != nil {
			return err
		}
	}
	return l.scan()
}

// checkLag refuses to lay the log's WAL over a directory that it does not continue.
func (l *localWAL) checkLag(ctx context.Context, view *pglog.View, run pglog.Run) error {
	if l.control.ShutDown {
		if commits, err := intake.CommitsAfter(ctx, view, run, l.control.Checkpoint); err != nil {
			return err
		} else if commits != "" {
			return intake.Failf(intake.ErrRefused, "%v was shut down at %v, but the log goes on to %v, with %s. %s", l.server, l.control.Checkpoint, run.End, commits, copyAdvice)
		}
	}
	valid := l.cursor.Records
	if valid.From == 0 {
		return nil
	}
	_, err := intake.Compare(ctx, view, l, valid.From, pglog.Point{Timeline: l.TimelineOf(valid.To - 1), Pos: valid.To})
	return err
}

// fetch copies a range from the log into the files.
func (l *localWAL) fetch(ctx context.Context, view *pglog.View, from, to pgwal.Pos) error {
	for from < to {
		at := pglog.Point{Timeline: l.TimelineOf(from), Pos: from}
		run, ok := view.RunAt(at)
		if !ok {
			return intake.Failf(intake.ErrRefused, "%v needs the WAL at %v, which is neither in pg_wal nor in the log. Restore from the log", l.server, at)
		}
		end := l.SegmentSize.Next(from)
		for end < to && l.TimelineOf(end) == at.Timeline {
			end = l.SegmentSize.Next(end)
		}
		end = min(end, to, run.End, l.PageStart(from+fetchStep))
		if err := intake.ReadLog(ctx, view, at, end, func(piece pglog.Piece) error { return l.Write(piece.Data, piece.Pos) }); err != nil {
			return err
		}
		from = end
	}
	return nil
}

// refetchRecent overwrites the part of the unsynced segments that lies before a position. Recovery does not read it,
// so the scan has not checked it, but slots and archive_command may still need it.
func (l *localWAL) refetchRecent(ctx context.Context, view *pglog.View, logEnd, before pgwal.Pos) error {
	before = min(before, logEnd)
	for p := l.oldestUnsynced(logEnd); p < before; p = l.SegmentSize.Next(p) {
		has, err := l.Has(p)
		if _, held := view.RunAt(pglog.Point{Timeline: l.TimelineOf(p), Pos: p}); has && held {
			err = l.fetch(ctx, view, p, min(before, l.SegmentSize.Next(p)))
		}
		if err != nil && !errors.Is(err, btrlog.ErrTrimmed) {
			return err
		}
	}
	return nil
}

// oldestUnsynced returns the start of the oldest segment that may not be durable when the log ends at logEnd.
func (l *localWAL) oldestUnsynced(logEnd pgwal.Pos) pgwal.Pos {
	last := l.SegmentSize.Start(logEnd)
	return last - min(last, unsyncedSegments*pgwal.Pos(l.SegmentSize))
}

// checkWhole refuses a pg_wal from which the server could not start, or that is damaged anywhere from a position on.
func (l *localWAL) checkWhole(from pgwal.Pos) error {
	end := l.cursor.Whole
	if l.cursor.Records.To > l.control.Checkpoint && from < l.cursor.Records.From {
		older := l.Cursor(l.SegmentSize.Start(from))
		if err := older.Advance(nil); err != nil {
			return err
		}
		end = older.Whole
	}
	if end < l.cursor.Whole || l.cursor.Records.To <= l.control.Checkpoint {
		return intake.Failf(intake.ErrRefused, "the pg_wal of %v is damaged or incomplete after %v, and the log cannot supply that WAL. Restore from a base backup", l.server, end)
	}
	return nil
}

// settle makes the stopped server's files durable, and such that its start will keep exactly the WAL that the last scan found.
func (l *localWAL) settle() error {
	c := l.cursor
	for _, empty := range l.switches {
		if err := l.Clear(empty.From, empty.To); err != nil {
			return err
		}
	}
	if err := c.Tidy(); err != nil {
		return err
	}
	from := min(l.start, l.oldestUnsynced(c.Whole))
	if err := l.SyncRange(from, l.SegmentSize.Next(c.Reach)+1); err != nil {
		return err
	}
	if path := l.historyPath(l.Timeline); l.Timeline > 1 && !exists(path) {
		if err := pgdata.ReplaceFile(path, slices.Clone(l.server.File)); err != nil {
			return err
		}
	}
	switch {
	case l.promoted != 0:
		return l.control.MarkPromoted(l.Timeline, l.promoted)
	case l.control.ShutDown && !isBackup(l.dataDir) && !l.endsAtCheckpoint():
		return l.control.MarkCrashed()
	}
	return nil
}

func (l *localWAL) endsAtCheckpoint() bool {
	return l.cursor.Last.Start == l.control.Checkpoint && l.cursor.Reach == l.cursor.Last.End
}

// wasCutShort reports whether a data directory last ran as the log's primary, and its pg_wal may not end where the log does.
func wasCutShort(dataDir string) (bool, error) {
	guard, err := pgdata.ReadGuard(dataDir)
	if err != nil || guard == nil || !guard.Writer || isBackup(dataDir) {
		return false, err
	}
	l, err := openLocal(dataDir, 0, pglog.Catalog{})
	if err != nil {
		return true, nil //nolint:nilerr // the log may have what is missing, and the next look reports what it cannot mend
	}
	defer l.Close()
	return guard.Unsynced || !l.control.ShutDown || !l.endsAtCheckpoint(), nil
}

// mend is a way to bring pg_wal closer to the log.
type mend func(*localWAL, context.Context, *pglog.View, *slog.Logger) error

// mendFromLog mends a stopped primary's pg_wal, and leaves the log alone.
func mendFromLog(ctx context.Context, dataDir string, log *btrlog.Log, how mend, logger *slog.Logger) error {
	loading, cancel := context.WithTimeout(ctx, intake.StoreTimeout)
	defer cancel()
	view, err := pglog.Load(loading, log)
	if err != nil {
		return err
	}
	l, err := openLocal(dataDir, 0, view.Catalog)
	if err != nil {
		return err
	}
	defer l.Close()
	if err := how(l, ctx, view, logger); err != nil {
		return err
	}
	if err := l.checkWhole(l.cursor.Whole); err != nil {
		return err
	}
	return l.settle()
}
