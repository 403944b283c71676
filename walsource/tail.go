package walsource

import (
	"context"
	"fmt"

	"github.com/btrlog/pgbtrlog/btrlog"
	"github.com/btrlog/pgbtrlog/internal/pg/pglog"
)

// Tail follows a log as it grows, through one subscription to one node. It is for one goroutine.
type Tail struct {
	known   *Snapshot       // the latest that was read from the store
	scanner *btrlog.Scanner // nil until it is needed
	last    btrlog.LSN      // the record that the scanner returned last
	end     Point           // and where it ends
	unseen  *pglog.Piece    // that record, until the catalog has been consulted about it
	held    *pglog.Run      // a new timeline, held back until it reaches its fork

	shownLast btrlog.LSN // the last record that Next returned without consulting the catalog
	shownEnd  Point
}

// Tail returns the WAL that follows the snapshot.
func (s *Snapshot) Tail() *Tail {
	t := &Tail{known: s, last: s.view.Last, end: s.view.End}
	if run := s.view.Runs[len(s.view.Runs)-1]; !run.Published() {
		t.held = &run
	}
	return t
}

// Next waits for the next piece that a quorum holds. A piece follows the one before, unless it
// starts a segment on a new timeline or after a gap; Snapshot then tells the rest.
// After an outage, or after its context ended, it may be called again.
func (t *Tail) Next(ctx context.Context) (Piece, error) {
	for {
		if t.unseen != nil {
			piece := *t.unseen
			deliver, err := t.consult(ctx, piece)
			if err != nil {
				return Piece{}, err
			}
			t.unseen = nil
			if deliver {
				return piece, nil
			}
		}
		if t.scanner == nil {
			t.scanner = t.known.view.Log.Tail(t.last + 1)
		}
		record, err := t.scanner.Next(ctx)
		if err != nil {
			return Piece{}, t.known.view.Explain(ctx, t.end, err)
		}
		piece, err := pglog.Decode(record.Data)
		if err != nil {
			_ = t.Close() // so that the next call fails in the same way
			return Piece{}, fmt.Errorf("record %d: %w", record.LSN, err)
		}
		follows := piece.Start() == t.end
		t.last, t.end = record.LSN, piece.End()
		switch {
		case follows && t.held == nil:
			t.shownLast, t.shownEnd = t.last, t.end
			return piece, nil
		case !follows || t.end.Pos >= t.held.History.Begin() || !t.scanner.Buffered():
			// The catalog is read again at every pause, since another claim may have moved the fork.
			t.unseen = new(piece)
		}
	}
}

// Buffered reports whether more of the log has arrived than Next has returned.
func (t *Tail) Buffered() bool { return t.scanner != nil && t.scanner.Buffered() }

// consult reads the catalog, and reports whether the piece just scanned is to be delivered now.
func (t *Tail) consult(ctx context.Context, piece Piece) (bool, error) {
	view, err := pglog.NewView(ctx, t.known.view.Log, t.last, t.end)
	if err != nil {
		return false, err
	}
	run := view.Runs[len(view.Runs)-1]
	if !run.Published() {
		t.held = &run
		return false, nil
	}
	if piece.Pos != run.Start {
		// What was held back is read again, which costs no memory however large a segment is.
		start := Point{Timeline: run.Timeline, Pos: run.Start}
		first, err := view.Seek(ctx, start)
		if err != nil {
			return false, err
		}
		if t.held == nil {
			return false, &MissingError{From: piece.Start(), Err: fmt.Errorf("record %d does not follow the one before: %w", t.last, btrlog.ErrDamaged)}
		}
		_ = t.Close()
		t.last, t.end = first-1, start
	}
	t.known, t.held = &Snapshot{view: view, current: run}, nil
	return piece.Pos == run.Start, nil
}

// Snapshot returns, without I/O, a snapshot with at least every piece that Next has returned.
func (t *Tail) Snapshot() *Snapshot {
	if t.shownLast <= t.known.view.Last {
		return t.known
	}
	view, err := t.known.view.Advance(t.shownLast, t.shownEnd)
	if err != nil {
		panic(err) // pieces that follow each other stay in one run
	}
	return &Snapshot{view: view, current: view.Runs[len(view.Runs)-1]}
}

// Close ends the subscription.
func (t *Tail) Close() error {
	if t.scanner == nil {
		return nil
	}
	scanner := t.scanner
	t.scanner = nil
	return scanner.Close()
}
