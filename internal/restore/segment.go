package restore

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/btrlog/pgbtrlog/internal/pgwal"
	"github.com/btrlog/pgbtrlog/walsource"
)

func (c *call) serveSegment(ctx context.Context, snapshot *walsource.Snapshot) error {
	size := snapshot.Identity().SegmentSize
	timeline, start, err := size.ParseName(c.Name)
	if err != nil {
		return err
	}
	from, next := walsource.Point{Timeline: timeline, Pos: start}, walsource.Point{Timeline: timeline, Pos: size.Next(start)}
	c.prepareNext(snapshot, next)
	stream, err := openStream(ctx, snapshot, from, next.Pos, c.advance)
	if err != nil {
		return c.decline(snapshot, from, err)
	}
	defer stream.reader.Close()
	out, err := createFile(c.Dest)
	if err != nil {
		return err
	}
	defer out.discard()
	if err := stream.copySegment(ctx, out); err != nil {
		return c.servePartial(snapshot, from, out, int64(stream.at.Pos-start), err)
	}
	return out.publish()
}

// servePartial pads a segment of which the log gave only n bytes, if the WAL may end there.
func (c *call) servePartial(snapshot *walsource.Snapshot, start walsource.Point, out *file, n int64, cause error) error {
	if errors.Is(cause, io.EOF) {
		c.reportArchiveEnd(snapshot, start)
	} else if err := c.acceptMissing(snapshot, start, cause); err != nil {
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

// decline answers for a segment of which the log has nothing.
func (c *call) decline(snapshot *walsource.Snapshot, start walsource.Point, cause error) error {
	if errors.Is(cause, walsource.ErrAbsent) {
		c.reportArchiveEnd(snapshot, start)
	} else if err := c.acceptMissing(snapshot, start, cause); err != nil {
		return err
	}
	return ErrNoFile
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
