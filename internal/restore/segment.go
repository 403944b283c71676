package restore

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/btrlog/pgbtrlog/btrlog"
	"github.com/btrlog/pgbtrlog/internal/pgwal"
	"github.com/btrlog/pgbtrlog/walsource"
)

// maxAhead bounds the files in the cache, however small segments are.
const maxAhead = 64

// segmentStream cuts a timeline's WAL into segment files.
type segmentStream struct {
	reader   *walsource.Reader
	parser   *pgwal.Parser
	size     pgwal.SegmentSize
	at       walsource.Point
	buffer   *bufio.Writer
	progress func(pgwal.Pos)
}

// copySegment writes the next segment, or as much as there is with io.EOF or another error.
// It checks the WAL on the way, because PostgreSQL would take a bad record for the end.
func (s *segmentStream) copySegment(ctx context.Context, out io.Writer) (err error) {
	s.buffer.Reset(out)
	defer func() {
		if flushErr := s.buffer.Flush(); flushErr != nil {
			err = flushErr
		}
	}()
	reported := pgwal.Pos(0)
	for end := s.size.Next(s.at.Pos); s.at.Pos < end; {
		piece, err := s.reader.Next(ctx)
		if err != nil {
			return err
		}
		if piece.End().Pos > end {
			return s.damaged(end, errors.New("a record of the log crosses a segment's end"))
		}
		if _, err := s.buffer.Write(piece.Data); err != nil {
			return err
		}
		s.at = piece.End()
		if err := s.parser.Write(piece.Data, nil); err != nil {
			invalid, _ := errors.AsType[*pgwal.FormatError](err)
			return s.damaged(invalid.At, err)
		}
		if s.at.Pos-reported >= progressStep {
			reported = s.at.Pos
			s.progress(reported)
		}
	}
	return nil
}

const progressStep = 64 << 10

func (s *segmentStream) damaged(at pgwal.Pos, cause error) error {
	return &walsource.MissingError{
		From: walsource.Point{Timeline: s.at.Timeline, Pos: at},
		To:   walsource.Point{Timeline: s.at.Timeline, Pos: s.size.Next(s.at.Pos - 1)},
		Err:  fmt.Errorf("%w: %w", btrlog.ErrDamaged, cause),
	}
}

func (c *call) serveSegment(ctx context.Context, snapshot *walsource.Snapshot, cache *cache, inSequence bool, reached *pgwal.Pos) error {
	id := snapshot.Identity()
	size := id.SegmentSize
	timeline, start, err := size.ParseName(c.Name)
	if err != nil {
		return err
	}
	from := walsource.Point{Timeline: timeline, Pos: start}
	// A lone request, or pg_rewind walking backwards, pays for one segment only.
	ahead := 0
	if inSequence {
		ahead = int(min(c.CacheSize/int64(size), maxAhead))
	}
	check := pgwal.Config{SegmentSize: size, SystemID: id.SystemID, Timeline: timeline}
	reader, err := snapshot.Read(ctx, from, start+pgwal.Pos(size)*pgwal.Pos(1+ahead))
	if err != nil {
		return c.decline(snapshot, check, from, err)
	}
	defer reader.Close()
	stream := &segmentStream{
		reader: reader, parser: pgwal.NewParser(check, start), size: size, at: from,
		buffer: bufio.NewWriterSize(nil, 256<<10),
		progress: func(at pgwal.Pos) {
			if at > *reached {
				*reached = at
				c.watchdog.Reset(c.patience)
			}
		},
	}

	out, err := createFile(c.Dest)
	if err != nil {
		return err
	}
	defer out.discard()
	if err := stream.copySegment(ctx, out); err != nil {
		return c.servePartial(snapshot, check, from, out, int64(stream.at.Pos-start), err)
	}
	if err := out.publish(); err != nil {
		return err
	}

	// The answer is given. What fails from here on is left for the call that needs it.
	c.patience = min(c.patience, leastPatience)
	c.watchdog.Reset(c.patience)
	next := stream.at.Pos
	for range ahead {
		if cache.put(size.Name(timeline, next), func(w io.Writer) error { return stream.copySegment(ctx, w) }) != nil {
			break
		}
		next = stream.at.Pos
	}
	cache.expect(size.Name(timeline, next))
	return nil
}

// servePartial pads a segment of which the log gave only n bytes, if the WAL may end there.
func (c *call) servePartial(snapshot *walsource.Snapshot, check pgwal.Config, start walsource.Point, out *file, n int64, cause error) error {
	if errors.Is(cause, io.EOF) {
		c.reportArchiveEnd(snapshot, start)
	} else if err := c.acceptMissing(snapshot, check, start, cause); err != nil {
		return err
	}
	if n == 0 || c.localIsLonger(out, n) {
		return ErrNoFile
	}
	// Real zeros, not a hole: PostgreSQL recycles the file and counts on its blocks being there.
	if _, err := io.CopyN(out, zeros{}, int64(check.SegmentSize)-n); err != nil {
		return err
	}
	return out.publish()
}

// decline answers for a segment of which the log has nothing.
func (c *call) decline(snapshot *walsource.Snapshot, check pgwal.Config, start walsource.Point, cause error) error {
	if errors.Is(cause, walsource.ErrAbsent) {
		c.reportArchiveEnd(snapshot, start)
	} else if err := c.acceptMissing(snapshot, check, start, cause); err != nil {
		return err
	}
	return ErrNoFile
}

// acceptMissing returns nil if the operator has chosen to end recovery where WAL is missing, and
// ErrNoFile if PostgreSQL has the whole segment anyway, as when its base backup brought it along.
func (c *call) acceptMissing(snapshot *walsource.Snapshot, check pgwal.Config, start walsource.Point, cause error) error {
	missing, ok := errors.AsType[*walsource.MissingError](cause)
	if !ok {
		return cause
	}
	if c.localIsWhole(check, start.Pos) {
		return ErrNoFile
	}
	// Without a timeline's first segment, PostgreSQL would follow the parent past the fork.
	file, _ := snapshot.History(start.Timeline)
	if history, _ := pgwal.ParseHistory(start.Timeline, file); missing.From.Pos <= history.Begin() {
		return fmt.Errorf("%w; use a later base backup, or an older recovery_target_timeline", cause)
	}
	if !c.StopAtMissing {
		return fmt.Errorf("%w; use a later base backup, or give up all later commits with --stop-at-missing", cause)
	}
	c.Logger.Warn("recovery ends early, as --stop-at-missing allows", "error", cause)
	return nil
}

func (c *call) reportArchiveEnd(snapshot *walsource.Snapshot, start walsource.Point) {
	if end := snapshot.End(); c.ArchiveOnly && start.Timeline >= end.Timeline {
		c.Logger.Warn("the archive ends here; any later commits were only on the nodes",
			"timeline", end.Timeline, "position", end.Pos)
	}
}

type zeros struct{}

func (zeros) Read(p []byte) (int, error) {
	clear(p)
	return len(p), nil
}
