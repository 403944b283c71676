package host

import (
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"time"

	"github.com/btrlog/pgbtrlog/btrlog"
	"github.com/btrlog/pgbtrlog/internal/pg/failover"
	"github.com/btrlog/pgbtrlog/internal/pg/hostnote"
	"github.com/btrlog/pgbtrlog/internal/pg/intake"
	"github.com/btrlog/pgbtrlog/internal/pg/pgdata"
	"github.com/btrlog/pgbtrlog/internal/pg/pglog"
	"github.com/btrlog/pgbtrlog/internal/pg/pgwal"
	"github.com/btrlog/pgbtrlog/internal/pg/sinknote"
	"github.com/btrlog/pgbtrlog/internal/sys/store"
)

const (
	pulseInterval, pulseTimeout = 100 * time.Millisecond, 800 * time.Millisecond
	// newsInterval bounds what anyone who reaches the routes can have a host spend in the store.
	newsInterval = time.Second
	// stepTimeout bounds a look, a claim or a closing of the log, each of which is then tried again.
	stepTimeout = 10 * time.Second
	// courtesyTimeout bounds a write that only saves the others time.
	courtesyTimeout = 2 * time.Second
	// smallestPage divides the size of every page of WAL.
	smallestPage = 1 << 10
)

// connect waits out an outage. It returns nil if ctx ends first, or if the host has failed.
func (h *Host) connect(ctx context.Context) *btrlog.Probe {
	// A directory with a guard belongs to a log that exists, perhaps under another name.
	guard, _ := pgdata.ReadGuard(h.dataDir()) // the inspection reports why not
	for ; ctx.Err() == nil; intake.Sleep(ctx, time.Second) {
		attempt, cancel := context.WithTimeout(ctx, intake.StoreTimeout)
		client, log, err := h.opts.Open(attempt, h.opts.Create && guard == nil)
		var probe *btrlog.Probe
		if err == nil {
			probe, err = log.OpenProbe(attempt)
		}
		cancel()
		switch {
		case err == nil:
			if h.opts.Create && len(intake.PeekCatalog(ctx, log).Runs) > 0 {
				h.logger.Warn("the log has been begun; leave out --create, or a mistyped name would make a second database")
			}
			h.log = log
			h.client.Store(client)
			return probe
		case ctx.Err() != nil:
		case errors.Is(err, btrlog.ErrUnavailable), errors.Is(err, store.ErrUnready), errors.Is(err, context.DeadlineExceeded):
			h.complain("waiting for the log", intake.OneLine(err))
		default:
			h.fail(err)
			return nil
		}
	}
	return nil
}

// keepPulse asks the nodes, unless the host is the primary and so hears them anyway.
func (h *Host) keepPulse(ctx context.Context, probe *btrlog.Probe) {
	defer probe.Close()
	var pause time.Duration
	for ; ctx.Err() == nil; intake.Sleep(ctx, pause) {
		facts := h.known()
		pause = pulseInterval
		if facts.Server.Phase == failover.Primary {
			continue
		}
		asking, cancel := context.WithTimeout(ctx, pulseTimeout)
		p := probe.Pulse(asking)
		cancel()
		h.update(func(f *failover.Facts) {
			f.Pulse, h.lastRecord = failover.Pulse{At: facts.Now, Silent: p.Silent, Writable: p.Writable, Changes: p.Changes}, p.Committed
		})
		if agreed := facts.View.Catalog.Failover; !p.Silent && (agreed.Wanted == h.opts.Name || agreed.Vacant) && facts.Now-facts.View.At < h.opts.HungAfter {
			pause = quickInterval // the primary is about to go
		}
	}
}

func (h *Host) heedNews(ctx context.Context) {
	for ; ; intake.Sleep(ctx, newsInterval) {
		select {
		case <-ctx.Done():
			return
		case <-h.news:
		}
		h.update(func(f *failover.Facts) { f.NewsAt = h.now() })
		if s := h.supervisor.Load(); s != nil {
			s.RenewOrders()
		}
	}
}

func (h *Host) look(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, stepTimeout)
	defer cancel()
	facts := h.known()
	_, catalog, err := intake.ReadStore(ctx, h.log)
	if err != nil {
		return err
	}
	view := failover.View{At: facts.Now, Changes: facts.Pulse.Changes, Catalog: catalog}
	if catalog.Failover.Host == "" && len(catalog.Runs) > 0 {
		note, err := sinknote.Read(ctx, h.log)
		if err != nil {
			return err
		}
		view.Sink = !note.Run || note.Token != catalog.Token
	}
	if facts.Server.Phase != failover.Standby || !facts.Pulse.Silent || facts.View.At == 0 { // or else clients are waiting
		h.listHosts(ctx)
	}
	if facts.Server.Phase == failover.Standby && facts.Pulse.Writable {
		if err := h.measure(ctx, &view); err != nil && ctx.Err() == nil {
			h.complain("cannot read the end of the log", intake.OneLine(err))
		}
	}
	h.update(func(f *failover.Facts) { f.View = view })
	return nil
}

