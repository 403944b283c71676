package main

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/btrlog/pgbtrlog/btrlog"
)

func newLogAppendCommand() *cobra.Command {
	var (
		t    target
		wait patience
		raw  bool
	)
	cmd := &cobra.Command{
		Use:   "append --store URL --log NAME [RECORD...]",
		Short: "Append records, and print the LSN of each once it is committed",
		Long: `Append each argument as a record, or else each line of standard input without
its newline. The LSN of each record is printed once it is committed.

The log is created if it is missing. Any other writer of it is fenced.`,
		Example: `  btrlog log append --store s3://wal/prod --log events "first record" "second record"
  journalctl -f | btrlog log append --store s3://wal/prod --log journal
  btrlog log append --store s3://wal/prod --log images --raw < picture.png`,
		Args: cobra.ArbitraryArgs,
		RunE: func(cmd *cobra.Command, args []string) error {
			if raw && len(args) > 0 {
				return usageErrorf("--raw reads standard input, so it takes no arguments")
			}
			ctx, cancel := context.WithCancel(cmd.Context())
			defer cancel()
			w, err := openPlainWriter(ctx, t, wait)
			if err != nil {
				return err
			}
			appended, inputErr := make(chan btrlog.LSN, 1024), make(chan error, 1)
			go func() { // never waited for, since nothing interrupts a read of standard input
				defer close(appended)
				inputErr <- eachRecord(args, cmd.InOrStdin(), raw, func(record []byte) error {
					lsn, err := w.Append(ctx, record)
					if err != nil {
						return err
					}
					select {
					case appended <- lsn:
						return nil
					case <-ctx.Done():
						return ctx.Err()
					}
				})
			}()
			if err := printCommitted(ctx, cmd.OutOrStdout(), w, appended, wait); err != nil {
				cancel()
				_ = w.Close(ctx) // only frees it
				return err
			}
			closeCtx, stop := wait.bound(ctx)
			defer stop()
			return errors.Join(<-inputErr, w.Close(closeCtx))
		},
	}
	t.logFlags(cmd)
	wait.flag(cmd, 30*time.Second)
	cmd.Flags().BoolVar(&raw, "raw", false, "append all of standard input as one record")
	return cmd
}

func openPlainWriter(ctx context.Context, t target, wait patience) (*btrlog.Writer, error) {
	ctx, cancel := wait.bound(ctx)
	defer cancel()
	client, err := t.connect(ctx)
	if err != nil {
		return nil, err
	}
	log, err := openOrCreate(ctx, client, t.log)
	if err != nil {
		return nil, err
	}
	if err := refuseWAL(ctx, log, "other records would damage it; choose another --log"); err != nil {
		return nil, err
	}
	return log.OpenWriter(ctx, &btrlog.WriterOptions{Label: "btrlog log append"})
}

func eachRecord(args []string, in io.Reader, raw bool, use func([]byte) error) error {
	if len(args) > 0 {
		for _, arg := range args {
			if err := use([]byte(arg)); err != nil {
				return err
			}
		}
		return nil
	}
	tooLarge := fmt.Errorf("a record is limited to %d MiB", btrlog.MaxRecordSize>>20)
	if raw {
		record, err := io.ReadAll(io.LimitReader(in, btrlog.MaxRecordSize+1))
		if err != nil {
			return err
		}
		if len(record) > btrlog.MaxRecordSize {
			return fmt.Errorf("the input is too large: %w", tooLarge)
		}
		return use(record)
	}
	// Not a Scanner, which would drop carriage returns and pass on half a line after a read error.
	lines := bufio.NewReaderSize(in, btrlog.MaxRecordSize+1)
	for n := 1; ; n++ {
		line, err := lines.ReadSlice('\n')
		last := errors.Is(err, io.EOF)
		switch {
		case errors.Is(err, bufio.ErrBufferFull):
			return fmt.Errorf("line %d is too large: %w", n, tooLarge)
		case last && len(line) == 0:
			return nil
		case err != nil && !last:
			return err
		}
		if err := use(bytes.TrimSuffix(line, []byte("\n"))); err != nil || last {
			return err
		}
	}
}

func printCommitted(ctx context.Context, out io.Writer, w *btrlog.Writer, appended <-chan btrlog.LSN, wait patience) error {
	for {
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case lsn, more := <-appended:
			if !more {
				return nil
			}
			syncCtx, cancel := wait.bound(ctx)
			err := w.Sync(syncCtx, lsn)
			cancel()
			if err != nil {
				return fmt.Errorf("records from %d on may or may not be in the log: %w", lsn, err)
			}
			if _, err := fmt.Fprintln(out, lsn); err != nil {
				return err
			}
		}
	}
}
