package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"

	"github.com/spf13/cobra"

	"github.com/btrlog/pgbtrlog/internal/ops/monitor"
	"github.com/btrlog/pgbtrlog/internal/pg/postmaster"
	"github.com/btrlog/pgbtrlog/internal/pg/supervisor"
	"github.com/btrlog/pgbtrlog/internal/sys/systemd"
	"github.com/btrlog/pgbtrlog/walsink"
)

func init() { register(groupPostgres, newRunCommand) }

func newRunCommand() *cobra.Command {
	var t target
	var m monitored
	var backups scheduled
	var hosts hosted
	var localSync string
	options := supervisor.Options{Notify: notifySystemd}
	cmd := &cobra.Command{
		Use:   "run -D DIR [-- POSTGRES-OPTIONS]",
		Short: "Run PostgreSQL with a log as its WAL device",
		Long: `Run starts PostgreSQL in the foreground, and each of its WAL syncs returns only
when a quorum holds that WAL. No commit returns or shows before that, unless it
has synchronous_commit = off. A standby takes the log when it is promoted.

Every start first makes pg_wal and the log agree. From the first on, the data
directory refuses to start in any other way, until btrlog release frees it.

Signals and exit codes are those of postgres. Besides, it exits with 3 when the
log has been fenced, and with 4 when a guard refuses the data directory. A
service manager should restart neither.

With --failover, the same command on several hosts makes one the primary and the
others standbys, and replaces a primary that fails. A host that is fenced then
rejoins instead of exiting, and SIGTERM is a fast shutdown that hands over.`,
		Example: `  # Run a database on port 5433
  btrlog run --store s3://wal/prod --log main -D /srv/pg/data -- -p 5433

  # Debian's layout, with the primary's disk out of the commit
  btrlog run --store s3://wal/prod --log main -D /etc/postgresql/17/main --local-sync off

  # On each of several hosts, with /primary and /replica on port 8008
  btrlog run --store s3://wal/prod --log main -D /srv/pg/data --failover --metrics 0.0.0.0:8008`,
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) > 0 && cmd.ArgsLenAtDash() != 0 {
				return fmt.Errorf("%q is not a flag; options of postgres go after --", args[0])
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			if localSync != "on" && localSync != "off" {
				return usageErrorf("--local-sync is %q: use on or off", localSync)
			}
			if err := hosts.check(cmd, &backups); err != nil {
				return err
			}
			if err := backups.check(); err != nil {
				return err
			}
			options.Dir, err = dataDirectory(options.Dir)
			if err != nil {
				return err
			}
			options.Args, options.NoLocalSync = args, localSync == "off"
			return runExit(supervise(cmd.Context(), options, &t, m.server, &backups, &hosts))
		},
	}
	t.logFlags(cmd)
	dataDirectoryFlag(cmd, &options.Dir)
	flags := cmd.Flags()
	flags.StringVar(&options.BinDir, "bindir", "", "`directory` of the postgres program (default: found by the data directory's version)")
	flags.StringVar(&localSync, "local-sync", "on", "`on` syncs pg_wal beside the quorum; off leaves the primary's disk out of a commit")
	flags.DurationVar(&options.QuorumTimeout, "quorum-timeout", supervisor.DefaultQuorumTimeout, "make a stop immediate once it has waited this long for a quorum")
	flags.BoolVar(&options.Permits.AllowRewind, "allow-rewind", false, "accept, once, a new timeline that drops commits, as after a point-in-time recovery")
	flags.BoolVar(&options.Permits.AllowGap, "allow-gap", false, "start again, once, if pg_wal no longer has WAL that the log needs")
	flags.BoolVar(&options.Permits.FollowUnfenced, "follow-unfenced", false, "let a promoted server take the log although btrlog fence was not run")
	backups.flags(cmd)
	hosts.flags(cmd)
	return m.wrap(cmd)
}

func dataDirectoryFlag(cmd *cobra.Command, dir *string) {
	cmd.Flags().StringVarP(dir, "pgdata", "D", "", "the data `directory`, or one whose postgresql.conf names it (default: PGDATA)")
}

func dataDirectory(flag string) (string, error) {
	if flag == "" {
		flag = os.Getenv("PGDATA")
	}
	if flag == "" {
		return "", usageErrorf("name the data directory with -D, or in PGDATA")
	}
	return flag, nil
}

func supervise(ctx context.Context, options supervisor.Options, t *target, metrics *monitor.Server, backups *scheduled, hosts *hosted) error {
	// The signals are the server's, and each has a meaning of its own.
	ctx = context.WithoutCancel(ctx)
	limitHeap(supervisorHeap)
	signals := make(chan os.Signal, 4*len(supervisor.Signals))
	signal.Notify(signals, supervisor.Signals...)
	if hosts.enabled {
		return hosts.run(ctx, options, t, metrics, backups, signals)
	}
	s, err := supervisor.New(ctx, options)
	if err != nil {
		return err
	}
	defer s.Close()
	backups.show(metrics, t.log, monitor.Run(t.log, s))
	defer backups.start(ctx, t, metrics, func() walsink.Stats { return walsink.Stats(s.Stats()) }, s.ConnInfo)()
	return s.Run(ctx, t.connect, t.log, signals)
}

// runExit chooses a code for every failure, since a signal that asked for the stop is not its cause.
func runExit(err error) error {
	if ended, ok := errors.AsType[*supervisor.ExitError](err); ok {
		return withExit(ended.Code, err)
	}
	if _, chosen := errors.AsType[*exitError](guardExit(err)); chosen || err == nil {
		return guardExit(err)
	}
	return withExit(plainExit(err), err)
}

func notifySystemd(state postmaster.State) {
	message := map[postmaster.State]string{postmaster.Ready: "READY=1\n", postmaster.Standby: "READY=1\n", postmaster.Stopping: "STOPPING=1\n"}[state]
	if err := systemd.Notify(message + "STATUS=PostgreSQL: " + string(state)); err != nil {
		slog.Warn("cannot notify systemd", "cause", err)
	}
}
