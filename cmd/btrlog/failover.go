package main

import (
	"context"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/btrlog/pgbtrlog/btrlog"
	"github.com/btrlog/pgbtrlog/internal/pg/host"
)

func init() {
	register(groupPostgres, newSwitchoverCommand)
	register(groupPostgres, newFailoverCommand)
}

// order completes a command that tells a log's hosts something.
func order(cmd *cobra.Command, run func(ctx context.Context, log *btrlog.Log, out io.Writer, args []string) error) *cobra.Command {
	var t target
	t.logFlags(cmd)
	timeout := cmd.Flags().Duration("timeout", time.Minute, "give up after this long")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if *timeout <= 0 {
			return usageErrorf("--timeout must be positive")
		}
		ctx, cancel := context.WithTimeout(cmd.Context(), *timeout)
		defer cancel()
		log, err := t.open(ctx)
		if err != nil {
			return err
		}
		return guardExit(run(ctx, log, cmd.OutOrStdout(), args))
	}
	return cmd
}

func newSwitchoverCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "switchover",
		Short: "Move the primary to another host of btrlog run --failover",
		Long: `Switchover asks the primary to shut down cleanly and become a standby, and returns
once its successor takes commits. The command must reach the hosts' --metrics
addresses.`,
		Example: `  btrlog switchover --store s3://wal/prod --log main --to db2`,
	}
	to := cmd.Flags().String("to", "", "`name` of the host (default: the standby that is furthest along)")
	return order(cmd, func(ctx context.Context, log *btrlog.Log, out io.Writer, _ []string) error {
		from, heir, err := host.Switchover(ctx, log, *to)
		switch {
		case err != nil:
		case from == heir.Name:
			_, err = fmt.Fprintf(out, "%s is the primary already\n", from)
		default:
			_, err = fmt.Fprintf(out, "%s has taken over from %s, on timeline %d\n", heir.Name, from, heir.Timeline)
		}
		return err
	})
}

func newFailoverCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "failover",
		Short:   "Pause or resume failover among the hosts of btrlog run --failover",
		Example: `  btrlog failover pause --store s3://wal/prod --log main`,
	}
	setPaused := func(paused bool, said string) func(context.Context, *btrlog.Log, io.Writer, []string) error {
		return func(ctx context.Context, log *btrlog.Log, out io.Writer, _ []string) error {
			heir, err := host.SetPaused(ctx, log, paused)
			if err != nil {
				return err
			}
			if paused && heir != "" {
				said += fmt.Sprintf(", but %s had already begun to take over", heir)
			}
			_, err = fmt.Fprintln(out, said)
			return err
		}
	}
	cmd.AddCommand(
		order(&cobra.Command{
			Use:   "pause",
			Short: "Keep every standby from taking over",
			Long: `Once pause has returned, no standby begins to take over, whatever becomes of the
primary. A primary that stops or crashes comes back as the primary.`,
			Example: `  btrlog failover pause --store s3://wal/prod --log main`,
		}, setPaused(true, "failover is paused")),
		order(&cobra.Command{
			Use:     "resume",
			Short:   "End a pause",
			Example: `  btrlog failover resume --store s3://wal/prod --log main`,
		}, setPaused(false, "failover is on")),
		order(&cobra.Command{
			Use:     "forget NAME",
			Short:   "Take a host that is gone for good out of btrlog status",
			Example: `  btrlog failover forget --store s3://wal/prod --log main db3`,
			Args:    cobra.ExactArgs(1),
		}, func(ctx context.Context, log *btrlog.Log, _ io.Writer, args []string) error {
			return host.Forget(ctx, log, args[0])
		}),
	)
	return cmd
}
