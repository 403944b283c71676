package backup

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync/atomic"
	"time"

	"github.com/btrlog/pgbtrlog/internal/pg/backupnote"
	"github.com/btrlog/pgbtrlog/internal/pg/pglog"
	"github.com/btrlog/pgbtrlog/walsource"
)

const (
	// scheduleTick is how often a Schedule asks its writer, which costs no I/O.
	scheduleTick = 250 * time.Millisecond
	// lookInterval is how often it looks at the store when nothing is due.
	lookInterval = time.Minute
	// checkInterval is how often it makes sure that the last backup's objects are still there.
	checkInterval = time.Hour
	// After a failure it pauses, twice as long each time.
	minPause, maxPause = 2 * time.Second, 30 * time.Minute
)

// Writer is what a Schedule knows of the sink or supervisor beside it.
type Writer struct {
	Active  bool   // it has the log, so the backups are its job and not a spare's
	Session uint64 // changes whenever it takes the log
	Flushed walsource.Pos
}

// Schedule takes backups beside a log's writer, and keeps a summary of them for its metrics. With Every or
// AfterWAL it also takes one whenever none reaches the log's end. It keeps no state but the catalog.
type Schedule struct {
	Every    time.Duration // from the start of one backup to that of the next; zero for no limit
	AfterWAL int64         // bytes of WAL since the last; likewise
	Needed   bool          // take one whenever there is none, even without those two
	Writer   func() Writer
	Open     func(context.Context) (*Repository, error)
	Take     func(context.Context) error

	summary  atomic.Pointer[backupnote.Summary]
	failures atomic.Uint64

	repository *Repository
	// What the last look found.
	lookedAt, checkedAt time.Time
	session             uint64
	began               time.Time
	walFrom             walsource.Pos
	// judged is the writer's state at the last look that judged the backups.
	judged Writer
	// ownStart is where the WAL stood when this session's last backup began. A standby's may stop far earlier.
	ownStart walsource.Pos
}

// Enabled reports whether it takes backups at all.
func (s *Schedule) Enabled() bool { return s.Every > 0 || s.AfterWAL > 0 || s.Needed }

// Stats may be called from any goroutine. The summary is nil until the store has answered.
func (s *Schedule) Stats() (summary *backupnote.Summary, failures uint64) {
	return s.summary.Load(), s.failures.Load()
}

// Run returns when ctx ends. No failure stops it.
func (s *Schedule) Run(ctx context.Context) {
	for wait, pause := scheduleTick, minPause; sleep(ctx, wait) == nil; {
		wait = scheduleTick
		w := s.Writer()
		if time.Since(s.lookedAt) < lookInterval && w.Session == s.session && s.due(w) == "" {
			continue
		}
		err := s.turn(ctx, w)
		switch {
		case err == nil || ctx.Err() != nil:
			pause = minPause
		case errors.Is(err, errBusy) || !s.Enabled() || !w.Active:
			wait, s.lookedAt = 2*minPause, time.Time{}
		default:
			s.failures.Add(1)
			slog.Warn("the scheduled backup failed", "retry_in", pause, "cause", err)
			wait, pause, s.lookedAt = pause, min(2*pause, maxPause), time.Time{}
		}
	}
}

var errBusy = errors.New("another backup is running")

// due says why a backup is needed, going by the last look.
func (s *Schedule) due(w Writer) string {
	switch {
	case !w.Active || !s.Enabled():
		return ""
	case s.began.IsZero():
		return "no backup reaches the end of the log"
	case s.Every > 0 && time.Since(s.began) >= s.Every:
		return fmt.Sprint("the last backup is older than ", s.Every)
	case s.AfterWAL > 0 && w.Flushed >= max(s.walFrom, s.ownStart)+walsource.Pos(s.AfterWAL):
		return fmt.Sprintf("%d MiB of WAL follow the last backup", (w.Flushed-s.walFrom)>>20)
	}
	return ""
}

func (s *Schedule) turn(ctx context.Context, w Writer) (err error) {
	if s.repository == nil {
		s.repository, err = s.Open(ctx)
		if err != nil {
			return err
		}
	}
	if w.Session != s.session {
		s.session, s.ownStart = w.Session, 0
	}
	busy, err := s.look(ctx, w)
	reason := s.due(w)
	switch {
	case errors.Is(err, walsource.ErrEmpty):
		return errBusy // the writer has only just begun
	case err != nil || reason == "":
		return err
	case busy:
		return errBusy
	}
	slog.Info("taking a base backup", "reason", reason)
	if err := s.Take(ctx); err != nil {
		return err
	}
	s.ownStart = w.Flushed
	if _, err = s.look(ctx, w); err == nil && s.began.IsZero() {
		return errors.New("the new backup does not reach the end of the log")
	}
	return err
}

// look refreshes the summary, and finds the newest backup that reaches the log's end.
func (s *Schedule) look(ctx context.Context, w Writer) (busy bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, lookInterval)
	defer cancel()
	r := s.repository
	wal, err := pglog.ReadCatalog(ctx, r.log)
	if err != nil {
		return false, err
	}
	summary, err := backupnote.Summarize(ctx, r.log, wal)
	if err != nil {
		return false, err
	}
	before := s.summary.Swap(&summary)
	s.lookedAt = time.Now()
	// The rest takes a listing, which costs too much to repeat each minute for a database that stands still.
	unchanged := w == s.judged && before != nil && *before == summary && s.due(w) == "" && time.Since(s.checkedAt) < checkInterval
	if !w.Active || !s.Enabled() || unchanged {
		return false, nil
	}
	s.judged = Writer{}
	catalog, err := r.Catalog(ctx)
	if err != nil {
		return false, err
	}
	snapshot, err := r.snapshot(ctx)
	if err != nil {
		return false, err
	}
	l, err := lineageOf(ctx, snapshot, 0)
	if err != nil {
		return false, err
	}
	var last Backup
	for _, b := range catalog.Backups {
		if c := l.judge(b); c.Reach == snapshot.End() && b.Damage == "" && !catalog.CutOff(b) {
			last = b
		}
	}
	if last.ID != "" && time.Since(s.checkedAt) >= checkInterval {
		err := r.Check(ctx, last)
		if errors.Is(err, ErrDamaged) {
			r.noteSharedDamage(ctx, last, err)
			last = Backup{}
		} else if err != nil {
			return false, err
		}
		s.checkedAt = time.Now()
	}
	// A backup ends with a WAL switch, which must not count towards the next.
	s.began, s.walFrom, s.judged = last.Began, l.segment.Next(last.Stop.Pos), w
	return slices.ContainsFunc(catalog.Attempts, Running), nil
}
