package supervisor

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/btrlog/pgbtrlog/btrlog"
	"github.com/btrlog/pgbtrlog/internal/pg/intake"
	"github.com/btrlog/pgbtrlog/internal/pg/pgdata"
	"github.com/btrlog/pgbtrlog/internal/pg/pglog"
	"github.com/btrlog/pgbtrlog/internal/pg/pgwal"
	"github.com/btrlog/pgbtrlog/internal/pg/postmaster"
)

// A former primary's pages are never ahead of the log. With its WAL cut where the log ends, it is what a power cut at
// that point would have left, and can replay its successor's WAL without pg_rewind.

// ErrStrayFiles means that a former primary may have made files after the log's end. Its successor can give
// their numbers to other tables, and replay would leave their pages in those.
var ErrStrayFiles = errors.New("it may have files that the log never heard of")

// ErrSalvaged means that the log may have lost WAL on which a former primary's pages depend.
var ErrSalvaged = errors.New("the log has been salvaged since it was the primary, so its files may be ahead of the log")

const (
	standbySignal = "standby.signal"
	droppedFile   = "pgsql_tmp_btrlog_dropped_wal" // base backups skip such a name
)

// Demote makes the stopped primary of a log a standby. It can be cut short and repeated.
func (s *Supervisor) Demote(ctx context.Context, log *btrlog.Log) error {
	dataDir := s.program.DataDir
	if err := postmaster.Claim(ctx, dataDir); err != nil {
		return err
	}
	if err := checkNoExclusiveBackup(dataDir); err != nil {
		return err
	}
	cutShort, err := wasCutShort(dataDir)
	if err == nil && cutShort {
		err = mendFromLog(ctx, dataDir, log, (*localWAL).cutAtLog, s.opts.Logger)
	} else if err == nil {
		err = checkNotSalvaged(ctx, dataDir, log)
	}
	if err == nil && cutShort {
		err = readyForReplay(dataDir)
	}
	if err == nil {
		err = pgdata.ReplaceFile(filepath.Join(dataDir, standbySignal), nil)
	}
	if err != nil {
		return err
	}
	return pgdata.WriteGuard(dataDir, pgdata.Guard{Log: log.Name(), LogID: log.ID()})
}

func checkNotSalvaged(ctx context.Context, dataDir string, log *btrlog.Log) error {
	guard, err := pgdata.ReadGuard(dataDir)
	if err != nil || guard == nil || !guard.Writer {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, intake.StoreTimeout)
	defer cancel()
	info, err := log.Info(ctx)
	if err == nil && info.SalvageToken != 0 && info.SalvageToken >= guard.Token {
		return ErrSalvaged
	}
	return err
}

