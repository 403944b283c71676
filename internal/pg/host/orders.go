package host

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/btrlog/pgbtrlog/btrlog"
	"github.com/btrlog/pgbtrlog/internal/pg/hostnote"
	"github.com/btrlog/pgbtrlog/internal/pg/intake"
	"github.com/btrlog/pgbtrlog/internal/pg/pglog"
)

const (
	// switchLag is how far behind the successor of a switchover may be. Clients wait while it replays the rest.
	switchLag  = 64 << 20
	switchPoll = 100 * time.Millisecond
)

// SetPaused pauses failover, or resumes it. Once a pause has returned, no host makes a new claim.
// heir is the host whose earlier claim may still succeed, if there is one.
func SetPaused(ctx context.Context, log *btrlog.Log, paused bool) (heir string, _ error) {
	err := pglog.UpdateCatalog(ctx, log, func(c *pglog.Catalog) error {
		if len(c.Runs) == 0 {
			return misconfigured("log %q holds no database", log.Name())
		}
		heir = ""
		if c.Failover.Claims > 0 {
			heir = c.Failover.Host
		}
		c.Failover.Paused, c.Failover.Wanted = paused, ""
		return nil
	})
	if err == nil {
		hosts, _ := hostnote.List(ctx, log) // each also finds out by itself
		hostnote.Wake(ctx, hosts...)
	}
	return heir, err
}

// Forget takes a host that is gone for good off the list.
func Forget(ctx context.Context, log *btrlog.Log, name string) error {
	hosts, err := hostnote.List(ctx, log)
	if err != nil {
		return err
	}
	i := slices.IndexFunc(hosts, func(h hostnote.Host) bool { return h.Name == name })
	if i < 0 {
		return misconfigured("log %q has no host %q; btrlog status lists them", log.Name(), name)
	}
	if r := hostnote.Ask(ctx, hosts[i:i+1])[0]; r.Role != hostnote.Unreachable {
		return refusef("host %s is running; it leaves the list by itself when it is stopped", name)
	}
	return hostnote.Remove(ctx, log, name)
}

// Switchover asks the primary to hand over to a standby, or to the one that is furthest along if to is
// empty. It returns once that serves. If it fails, it takes the request back, unless the primary has acted on it.
func Switchover(ctx context.Context, log *btrlog.Log, to string) (from string, heir hostnote.Report, _ error) {
	seen, err := pglog.ReadCatalog(ctx, log)
	if err != nil {
		return "", heir, err
	}
	hosts, err := hostnote.List(ctx, log)
	if err != nil {
		return "", heir, err
	}
	from, reports := seen.Failover.Host, hostnote.Ask(ctx, hosts)
	primary := slices.IndexFunc(reports, func(r hostnote.Report) bool { return r.Name == from })
	switch {
	case primary < 0:
		return from, heir, refusef("the primary of log %q is no running host of btrlog run --failover", log.Name())
	case reports[primary].Role != hostnote.Primary:
		return from, heir, refusef("host %s should be the primary, but %s", from, describe(reports[primary]))
	case to == from:
		return from, reports[primary], nil
	}
	i, err := chooseHeir(reports, to)
	if err != nil {
		return from, heir, err
	}
	to = hosts[i].Name
	err = pglog.UpdateCatalog(ctx, log, func(c *pglog.Catalog) error {
		switch wanted := c.Failover.Wanted; {
		case c.Failover.Paused:
			return refusef("failover is paused; run btrlog failover resume first")
		case c.Token != seen.Token || c.Fenced():
			return refusef("the primary has just changed, or been fenced")
		case wanted != "" && wanted != to:
			return refusef("a switchover to %s is under way", wanted)
		}
		c.Failover.Wanted = to
		return nil
	})
	if errors.Is(err, intake.ErrRefused) {
		return from, heir, err
	}
	if err == nil {
		hostnote.Wake(ctx, hosts[i], hosts[primary])
		heir, err = awaitHeir(ctx, log, seen, hosts[i])
	}
	if err != nil && heir.Name == "" {
		err = fmt.Errorf("%w; %s", err, withdrawRequest(ctx, log, seen, to))
	}
	return from, heir, err
}

func describe(r hostnote.Report) string {
	if r.Problem == "" {
		return fmt.Sprint("its role is ", r.Role)
	}
	return fmt.Sprintf("its role is %s (%s)", r.Role, r.Problem)
}

func unfit(r hostnote.Report) string {
	switch {
	case r.NoPromote:
		return "it has --no-promote"
	case r.Role != hostnote.Standby || r.Problem != "":
		return describe(r)
	case r.Lag == nil:
		return "it does not reach the log"
	case *r.Lag > switchLag:
		return fmt.Sprintf("it is %d MiB behind, and may be %d", *r.Lag>>20, switchLag>>20)
	}
	return ""
}

func chooseHeir(reports []hostnote.Report, to string) (best int, _ error) {
	best = -1
	for i, r := range reports {
		switch why := unfit(r); {
		case r.Name == to && why != "":
			return i, refusef("host %s cannot take over: %s", to, why)
		case r.Name == to:
			return i, nil
		case to == "" && why == "" && (best < 0 || *r.Lag < *reports[best].Lag):
			best = i
		}
	}
	switch {
	case to != "":
		return best, misconfigured("there is no host %q; btrlog status lists them", to)
	case best < 0:
		return best, refusef("no standby can take over; see btrlog status")
	}
	return best, nil
}

// awaitHeir returns a report with a name once the request has had its outcome.
func awaitHeir(ctx context.Context, log *btrlog.Log, seen pglog.Catalog, heir hostnote.Host) (hostnote.Report, error) {
	for ; ctx.Err() == nil; intake.Sleep(ctx, switchPoll) {
		c, err := pglog.ReadCatalog(ctx, log)
		now := hostnote.Report{Name: cmp.Or(c.Failover.Host, "another server")}
		switch {
		case err != nil:
		case c.Held():
			return now, errors.New("an operator has fenced the log")
		case c.Failover.Paused && c.Failover.Claims == 0 && c.Token == seen.Token:
			return now, errors.New("an operator has paused failover")
		case c.Token == seen.Token || c.Fenced():
		case c.Failover.Host != heir.Name:
			return now, fmt.Errorf("host %s did not take over in time, so %s is the primary", heir.Name, now.Name)
		default:
			if r := hostnote.Ask(ctx, []hostnote.Host{heir})[0]; r.Role == hostnote.Primary {
				return r, nil
			}
		}
	}
	return hostnote.Report{}, fmt.Errorf("host %s is not the primary yet: %w", heir.Name, context.Cause(ctx))
}

// withdrawRequest says what became of it.
func withdrawRequest(ctx context.Context, log *btrlog.Log, seen pglog.Catalog, to string) string {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), courtesyTimeout)
	defer cancel()
	errActed := errors.New("the primary has acted on it")
	err := pglog.UpdateCatalog(ctx, log, func(c *pglog.Catalog) error {
		if c.Token != seen.Token || c.Fenced() || c.Failover.Vacant {
			return errActed
		}
		if c.Failover.Wanted == to {
			c.Failover.Wanted = ""
		}
		return nil
	})
	if err != nil {
		return fmt.Sprintf("the switchover may go on (%v); see btrlog status", err)
	}
	return "the request has been taken back, though the primary may just have read it"
}
