package walsink

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/btrlog/pgbtrlog/btrlog"
	"github.com/btrlog/pgbtrlog/internal/pg/intake"
	"github.com/btrlog/pgbtrlog/internal/pg/pglog"
	"github.com/btrlog/pgbtrlog/internal/pg/pgwal"
	"github.com/btrlog/pgbtrlog/walsource"
)

// Fence ends the log's current timeline and returns its last position. No commit of that timeline
// is acknowledged beyond it, whatever becomes of its sink. It needs the store and a read quorum, and
// changes nothing until they answer. If it fails after that it may have stopped the sink already;
// it can be repeated.
func Fence(ctx context.Context, log *btrlog.Log) (walsource.Point, error) {
	if _, _, err := awaitReadQuorum(ctx, log); err != nil {
		return walsource.Point{}, unfenced(ctx, log, err)
	}
	_, run, err := fence(ctx, log, 0, heir{})
	return walsource.Point{Timeline: run.Timeline, Pos: run.End}, err
}

// endPatience is how long to wait for a fresh end, which a writer without a quorum holds up.
const endPatience = time.Second

// awaitReadQuorum waits until enough nodes answer for a fence to find the end, and returns the end if
// it is known already. Without that check, a machine that reaches only the store would depose a healthy
// primary and then fail.
func awaitReadQuorum(ctx context.Context, log *btrlog.Log) (end btrlog.LSN, known bool, _ error) {
	var lack error
	for {
		brief, cancel := context.WithTimeout(ctx, endPatience)
		end, err := log.End(brief)
		timedOut := brief.Err() != nil
		cancel()
		if err == nil || !timedOut && !errors.Is(err, btrlog.ErrUnavailable) {
			return end, err == nil, err
		}
		if lack == nil {
			lack = err
		}
		switch survey, err := log.Salvage(ctx, false); {
		case ctx.Err() != nil:
			return 0, false, lack
		case err != nil:
			return 0, false, err
		case survey.Members >= survey.Needed:
			return 0, false, nil
		}
	}
}

// unfenced words a failure that came before the fence, which an earlier attempt may have set.
func unfenced(ctx context.Context, log *btrlog.Log, err error) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	if c := intake.PeekCatalog(ctx, log); c.Ended != 0 && c.Ended >= c.Newest() {
		return fmt.Errorf("timeline %d stays fenced, as it was: %w", c.Ended, err)
	}
	return fmt.Errorf("nothing was fenced: %w", err)
}

// heir is the standby for which a fence is set. The zero value leaves the successor open.
type heir struct{ name, slot string }

// fence ends the timeline given, or the current one for 0.
func fence(ctx context.Context, log *btrlog.Log, timeline pgwal.Timeline, to heir) (*pglog.View, pglog.Run, error) {
	// The mark is atomic with every sink's claim: no sink begins on the timeline after it.
	err := pglog.UpdateCatalog(ctx, log, func(c *pglog.Catalog) error {
		if timeline == 0 {
			timeline = c.Newest()
		}
		c.Ended, c.HeirName, c.HeirSlot = max(c.Ended, timeline), to.name, to.slot
		c.VoidClaims()
		return checkStillNewest(log, *c, timeline)
	})
	if err != nil {
		return nil, pglog.Run{}, err
	}
	view, err := closeFenced(ctx, log, timeline)
	if err != nil {
		return nil, pglog.Run{}, fmt.Errorf("timeline %d is marked as fenced, but its end is not known: %w", timeline, err)
	}
	run, ok := view.Current()
	if !ok {
		return nil, run, errEmpty(log)
	}
	return view, run, nil
}

// closeFenced stops the sink that began before the mark. The condition on the token spares a successor.
func closeFenced(ctx context.Context, log *btrlog.Log, timeline pgwal.Timeline) (*pglog.View, error) {
	for {
		info, err := log.Info(ctx)
		if err != nil {
			return nil, err
		}
		catalog, err := pglog.ReadCatalog(ctx, log)
		if err != nil {
			return nil, err
		}
		if err := checkStillFenced(log, catalog, timeline); err != nil {
			return nil, err
		}
		last, err := log.Fence(ctx, &info.WriterToken)
		if errors.Is(err, btrlog.ErrFenced) && ctx.Err() == nil {
			continue
		} else if err != nil {
			return nil, err
		}
		view, err := pglog.LoadAt(ctx, log, last)
		if err != nil {
			return nil, err
		}
		return view, checkStillFenced(log, view.Catalog, timeline)
	}
}

func checkStillNewest(log *btrlog.Log, c pglog.Catalog, timeline pgwal.Timeline) error {
	switch newest := c.Newest(); {
	case timeline == 0:
		return errEmpty(log)
	case newest > timeline:
		return intake.Failf(ErrRefused, "a sink has meanwhile begun timeline %d, which was left alone", newest)
	}
	return nil
}

func checkStillFenced(log *btrlog.Log, c pglog.Catalog, timeline pgwal.Timeline) error {
	if c.Ended < timeline {
		return intake.Failf(ErrRefused, "the fence of timeline %d has meanwhile been lifted", timeline)
	}
	return checkStillNewest(log, c, timeline)
}

func errEmpty(log *btrlog.Log) error {
	return fmt.Errorf("log %q %w", log.Name(), walsource.ErrEmpty)
}

// Lift takes back a Fence and returns the timeline that a sink may now continue. It fails with
// ErrRefused if the current timeline is not fenced, or if Promote has made a successor.
func Lift(ctx context.Context, log *btrlog.Log) (walsource.Timeline, error) {
	var lifted pgwal.Timeline
	err := pglog.UpdateCatalog(ctx, log, func(c *pglog.Catalog) error {
		switch newest := c.Newest(); {
		case newest == 0:
			return errEmpty(log)
		case c.Ended < newest && lifted == newest:
			return nil // our own write, whose reply was lost
		case c.Ended == 0:
			return intake.Failf(ErrRefused, "timeline %d is not fenced", newest)
		case c.Ended < newest:
			return intake.Failf(ErrRefused, "the current timeline, %d, is not fenced, and an earlier one cannot be continued once it has a successor", newest)
		case c.Promoted >= c.Ended:
			return intake.Failf(ErrRefused, "timeline %d has a successor: a standby was promoted; start a sink for it", c.Ended)
		}
		lifted, c.Ended = c.Ended, c.Newest()-1
		c.VoidClaims()
		// A successor whose sink had only begun to complete this timeline needs a new fence.
		c.HeirName, c.HeirSlot = "", ""
		c.Rewind = pglog.Rewind{} // the recovery that was given this has been taken back
		c.Servers = slices.DeleteFunc(c.Servers, func(s pglog.Server) bool { return s.Timeline > lifted })
		return nil
	})
	return lifted, err
}
