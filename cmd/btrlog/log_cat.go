package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/btrlog/pgbtrlog/btrlog"
)

type catOptions struct {
	from, to                         uint64
	follow, raw, number, archiveOnly bool
	wait                             patience
}

func newLogCatCommand() *cobra.Command {
	var (
		t target
		o catOptions
	)
	cmd := &cobra.Command{
		Use:   "cat --store URL --log NAME",
		Short: "Print committed records, one on each line",
		Example: `  btrlog log cat --store s3://wal/prod --log events --from 100 --follow
  btrlog log cat --store s3://wal/prod --log images --from 7 --to 7 --raw > picture.png`,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if o.to != 0 && o.to < o.from {
				return usageErrorf("--to %d lies before --from %d", o.to, o.from)
			}
			log, err := t.open(cmd.Context())
			if err != nil {
				return err
			}
			scanner, err := o.scan(cmd.Context(), log)
			if scanner == nil {
				return err
			}
			defer scanner.Close()
			out := bufio.NewWriter(cmd.OutOrStdout())
			err = o.print(cmd.Context(), out, scanner)
			if o.follow {
				err = unlessStopped(cmd.Context(), err)
			}
			if flushErr := out.Flush(); flushErr != nil {
				return flushErr
			}
			return err
		},
	}
	t.logFlags(cmd)
	o.wait.flag(cmd, 30*time.Second)
	f := cmd.Flags()
	f.Uint64Var(&o.from, "from", 0, "first `LSN` to print (default: the oldest)")
	f.Uint64Var(&o.to, "to", 0, "last `LSN` to print (default: the end)")
	f.BoolVarP(&o.follow, "follow", "f", false, "wait for further records")
	f.BoolVar(&o.raw, "raw", false, "put no newline after a record")
	f.BoolVarP(&o.number, "number", "n", false, "put the LSN and a tab before each record")
	f.BoolVar(&o.archiveOnly, "archive-only", false, "ask no node, and so miss the records that are not archived yet")
	cmd.MarkFlagsMutuallyExclusive("follow", "archive-only")
	return cmd
}

// scan returns no scanner if there is nothing to print.
func (o *catOptions) scan(ctx context.Context, log *btrlog.Log) (*btrlog.Scanner, error) {
	ctx, cancel := o.wait.bound(ctx)
	defer cancel()
	from, to := btrlog.LSN(o.from), btrlog.LSN(o.to)
	if from == 0 {
		info, err := log.Info(ctx)
		if err != nil {
			return nil, err
		}
		from = max(info.First, 1)
	}
	if o.archiveOnly {
		log = log.ArchiveOnly()
	}
	if !o.follow {
		end, err := log.End(ctx)
		if err != nil {
			return nil, err
		}
		if to == 0 || to > end {
			to = end
		}
	} else if to == 0 {
		return log.Tail(from), nil
	}
	if from > to {
		return nil, nil
	}
	return log.Scan(from, to), nil
}

// print leaves errors of out to its Flush, which repeats them.
func (o *catOptions) print(ctx context.Context, out *bufio.Writer, scanner *btrlog.Scanner) error {
	wait := o.wait
	if o.follow {
		wait = patience{}
	}
	for {
		if !scanner.Buffered() {
			if err := out.Flush(); err != nil {
				return err
			}
		}
		nextCtx, cancel := wait.bound(ctx)
		record, err := scanner.Next(nextCtx)
		cancel()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		if o.number {
			fmt.Fprintf(out, "%d\t", record.LSN)
		}
		_, _ = out.Write(record.Data)
		if !o.raw {
			_ = out.WriteByte('\n')
		}
	}
}
