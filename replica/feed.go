package replica

import (
	"context"
	"errors"
	"log/slog"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/btrlog/pgbtrlog/btrlog"
	"github.com/btrlog/pgbtrlog/internal/pg/pgwal"
	"github.com/btrlog/pgbtrlog/walsource"
)

const (
	retryPause = 250 * time.Millisecond
	// requestTimeout bounds one exchange with the store, or the search for the log's end.
	requestTimeout = 10 * time.Second
)

// lineage is the log as a primary would present it: the newest timeline and its ancestors.
type lineage struct {
	*walsource.Snapshot // nil until the log's end is known
	history             pgwal.History
}

// limit returns how far a timeline can be sent and, if it ends there, which one follows.
func (l lineage) limit(t pgwal.Timeline) (end pgwal.Pos, next pgwal.Timeline, err error) {
	current := l.End()
	if t == current.Timeline {
		return current.Pos, 0, nil
	}
	end, ok := l.history.End(t)
	if !ok {
		return 0, 0, errorf(codeInternalError, "requested timeline %d is not in this server's history", t)
	}
	return end, l.history.After(current.Timeline, t), nil
}

// timelineAt returns the timeline that wrote the byte at p.
func (l lineage) timelineAt(p pgwal.Pos) pgwal.Timeline {
	return l.history.TimelineAt(l.End().Timeline, p)
}

func ancestors(s *walsource.Snapshot, t pgwal.Timeline) (pgwal.History, error) {
	if t == 1 {
		return nil, nil
	}
	file, err := s.History(t)
	if err != nil {
		return nil, err
	}
	return pgwal.ParseHistory(t, file)
}

// feed is the one subscription to the log. It never waits for a client.
type feed struct {
	readers atomic.Int64 // of cursors that are behind the buffer

	mu      sync.Mutex
	lineage lineage
	recent  ring          // of the newest timeline
	changed chan struct{} // closed when the lineage is replaced; nil while nobody waits
	problem string        // why it is not following
}

func newFeed(bufferSize int) *feed {
	return &feed{recent: ring{data: make([]byte, bufferSize)}, problem: "looking for the log's end"}
}

func (f *feed) run(ctx context.Context, log *btrlog.Log, logger *slog.Logger) error {
	for logged := ""; ; {
		err := f.follow(ctx, log, func(end walsource.Point) {
			logger.Info("following", "log", log.Name(), "timeline", end.Timeline, "position", end.Pos)
			logged = ""
		})
		if ctx.Err() != nil || errors.Is(err, btrlog.ErrNotFound) || errors.Is(err, btrlog.ErrConfig) || errors.Is(err, btrlog.ErrVersion) {
			return err
		}
		f.mu.Lock()
		f.problem = err.Error()
		f.mu.Unlock()
		if err.Error() != logged {
			logged = err.Error()
			level := slog.LevelWarn
			if errors.Is(err, walsource.ErrEmpty) {
				level = slog.LevelInfo
			}
			logger.Log(ctx, level, "waiting to follow the log", "reason", err)
		}
		wait := retryPause
		if errors.Is(err, btrlog.ErrDamaged) {
			wait = requestTimeout
		}
		if err := pause(ctx, wait); err != nil {
			return err
		}
	}
}

// follow starts at a fresh end. What that skips after an error, clients read from the log themselves.
func (f *feed) follow(ctx context.Context, log *btrlog.Log, began func(walsource.Point)) error {
	loading, cancel := context.WithTimeout(ctx, requestTimeout)
	snapshot, err := walsource.Load(loading, log)
	cancel()
	if err != nil {
		return err
	}
	if err := f.publish(snapshot, walsource.Piece{}); err != nil {
		return err
	}
	began(snapshot.End())
	tail := snapshot.Tail()
	defer tail.Close()
	for {
		piece, err := tail.Next(ctx)
		if err != nil {
			return err
		}
		if err := f.publish(tail.Snapshot(), piece); err != nil {
			return err
		}
		// The wait for the next piece keeps this thread. A client's goroutine would have to be fetched by another.
		if !tail.Buffered() {
			runtime.Gosched()
		}
	}
}

// publish shows clients a snapshot, and the piece, if any, that led to it.
func (f *feed) publish(s *walsource.Snapshot, piece walsource.Piece) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	timeline := s.End().Timeline
	if f.lineage.Snapshot == nil || f.lineage.End().Timeline != timeline {
		history, err := ancestors(s, timeline)
		if err != nil {
			return err
		}
		f.lineage.history = history
		f.recent.clear()
	}
	if piece.Timeline == timeline {
		f.recent.write(piece.Pos, piece.Data)
	}
	f.lineage.Snapshot, f.problem = s, ""
	if f.changed != nil {
		close(f.changed)
		f.changed = nil
	}
	return nil
}

func (f *feed) current() lineage {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.lineage
}

func (f *feed) status() (end walsource.Point, problem string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.lineage.Snapshot != nil {
		end = f.lineage.End()
	}
	return end, f.problem
}

// wait returns once the feed has moved on from seen.
func (f *feed) wait(ctx context.Context, seen lineage) error {
	f.mu.Lock()
	if f.lineage.Snapshot != seen.Snapshot {
		f.mu.Unlock()
		return nil
	}
	if f.changed == nil {
		f.changed = make(chan struct{})
	}
	changed := f.changed
	f.mu.Unlock()
	select {
	case <-changed:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// readRecent copies what the buffer has of a lineage from pos on.
func (f *feed) readRecent(l lineage, pos pgwal.Pos, buf []byte) int {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.lineage.End().Timeline != l.End().Timeline {
		return 0
	}
	return f.recent.read(pos, buf)
}

// ring holds the WAL from start to end, each byte at its position modulo the size.
type ring struct {
	data       []byte
	start, end pgwal.Pos
}

func (r *ring) clear() { r.start, r.end = 0, 0 }

// write forgets what it holds unless p follows it.
func (r *ring) write(pos pgwal.Pos, p []byte) {
	if pos != r.end {
		r.start, r.end = pos, pos
	}
	size := pgwal.Pos(len(r.data))
	for len(p) > 0 {
		n := copy(r.data[r.end%size:], p)
		p, r.end = p[n:], r.end+pgwal.Pos(n)
	}
	if r.end-r.start > size {
		r.start = r.end - size
	}
}

func (r *ring) read(pos pgwal.Pos, p []byte) int {
	if pos < r.start || pos >= r.end {
		return 0
	}
	p = p[:min(pgwal.Pos(len(p)), r.end-pos)]
	n := copy(p, r.data[pos%pgwal.Pos(len(r.data)):])
	copy(p[n:], r.data)
	return len(p)
}