// cutAtLog is matchLog that first keeps a copy of what it drops. If the log itself has lost WAL, there may be no other.
func (l *localWAL) cutAtLog(ctx context.Context, view *pglog.View, logger *slog.Logger) error {
	// This comes after the view was loaded, so it sees any salvage that has shortened that.
	if err := checkNotSalvaged(ctx, l.dataDir, view.Log); err != nil {
		return err
	}
	if run, err := l.ownRun(view); err == nil && l.cursor.Whole > run.End {
		f, err := os.OpenFile(filepath.Join(l.dataDir, droppedFile), os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
		if err != nil {
			return err
		}
		err = l.Copy(run.End, l.cursor.Whole, func(wal []byte) error {
			_, err := f.Write(wal)
			return err
		})
		if err := errors.Join(err, f.Sync(), f.Close()); err != nil {
			return err
		}
		logger.Info("kept a copy of the WAL that the log lacks", "file", f.Name(), "timeline", l.Timeline, "from", run.End)
	}
	return l.matchLog(ctx, view, logger)
}

// readyForReplay takes a crashed primary whose pg_wal has nothing that the log lacks.
func readyForReplay(dataDir string) error {
	l, err := openLocal(dataDir, 0, pglog.Catalog{})
	if err != nil {
		return err
	}
	defer l.Close()
	// No successor gives out a number below the one that the log last named as free.
	reserved := l.control.NextOID
	if last := l.cursor.Reservation; last.Start >= l.control.Redo {
		reserved = last.NextOID
	}
	if stray, err := findFileFrom(dataDir, reserved); err != nil {
		return err
	} else if stray != "" {
		return fmt.Errorf("%w, such as %s", ErrStrayFiles, stray)
	}
	// Before its first checkpoint, a promoted server would take the start of its timeline for the point at which it is consistent.
	return l.control.MarkPromoted(l.Timeline, l.cursor.Records.To)
}

// findFileFrom returns a database's directory or a relation's file whose number is oid or higher, or "".
func findFileFrom(dataDir string, oid uint32) (found string, _ error) {
	roots, err := os.ReadDir(filepath.Join(dataDir, "pg_tblspc"))
	if err != nil {
		return "", err
	}
	dirs := []string{"base", "global"}
	for _, root := range roots {
		dirs = append(dirs, filepath.Join("pg_tblspc", root.Name()))
	}
	look := func(path string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		name := entry.Name()
		if entry.IsDir() && (name == "lost+found" || strings.HasPrefix(name, "pgsql_tmp")) {
			return fs.SkipDir
		}
		digits := name[:strings.IndexAny(name+".", "._")]
		if n, notNumber := strconv.ParseUint(digits, 10, 32); notNumber == nil && uint32(n) >= oid {
			found = path
			return fs.SkipAll
		}
		return nil
	}
	for _, dir := range dirs {
		// With the slash, a link is followed.
		if err := filepath.WalkDir(filepath.Join(dataDir, dir)+"/", look); err != nil || found != "" {
			return found, err
		}
	}
	return "", nil
}

// ResetStandby takes back a promotion that never got the log. It removes the timelines that no page depends on yet: those
// of the log can be had again, and another server may have taken the ID of any other.
func (s *Supervisor) ResetStandby(ctx context.Context) error {
	dataDir := s.program.DataDir
	if err := postmaster.Claim(ctx, dataDir); err != nil {
		return err
	}
	control, err := pgdata.ReadControl(dataDir)
	if err != nil {
		return err
	}
	if err := pgdata.ReplaceFile(filepath.Join(dataDir, standbySignal), nil); err != nil {
		return err
	}
	for _, dir := range []string{filepath.Join(dataDir, "pg_wal", "archive_status"), filepath.Join(dataDir, "pg_wal")} {
		entries, err := os.ReadDir(dir)
		if errors.Is(err, fs.ErrNotExist) {
			continue
		}
		for _, entry := range entries {
			name := entry.Name()
			t, notWAL := strconv.ParseUint(name[:min(8, len(name))], 16, 32)
			if err == nil && notWAL == nil && len(name) > 8 && pgwal.Timeline(t) > control.Timeline {
				err = os.Remove(filepath.Join(dir, name))
			}
		}
		if err := errors.Join(err, pgdata.SyncDir(dir)); err != nil {
			return err
		}
	}
	return nil
}

// DataDir is where the server's files are.
func (s *Supervisor) DataDir() string { return s.program.DataDir }

// Setting returns what the configuration files and the options now give a setting.
func (s *Supervisor) Setting(ctx context.Context, name string) (string, error) {
	return s.program.Setting(ctx, name)
}

// Resign gives up the log without waiting for the server, whose WAL syncs then never return. Any goroutine may call it.
func (s *Supervisor) Resign(ctx context.Context) { s.counters.Resign(ctx) }

// Orders returns what the writer last read in the catalog. Any goroutine may call it.
func (s *Supervisor) Orders() pglog.Failover { return s.counters.Orders() }

// RenewOrders has the writer read the catalog now. Any goroutine may call it.
func (s *Supervisor) RenewOrders() { nudge(s.counters.News) }
