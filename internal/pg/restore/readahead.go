package restore

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"strings"
	"time"

	"github.com/btrlog/pgbtrlog/internal/pg/pgwal"
	"github.com/btrlog/pgbtrlog/internal/sys/hugeheap"
	"github.com/btrlog/pgbtrlog/walsource"
)

const (
	// maxAhead bounds the files in the cache, however small segments are.
	maxAhead = 64
	// readAheadIdle is how long ReadAhead outlives the last segment that was wanted or that arrived.
	readAheadIdle = 5 * time.Second
	roomPoll      = 10 * time.Millisecond
)

func (r *Request) segmentsAhead(size pgwal.SegmentSize) int {
	return int(min(r.CacheSize/int64(size), maxAhead))
}

// prepareNext notes which segment would follow. It starts to read ahead only for a recovery, or a caller
// that is seen to read in sequence: a lone request, or pg_rewind walking backwards, would not use it.
func (c *call) prepareNext(snapshot *walsource.Snapshot, next walsource.Point) {
	size := snapshot.Identity().SegmentSize
	wholeNext := walsource.Point{Timeline: next.Timeline, Pos: size.Next(next.Pos)}.Compare(snapshot.End()) <= 0
	goesOn := c.inSequence || c.data.recoversToTheEnd()
	if !c.cache.expect(size.Name(next.Timeline, next.Pos)) || !goesOn || !wholeNext || c.segmentsAhead(size) == 0 {
		return
	}
	dir, err := c.cache.lock()
	if err == nil {
		defer dir.Close()
		err = c.StartReadAhead(dir)
	}
	if err != nil {
		c.Logger.Warn("restoring without read-ahead", "error", err)
	}
}

// ReadAhead keeps the cache full while PostgreSQL replays. dir is what Request.StartReadAhead was
// given. It ends at the last whole segment, when it is no longer wanted, and on any error, which
// the call that needs the segment then meets for itself.
func ReadAhead(ctx context.Context, r Request, dir *os.File) error {
	defer dir.Close()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	idle := time.AfterFunc(transferPatience, cancel)
	defer idle.Stop()

	// By descriptor, so that it cannot write into a later cache of the same name.
	filled := cache{dir: fmt.Sprintf("/proc/self/fd/%d", dir.Fd())}
	var name string
	if names := filled.list(); len(names) == 1 {
		filled.prefix, name, _ = strings.Cut(strings.TrimSuffix(names[0], markerSuffix), "-")
		filled.prefix += "-"
	}
	log, err := r.open(ctx)
	if err != nil {
		return err
	}
	hugeheap.Advise(heapSize)
	snapshot, err := walsource.Load(ctx, log)
	if err != nil {
		return err
	}
	size := snapshot.Identity().SegmentSize
	timeline, start, err := size.ParseName(name)
	if err != nil {
		return err
	}
	stream, err := openStream(ctx, snapshot, walsource.Point{Timeline: timeline, Pos: start}, math.MaxUint64,
		func(pgwal.Pos) { idle.Reset(readAheadIdle) })
	if err != nil {
		return err
	}
	defer stream.reader.Close()
	for {
		if err := writeFile(filled.path(name), func(w io.Writer) error { return stream.copySegment(ctx, w) }); err != nil {
			return err
		}
		next := size.Name(timeline, stream.at.Pos)
		if err := os.Rename(filled.path(name+markerSuffix), filled.path(next+markerSuffix)); err != nil {
			return err
		}
		for name = next; len(filled.list()) > r.segmentsAhead(size); {
			select {
			case <-time.After(roomPoll):
			case <-ctx.Done():
				return errors.New("no more segments were wanted")
			}
		}
	}
}
