// Package restore answers one call of PostgreSQL's restore_command.
//
// PostgreSQL takes "no such file" for the end of the WAL and promotes. So Run gives that answer,
// ErrNoFile, only where no commit can be lost by it; every other error must stop recovery.
//
// It answers ErrNoFile if pg_wal has a longer version of the unfinished segment, or the whole of one that
// the log is missing. A timeline appears only once the log holds it up to its fork. After an outage has
// denied a standby a new timeline, it gets no older segment that might run past the fork until it asks
// again, or for a minute. For a timeline ID that the log skipped, it serves a history file with only a
// comment, so that PostgreSQL's search for the latest timeline goes on.
//
// Even with no time for retries, the log gets 3 s to answer, and 20 s for each step once it has.
// Reading ahead stops at 64 segments, and skips segments larger than the cache. Outside a data
// directory the cache is $TMPDIR/btrlog-restore-UID. The end of a recovery empties it.
package restore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/btrlog/pgbtrlog/btrlog"
	"github.com/btrlog/pgbtrlog/internal/pg/pgwal"
	"github.com/btrlog/pgbtrlog/internal/pg/restore/express"
	"github.com/btrlog/pgbtrlog/internal/sys/hugeheap"
	"github.com/btrlog/pgbtrlog/internal/sys/store"
	"github.com/btrlog/pgbtrlog/walsource"
)

// ErrNoFile tells PostgreSQL to try its other sources, or else to end recovery.
var ErrNoFile = errors.New("no such file")

const (
	defaultOutageAfter = 3 * time.Second
	// transferPatience replaces OutageAfter once the log has answered. A search and a first object take
	// dozens of requests, and a distant store must not look like an outage for ever.
	transferPatience = 20 * time.Second
	retryPause       = 250 * time.Millisecond
	// heapSize is about what reading ahead takes.
	heapSize = 256 << 20
)

// Request is one call.
type Request struct {
	Name, Dest string // %f and %p
	WorkDir    string // the data directory, if PostgreSQL is the caller
	Source     string // the store and the log that Open opens
	Open       func(context.Context) (*btrlog.Log, error)
	// StartReadAhead starts ReadAhead with a duplicate of dir, in a process that outlives this one.
	StartReadAhead func(dir *os.File) error

	OutageAfter   time.Duration // how long the log may be silent before that is an outage; 0 for the default
	RetryFor      time.Duration // how long an outage is ridden out
	ArchiveOnly   bool          // ask no node: the archive's end is the end
	StopAtMissing bool          // take missing WAL for the end
	CacheDir      string        // "" for the default
	CacheSize     int64         // 0 for no read-ahead
	Logger        *slog.Logger
}

// call is a Request under way.
type call struct {
	Request
	history  pgwal.Timeline // whose history file is wanted; 0 for a segment
	data     dataDir
	watchdog *time.Timer // ends the call when the log has been silent for too long
	patience time.Duration
	reached  pgwal.Pos // the furthest WAL that any attempt has read

	askedCredentials atomic.Bool

	cache      cache
	triedCache bool
	inSequence bool // the segment follows the one that was asked for last
}

// Run writes the file whole, or not at all.
func Run(ctx context.Context, r Request) error {
	c := &call{Request: r}
	c.Name = strings.ToUpper(r.Name)
	if timeline, ok := pgwal.ParseHistoryName(r.Name); ok {
		c.history, c.Name = timeline, pgwal.HistoryName(timeline)
	} else if !pgwal.IsSegmentName(c.Name) {
		return fmt.Errorf("%q names no WAL segment or history file: the arguments are %%f %%p, in that order", r.Name)
	}
	if info, err := os.Lstat(r.Dest); err == nil && !info.Mode().IsRegular() {
		return fmt.Errorf("cannot write %s: it is not a regular file", r.Dest)
	}
	var err error
	c.data, err = inspect(r.WorkDir)
	if err != nil {
		return err
	}
	if filepath.Base(r.Dest) == "RECOVERYHISTORY" && c.data.leavingRecovery() {
		return c.answerLastCall(ctx)
	}
	return c.answer(ctx)
}

// answerLastCall handles the request that PostgreSQL makes after it has removed its signal file.
// Stopped there, it would come back as a primary on the old timeline, so the file is put back.
func (c *call) answerLastCall(ctx context.Context) error {
	if c.data.missedWAL() {
		return c.data.putBack(standbySignal, errors.New("promotion stopped: the log could not be read when the standby "+
			"last asked for WAL, so acknowledged commits may be missing; start it again, and promote it when the log is back"))
	}
	err := c.answer(ctx)
	if err != nil && !errors.Is(err, ErrNoFile) {
		return c.data.putBack(recoverySignal, err)
	}
	return err
}

func (c *call) answer(ctx context.Context) error {
	soft := c.data.standby && !c.data.promoting
	c.patience = cmp.Or(c.OutageAfter, defaultOutageAfter)
	if !soft {
		c.patience = max(c.patience, c.RetryFor)
	}
	express.Revoke()
	err := c.rideOut(ctx, !soft && c.RetryFor > 0)
	switch {
	case ctx.Err() != nil && err != nil:
		return context.Cause(ctx)
	case errors.Is(err, errDenied):
		return err
	case err == nil || errors.Is(err, ErrNoFile):
		c.data.noteAnswer(c.history != 0)
		c.clearDenied()
		c.allowExpress()
		return err
	case soft && (errors.Is(err, btrlog.ErrUnavailable) || errors.Is(err, walsource.ErrEmpty)):
		if noteErr := errors.Join(c.data.noteOutage(), c.noteDenied()); noteErr != nil {
			return errors.Join(err, noteErr)
		}
		c.Logger.Warn("the log cannot be read now; the standby will ask again", "file", c.Name, "error", err)
		return ErrNoFile
	case errors.Is(err, btrlog.ErrUnavailable):
		return fmt.Errorf("%s: %w; start PostgreSQL again when the log is back, or see --retry-for and --archive-only", c.Name, err)
	}
	return fmt.Errorf("%s: %w", c.Name, err)
}