// measure adds what the log holds to a standby's view. It goes by the nodes' last word, since a fresh end may take seconds.
func (h *Host) measure(ctx context.Context, into *failover.View) error {
	h.mu.Lock()
	last := h.lastRecord
	h.mu.Unlock()
	view, err := pglog.LoadAt(ctx, h.log, last)
	if err != nil {
		return err
	}
	run, needed, err := h.replayTarget(ctx, view)
	if err != nil {
		return err
	}
	into.Run, into.Needed = run, needed
	if !h.opts.Stuck(h.known()) {
		return nil
	}
	for i, later := range view.Runs[1:] {
		if later.Start > view.Runs[i].End {
			into.Floor = later.Start
		}
	}
	oldest, err := view.Oldest(ctx)
	if err == nil && oldest.Pos != 0 {
		into.Floor = max(into.Floor, view.SegmentSize.Next(oldest.Pos-1)) // a standby asks for whole segments
	}
	return err
}

// replayTarget returns the newest timeline, and a position that a standby can reach and that leaves out no whole record.
func (h *Host) replayTarget(ctx context.Context, view *pglog.View) (pglog.Run, pgwal.Pos, error) {
	run, ok := view.Current()
	if !ok {
		return run, 0, errors.New("the log holds no WAL")
	}
	// The log ends inside a record only where a page does.
	if run.End%smallestPage != 0 || h.known().Server.Replayed.Pos >= run.End {
		return run, run.End, nil
	}
	end, err := intake.LastRecordEnd(ctx, view, run)
	return run, end, err
}

func (h *Host) claim(ctx context.Context, seen pglog.Catalog) error {
	ctx, cancel := context.WithTimeout(ctx, stepTimeout)
	defer cancel()
	turn := pglog.Turn{Host: h.opts.Name, Ticket: rand.Text()}
	h.update(func(f *failover.Facts) { f.Ticket, f.Closed = turn.Ticket, false })
	var claimed pglog.Catalog
	err := pglog.UpdateCatalog(ctx, h.log, func(c *pglog.Catalog) error {
		err := c.ClaimTurn(turn, seen)
		claimed = *c
		return err
	})
	h.update(func(f *failover.Facts) {
		if err == nil {
			f.View.Catalog = claimed
		} else {
			f.View.At = 0 // the next look tells whether it was stored after all
		}
	})
	if errors.Is(err, pglog.ErrChanged) {
		h.logger.Info("the claim came too late")
		return nil
	}
	return err
}

func (h *Host) renew(ctx context.Context, ticket string) {
	ctx, cancel := context.WithTimeout(ctx, stepTimeout)
	defer cancel()
	_ = pglog.UpdateCatalog(ctx, h.log, func(c *pglog.Catalog) error { c.RenewTurn(ticket); return nil }) // another soon follows
}

// closeLog stops the writer that began before the claim. The condition on the token spares any that began after it.
func (h *Host) closeLog(ctx context.Context, ticket string) error {
	ctx, cancel := context.WithTimeout(ctx, stepTimeout)
	defer cancel()
	info, catalog, err := intake.ReadStore(ctx, h.log)
	if err != nil {
		return err
	}
	if catalog.CheckTurn(pglog.Turn{Ticket: ticket}) != nil {
		h.update(func(f *failover.Facts) { f.View.At = 0 })
		return nil
	}
	last, err := h.log.Fence(ctx, &info.WriterToken)
	if err != nil {
		return err
	}
	view, err := pglog.LoadAt(ctx, h.log, last)
	if err != nil {
		return err
	}
	run, final, err := h.replayTarget(ctx, view)
	if err != nil {
		return err
	}
	h.logger.Info("fenced", "timeline", run.Timeline, "position", run.End)
	h.update(func(f *failover.Facts) { f.Closed, f.Final, f.View.Run = f.Ticket == ticket, final, run })
	return nil
}

// vacate tells the standbys that they need not wait for this primary to come back.
func (h *Host) vacate(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, courtesyTimeout)
	defer cancel()
	timeline := h.Stats().Timeline
	err := pglog.UpdateCatalog(ctx, h.log, func(c *pglog.Catalog) error {
		if c.Newest() == timeline && !c.Fenced() {
			c.Failover.Vacant = true
		}
		return nil
	})
	if err != nil {
		h.logger.Warn("cannot tell the other hosts that this one is going", "cause", err)
	}
}

// listHosts keeps the last list if the store fails, and puts this host on it if it is missing.
func (h *Host) listHosts(ctx context.Context) {
	hosts, err := hostnote.List(ctx, h.log)
	if err != nil {
		return
	}
	h.update(func(f *failover.Facts) {
		h.hosts, h.entered = hosts, true
		f.Peers = slices.ContainsFunc(hosts, func(other hostnote.Host) bool { return other.Name != h.opts.Name && !other.NoPromote })
	})
	if own := h.entry(); !slices.Contains(hosts, own) {
		if err := hostnote.Enter(ctx, h.log, own); err != nil && ctx.Err() == nil {
			h.complain("cannot add this host to the list", intake.OneLine(err))
		}
	}
}

// withdraw takes a host that was told to stop off the list. One that has failed stays, so that it is missed.
func (h *Host) withdraw(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, courtesyTimeout)
	defer cancel()
	h.mu.Lock()
	listed := h.entered && h.outcome == nil
	h.mu.Unlock()
	if !listed {
		return
	}
	if err := hostnote.Remove(ctx, h.log, h.opts.Name); err != nil {
		h.logger.Warn("cannot take this host off the list", "cause", err)
	}
}
