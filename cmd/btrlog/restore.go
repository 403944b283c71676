package main

import (
	"errors"
	"log/slog"
	"os"
	"os/exec"
	"runtime/debug"
	"time"

	"github.com/spf13/cobra"

	_ "github.com/btrlog/pgbtrlog/cmd/btrlog/early" // answers most calls of a recovery
	"github.com/btrlog/pgbtrlog/internal/pg/restore"
	"github.com/btrlog/pgbtrlog/internal/pg/restore/express"
)

// restoreGuard ends a restore_command, since Go's runtime exits 2 if it fails before main. The variable
// is for a script that expands the guard too early: that leaves "exit 255", whatever its own last status was.
const restoreGuard = " || { btr=$?; exit $((btr==1?1:255)); }"

func init() { register(groupPostgres, newRestoreCommand) }

func newRestoreCommand() *cobra.Command {
	var t target
	request := restore.Request{WorkDir: ".", Open: t.open, StartReadAhead: startReadAhead}
	cacheSize := byteSize(128 << 20)
	cmd := &cobra.Command{
		Use:   "restore %f %p",
		Short: "Fetch a WAL segment or history file, as PostgreSQL's restore_command",
		Long: `Restore writes the WAL segment or history file %f to the path %p. The unfinished
last segment comes too, padded with zeros. It never fences the primary.

It exits 1 only if the file provably does not exist, which PostgreSQL takes for
the end of the WAL. Any other failure exits above 125 and stops recovery. On a
standby, an outage exits 1 so that the server lives, but stops a promotion.

Keep the end of the example. A program that cannot start, as for want of memory,
exits 2, and PostgreSQL would take that for the end of the WAL too.`,
		Example: `  # In postgresql.conf, with recovery.signal or standby.signal
  restore_command = 'btrlog restore --store s3://bucket/prod --log main %f %p` + restoreGuard + `'

  # One segment, to look at
  btrlog restore --store s3://bucket/prod --log main 000000010000000000000003 ./000000010000000000000003`,
		Args: cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			if request.RetryFor < 0 {
				return usageErrorf("--retry-for is negative")
			}
			request.Name, request.Dest = args[0], args[1]
			request.CacheSize, request.Logger = int64(cacheSize), slog.Default()
			request.Source = t.store + " " + t.log
			if os.Getenv(express.ReadAheadVariable) != "" {
				// With WAL that compresses well its heap is small, and it would collect all the time.
				debug.SetGCPercent(200)
				limitHeap(readAheadHeap)
				// Always status 0: a postmaster that is process 1 adopts this one, and takes a failure for a crash.
				_ = restore.ReadAhead(cmd.Context(), request, os.NewFile(3, "cache"))
				return nil
			}
			err := restore.Run(cmd.Context(), request)
			if errors.Is(err, restore.ErrNoFile) {
				return withExit(exitFailure, nil)
			}
			return err
		},
	}
	abortOnFailure(cmd)
	t.logFlags(cmd)
	flags := cmd.Flags()
	flags.DurationVar(&request.RetryFor, "retry-for", time.Minute, "how long to wait out an outage before recovery is aborted")
	flags.BoolVar(&request.ArchiveOnly, "archive-only", false, "ask no node, and give up the commits that were not archived; for when the nodes are gone for good")
	flags.BoolVar(&request.StopAtMissing, "stop-at-missing", false, "end recovery where WAL is damaged or missing, and give up all later commits")
	flags.Var(&cacheSize, "cache-size", "most WAL to read ahead; 0 for none")
	flags.StringVar(&request.CacheDir, "cache-dir", "", "`directory` for WAL read ahead (default: base/pgsql_tmp in the data directory, else $TMPDIR)")
	return cmd
}

// startReadAhead leaves the process in PostgreSQL's process group, so that a shutdown ends it too.
func startReadAhead(cache *os.File) error {
	child := &exec.Cmd{
		Path: "/proc/self/exe", Args: os.Args,
		Env: append(os.Environ(), express.ReadAheadVariable+"=1"), ExtraFiles: []*os.File{cache},
	}
	return child.Start()
}
