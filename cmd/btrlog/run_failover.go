package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/btrlog/pgbtrlog/btrlog"
	"github.com/btrlog/pgbtrlog/internal/ops/monitor"
	"github.com/btrlog/pgbtrlog/internal/pg/conninfo"
	"github.com/btrlog/pgbtrlog/internal/pg/failover"
	"github.com/btrlog/pgbtrlog/internal/pg/host"
	"github.com/btrlog/pgbtrlog/internal/pg/intake"
	"github.com/btrlog/pgbtrlog/internal/pg/postmaster"
	"github.com/btrlog/pgbtrlog/internal/pg/supervisor"
	"github.com/btrlog/pgbtrlog/internal/sys/systemd"
	"github.com/btrlog/pgbtrlog/walsink"
)

// hosted is run's --failover.
type hosted struct {
	enabled bool
	options host.Options
}

func (h *hosted) flags(cmd *cobra.Command) {
	flags, o := cmd.Flags(), &h.options
	flags.BoolVar(&h.enabled, "failover", false, "be a standby or the primary, as the log's other hosts need; build DIR from the store if it is empty")
	flags.BoolVar(&o.Create, "create", false, "with --failover, begin the log if it is missing or empty, after initdb if DIR is empty too")
	flags.StringVar(&o.Name, "name", "", "with --failover, this host's `name`, and its address unless --metrics has one (default: the host name)")
	flags.BoolVar(&o.NoPromote, "no-promote", false, "with --failover, never become the primary")
	flags.DurationVar(&o.After, "failover-after", failover.DefaultAfter, "with --failover, take over once the nodes have not heard the primary for this long")
	flags.DurationVar(&o.HungAfter, "hung-after", failover.DefaultHungAfter, "with --failover, give up the log once PostgreSQL has hung for this long")
	flags.StringVar(&o.Replication, "replication", "", "with --failover, libpq `keywords` with which to stream from the primary (default: stream from the log)")
}

// check also sees to it that there is a backup from which to build a host.
func (h *hosted) check(cmd *cobra.Command, backups *scheduled) error {
	for _, name := range []string{"create", "name", "no-promote", "failover-after", "hung-after", "replication"} {
		if !h.enabled && cmd.Flag(name).Changed {
			return usageErrorf("--%s needs --failover", name)
		}
	}
	backups.schedule.Needed = h.enabled
	return nil
}

func (h *hosted) run(ctx context.Context, server supervisor.Options, t *target, metrics *monitor.Server, backups *scheduled, signals <-chan os.Signal) error {
	o := h.options
	o.Name, o.Server, o.Routes, o.OpenBackups = cmp.Or(o.Name, conninfo.Hostname()), server, metrics.Address(), t.openBackups
	o.Open = func(ctx context.Context, create bool) (*btrlog.Client, *btrlog.Log, error) {
		client, err := t.connect(ctx)
		if err != nil {
			return nil, nil, err
		}
		if create {
			log, err := openOrCreate(ctx, client, t.log)
			return client, log, err
		}
		log, err := client.Open(ctx, t.log)
		if errors.Is(err, btrlog.ErrNotFound) && !o.Create {
			return nil, nil, usageErrorf("%w; for a new database, add --create", explainMissing(ctx, client, err))
		}
		return client, log, explainMissing(ctx, client, err)
	}
	self, err := host.New(o)
	if err != nil {
		return err
	}
	parseSize := func(text string) (int64, error) {
		var size byteSize
		err := size.Set(text)
		return int64(size), err
	}
	for path, handler := range self.Routes(parseSize) {
		metrics.Route(path, handler)
	}
	backups.show(metrics, t.log, monitor.Run(t.log, self))
	defer backups.start(ctx, t, metrics, func() walsink.Stats { return walsink.Stats(self.Stats()) }, self.ConnInfo)()
	// Its servers come and go, and the first may take hours to build.
	notifySystemd(postmaster.Ready)
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go feedWatchdog(ctx, o.After+watchdogSlack)
	return self.Run(ctx, signals)
}

// watchdogSlack makes a host that is frozen last as long as one that is cut off.
const watchdogSlack = 7 * time.Second

// feedWatchdog has systemd end this process if it stands still for so long. The server, which could only serve stale reads, ends with it.
func feedWatchdog(ctx context.Context, limit time.Duration) {
	for ; ctx.Err() == nil; intake.Sleep(ctx, time.Second) {
		_ = systemd.Notify(fmt.Sprint("WATCHDOG_USEC=", limit.Microseconds(), "\nWATCHDOG=1")) // notifySystemd has reported why not
	}
}
