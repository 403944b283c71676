// Command btrlog runs and operates a BtrLog cluster that holds PostgreSQL's WAL.
//
// It is the only package that chooses an exit code. PostgreSQL takes a
// restore_command's status of 1 to 125 for the end of the WAL and promotes, so
// nothing that may be a restore ends in that range by accident.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"runtime/debug"
	"strings"
	"syscall"
)

func main() {
	// A panic in any goroutine, or a fatal error of the runtime, now ends in
	// SIGABRT rather than in exit status 2.
	debug.SetTraceback("crash")
	os.Exit(run(signalContext(), os.Args[1:]))
}

// run executes a command line and returns its exit code.
func run(ctx context.Context, args []string) int {
	defer messages.drain()
	root := newRoot()
	root.SetArgs(args)
	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		err = checkHelpExit(cmd)
	}
	if err == nil {
		return exitOK
	}
	if message := oneLine(err.Error()); message != "" {
		fmt.Fprintf(messages, "%s: %s\n", cmd.CommandPath(), message)
	}
	return exitCode(ctx, cmd, err)
}

func oneLine(s string) string {
	var lines []string
	for line := range strings.Lines(s) {
		if line = strings.TrimSpace(line); line != "" {
			lines = append(lines, line)
		}
	}
	return strings.Join(lines, "; ")
}

// signalError is the cause of the commands' context once a signal has ended it.
type signalError struct{ signal syscall.Signal }

func (e signalError) Error() string { return e.signal.String() }

// signalContext ends at the first SIGINT or SIGTERM. The second kills the process.
func signalContext() context.Context {
	ctx, cancel := context.WithCancelCause(context.Background())
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGINT, syscall.SIGTERM)
	go func() {
		s := <-signals
		signal.Stop(signals)
		cancel(signalError{s.(syscall.Signal)})
	}()
	return ctx
}
