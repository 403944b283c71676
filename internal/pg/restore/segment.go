package restore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/btrlog/pgbtrlog/internal/pg/pgdata"
	"github.com/btrlog/pgbtrlog/internal/pg/pgwal"
	"github.com/btrlog/pgbtrlog/walsource"
)

func (c *call) serveSegment(ctx context.Context, snapshot *walsource.Snapshot) error {
	size := snapshot.Identity().SegmentSize
	timeline, start, err := size.ParseName(c.Name)
	if err != nil {
		return err
	}
	from, next := walsource.Point{Timeline: timeline, Pos: start}, walsource.Point{Timeline: timeline, Pos: size.Next(start)}
	stream, err := openStream(ctx, snapshot, from, next.Pos, c.advance)
	if err != nil {
		return cmp.Or(c.acceptEnd(ctx, snapshot, from, err), ErrNoFile)
	}
	defer stream.reader.Close()
	c.prepareNext(snapshot, next)
	out, err := createFile(c.Dest)
	if err != nil {
		return err
	}
	defer out.discard()
	if err := stream.copySegment(ctx, out); err != nil {
		return c.servePartial(ctx, snapshot, from, out, int64(stream.at.Pos-start), err)
	}
	return out.publish()
}

// servePartial pads a segment of which the log gave only n bytes, if the WAL may end there.
func (c *call) servePartial(ctx context.Context, snapshot *walsource.Snapshot, start walsource.Point, out *file, n int64, cause error) error {
	if err := c.acceptEnd(ctx, snapshot, start, cause); err != nil {
		return err
	}
	if n == 0 || c.localIsLonger(out, n) {
		return ErrNoFile
	}
	// Real zeros, not a hole: PostgreSQL recycles the file and counts on its blocks being there.
	if _, err := io.CopyN(out, zeros{}, int64(snapshot.Identity().SegmentSize)-n); err != nil {
		return err
	}
	return out.publish()
}

// acceptEnd returns nil if PostgreSQL may be told that the log has no more of a segment.
func (c *call) acceptEnd(ctx context.Context, snapshot *walsource.Snapshot, start walsource.Point, cause error) error {
	if cause != io.EOF && !errors.Is(cause, walsource.ErrAbsent) { //nolint:errorlint // only the reader's own io.EOF is an end
		return c.acceptMissing(snapshot, start, cause)
	}
	c.reportArchiveEnd(snapshot, start)
	return c.checkReached(ctx, snapshot)
}

// checkReached refuses a log that never got as far as the data directory's checkpoint. Its end then
// proves nothing: the commits since may be in another log, and a backup with WAL of its own would open
// without them. A standby may be ahead of the log, since it waits for it.
func (c *call) checkReached(ctx context.Context, snapshot *walsource.Snapshot) error {
	if !c.data.recoversToTheEnd() || c.ArchiveOnly {
		return nil
	}
	timeline, redo, err := pgdata.Checkpoint(c.data.path)
	checkpoint := walsource.Point{Timeline: timeline, Pos: redo}
	if err != nil || reached(ctx, snapshot, checkpoint) {
		return err
	}
	lack := fmt.Sprintf("the log ends at %v, and never received this data directory's checkpoint at %v", snapshot.End(), checkpoint)
	if !c.StopAtMissing {
		return fmt.Errorf("%s, so later commits may be elsewhere: check --log and --store; if no other log has them, "+
			"as when the sink had stopped, --stop-at-missing recovers what pg_wal holds", lack)
	}
	c.Logger.Warn("recovery ends with what pg_wal holds, as --stop-at-missing allows", "error", lack)
	return nil
}

// reached reports whether p lies in the past of the log's end, or on a branch that the log has held.
func reached(ctx context.Context, snapshot *walsource.Snapshot, p walsource.Point) bool {
	end := snapshot.End()
	file, _ := snapshot.History(end.Timeline)
	if history, _ := pgwal.ParseHistory(end.Timeline, file); p.Pos < end.Pos && history.TimelineAt(end.Timeline, p.Pos) == p.Timeline {
		return true
	}
	reader, err := snapshot.Read(ctx, p, p.Pos+1)
	if err == nil {
		_ = reader.Close()
	}
	return !errors.Is(err, walsource.ErrAbsent)
}

// acceptMissing returns nil if the operator has chosen to end recovery where WAL is missing, and
// ErrNoFile if PostgreSQL has the whole segment anyway, as when its base backup brought it along.
func (c *call) acceptMissing(snapshot *walsource.Snapshot, start walsource.Point, cause error) error {
	missing, ok := errors.AsType[*walsource.MissingError](cause)
	if !ok {
		return cause
	}
	if c.localIsWhole(snapshot.Identity(), start) {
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
