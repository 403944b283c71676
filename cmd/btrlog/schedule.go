package main

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/btrlog/pgbtrlog/internal/ops/monitor"
	"github.com/btrlog/pgbtrlog/internal/pg/backup"
	"github.com/btrlog/pgbtrlog/internal/pg/conninfo"
	"github.com/btrlog/pgbtrlog/walsink"
)

// scheduled is the backups that a sink or run takes.
type scheduled struct {
	schedule backup.Schedule
	from     string
	rate     byteSize
}

func (s *scheduled) flags(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.Var((*longDuration)(&s.schedule.Every), "backup-every", "take a base backup this often, such as 1d, and whenever the log has no usable one")
	flags.Var((*byteSize)(&s.schedule.AfterWAL), "backup-after-wal", "take a base backup after this much WAL, such as 16GiB, and whenever the log has no usable one")
	flags.StringVar(&s.from, "backup-from", "", "libpq connection `string` for those backups, such as a standby's (default: the primary)")
	flags.Var(&s.rate, "backup-max-rate", "most `bytes` that those backups read in a second (default: no limit)")
}

func (s *scheduled) check() error {
	if !s.schedule.Enabled() && (s.from != "" || s.rate != 0) {
		return usageErrorf("--backup-from and --backup-max-rate need --backup-every or --backup-after-wal")
	}
	if s.from != "" {
		if _, _, err := conninfo.Parse(s.from); err != nil {
			return usageErrorf("--backup-from: %w", err)
		}
	}
	return checkRate("backup-max-rate", s.rate)
}

// show serves a writer's metrics together with those of its log's backups.
func (s *scheduled) show(metrics *monitor.Server, log string, writer monitor.Source) {
	metrics.Show(monitor.WithBackups(writer, log, &s.schedule))
}

// start runs the schedule until stop, if there are backups to take or metrics to serve.
func (s *scheduled) start(ctx context.Context, t *target, metrics *monitor.Server, stats func() walsink.Stats, primary func() (string, error)) (stop func()) {
	s.schedule.Writer = func() backup.Writer {
		now := stats()
		return backup.Writer{Active: now.Streaming, Session: now.Sessions, Flushed: now.Flushed}
	}
	s.schedule.Open = func(ctx context.Context) (*backup.Repository, error) {
		_, repository, err := t.openBackups(ctx)
		return repository, err
	}
	s.schedule.Take = func(ctx context.Context) error {
		// No standby can be built before the hosts' first backup.
		if summary, _ := s.schedule.Stats(); s.from != "" && (!s.schedule.Needed || summary.Count > 0) {
			return s.take(ctx, t, "BTRLOG_DBNAME="+s.from)
		}
		source, err := primary()
		if err != nil {
			return err
		}
		return s.take(ctx, t, "BTRLOG_DBNAME="+source, "PGTARGETSESSIONATTRS=primary")
	}
	ctx, cancel := context.WithCancel(ctx)
	var running sync.WaitGroup
	if s.schedule.Enabled() || metrics != nil {
		running.Go(func() { s.schedule.Run(ctx) })
	}
	return func() {
		cancel()
		running.Wait()
	}
}

// backupNiceness makes a scheduled backup yield the processors to commits.
const backupNiceness = 10

// take runs btrlog backup. In a process of its own, its memory and its collector's pauses are no burden on
// commits. A connection string may hold a password, so it goes into the environment and not the arguments.
func (s *scheduled) take(ctx context.Context, t *target, env ...string) error {
	child := exec.CommandContext(ctx, "/proc/self/exe", "backup", "--json", "--log-level=warn", "--log="+t.log, fmt.Sprint("--max-rate=", int64(s.rate)),
		"--zone="+t.options.Zone, fmt.Sprint("--tcp=", t.options.TCP), fmt.Sprint("--mtu=", t.options.MTU))
	child.Args[0] = os.Args[0]
	inherited := slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "BTRLOG_") })
	child.Env = append(append(inherited, "BTRLOG_STORE="+t.store), env...)
	var result bytes.Buffer
	var said lastBytes
	child.Stdout, child.Stderr = &result, &said
	child.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGTERM}
	child.Cancel, child.WaitDelay = func() error { return child.Process.Signal(syscall.SIGTERM) }, 2*time.Second
	runtime.LockOSThread() // Pdeathsig follows the thread
	defer runtime.UnlockOSThread()
	if err := child.Start(); err != nil {
		return err
	}
	_ = syscall.Setpriority(syscall.PRIO_PGRP, child.Process.Pid, backupNiceness) // it works without, too
	if err := child.Wait(); err != nil {
		return errors.New(cmp.Or(oneLine(string(said)), err.Error()))
	}
	var b backupJSON
	if err := json.Unmarshal(result.Bytes(), &b); err != nil {
		return err
	}
	if len(said) > 0 {
		slog.Warn("the base backup had warnings", "messages", oneLine(string(said)))
	}
	slog.Info("the base backup is complete", "backup", b.ID, "size", sizeText(b.Size), "stored", sizeText(b.Stored), "took", time.Since(b.Began).Round(time.Second))
	return nil
}

// lastBytes keeps the last 2 KiB that were written to it.
type lastBytes []byte

func (l *lastBytes) Write(p []byte) (int, error) {
	*l = append(*l, p...)
	*l = (*l)[max(len(*l)-2<<10, 0):]
	return len(p), nil
}