// rideOut tries until there is an answer, or until the log has made no progress for c.patience.
func (c *call) rideOut(ctx context.Context, retry bool) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	c.watchdog = time.AfterFunc(c.patience, cancel)
	defer c.watchdog.Stop()

	var outage error
	for {
		err := c.attempt(ctx)
		switch {
		case err == nil || errors.Is(err, ErrNoFile):
			return err
		case ctx.Err() != nil:
			// The last error may only say that it was cancelled.
			return c.gaveUp(cmp.Or(outage, err))
		case !retry || !errors.Is(err, btrlog.ErrUnavailable):
			return err
		case outage == nil:
			c.Logger.Warn("the log cannot be read; retrying", "file", c.Name, "for", c.patience, "error", err)
		}
		outage = err
		select {
		case <-time.After(retryPause):
		case <-ctx.Done():
			return c.gaveUp(outage)
		}
	}
}

func (c *call) gaveUp(err error) error {
	cause := strings.TrimSuffix(err.Error(), ": "+context.Canceled.Error())
	return &outageError{fmt.Sprintf("gave up after %v: %s", c.patience, cause)}
}

type outageError struct{ text string }

func (e *outageError) Error() string { return e.text }
func (e *outageError) Unwrap() error { return btrlog.ErrUnavailable }

// advance renews the wait when an attempt gets further than any before it.
func (c *call) advance(to pgwal.Pos) {
	if to > c.reached {
		c.reached, c.patience = to, max(c.patience, transferPatience)
		c.watchdog.Reset(c.patience)
	}
}

// awaitCredentials gives their source time of its own, once. Each call is a new process, so a source
// that is always slow would otherwise be an outage without end.
func (c *call) awaitCredentials() (end func()) {
	if c.askedCredentials.Swap(true) {
		return func() {}
	}
	patience := c.patience
	c.watchdog.Reset(max(patience, transferPatience))
	return func() { c.watchdog.Reset(patience) }
}

func (r *Request) open(ctx context.Context) (*btrlog.Log, error) {
	log, err := r.Open(ctx)
	if err == nil && r.ArchiveOnly {
		log = log.ArchiveOnly()
	}
	return log, err
}

// fromCache serves the file if it was read ahead, and otherwise empties the cache.
func (c *call) fromCache(ctx context.Context, source string) bool {
	c.watchdog.Stop()
	defer c.watchdog.Reset(c.patience)
	c.cache, c.triedCache = c.findCache(source), true
	if c.history == 0 && c.cache.take(ctx, c.Name, c.Dest) {
		return true
	}
	c.inSequence = c.cache.reset(c.Name)
	return false
}

func (c *call) attempt(ctx context.Context) error {
	// A recovery has a cache of its own, for one cluster's WAL, so a hit needs no request at all.
	if !c.triedCache && c.data.systemID != 0 && c.fromCache(ctx, fmt.Sprint(c.data.systemID, " ", c.Source)) {
		return nil
	}
	log, err := c.open(store.WatchCredentials(ctx, c.awaitCredentials))
	if err != nil {
		return c.judgeRefusal(err)
	}
	c.noteOpened()
	// For any other caller, only the log's ID shows that its name still means the same WAL.
	if !c.triedCache && c.fromCache(ctx, log.ID()) {
		return nil
	}
	if c.history == 0 {
		hugeheap.Advise(heapSize)
	}
	snapshot, err := walsource.Load(ctx, log)
	if err != nil {
		return err
	}
	if id := snapshot.Identity().SystemID; c.data.systemID != 0 && id != c.data.systemID {
		return fmt.Errorf("log %q holds the WAL of system %d, but this data directory is of system %d: check --log and --store",
			log.Name(), id, c.data.systemID)
	}
	if c.history != 0 {
		return c.serveHistory(snapshot)
	}
	if c.mayPassAFork(snapshot) {
		return errDenied
	}
	c.advance(1) // the log has answered
	return c.serveSegment(ctx, snapshot)
}

func (c *call) serveHistory(snapshot *walsource.Snapshot) error {
	file, err := snapshot.History(c.history)
	_, missing := errors.AsType[*walsource.MissingError](err)
	if errors.Is(err, walsource.ErrAbsent) || missing && c.StopAtMissing {
		return ErrNoFile
	} else if err != nil {
		return err
	}
	if local, ok := c.localHistory(); ok {
		ours, err := pgwal.ParseHistory(c.history, file)
		switch {
		case err != nil:
			return err
		case len(ours) == 0:
			return ErrNoFile // ours only keeps the ID's place
		case !slices.Equal(ours, local):
			return fmt.Errorf("the log's timeline %d forks at %v, but the one in %s at %v: this server is on another branch, so rewind it or restore a base backup",
				c.history, ours.Begin(), filepath.Dir(c.Dest), local.Begin())
		}
	}
	return writeFile(c.Dest, func(w io.Writer) error {
		_, err := w.Write(file)
		return err
	})
}
