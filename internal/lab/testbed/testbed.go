// Package testbed starts the real things that tests, the demo and benchmarks
// run against: btrlog processes, an S3 server and PostgreSQL.
//
// Everything listens on loopback or a Network, is removed by the TB's cleanup, and
// dies with this process. Every wait is for a condition and ends after Patience.
//
// The environment selects what runs:
//
//	TESTBED_BINARY  a btrlog binary to use instead of building one
//	TESTBED_RACE    if set, the binary is built with the race detector
//	TESTBED_DRIVER  the nodes' driver, unless a test names one
//	TESTBED_PG      PostgreSQL's major version, or its bin directory
//	TESTBED_TOOLS   where "make tools" put the tools
//	TESTBED_KEEP    if set, a failed test's directories stay
package testbed

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"runtime"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

// Patience bounds every wait. It is long, so that a loaded machine fails nothing.
const Patience = 90 * time.Second

// TB is the part of testing.TB that the testbed needs. Outside tests, Main provides one.
type TB interface {
	Helper()
	Cleanup(func())
	Logf(format string, args ...any)
	Errorf(format string, args ...any)
	Fatalf(format string, args ...any)
	Failed() bool
}

// Must stops the test on an error.
func Must(t TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

// Context ends after Patience, or with the test.
func Context(t TB) context.Context {
	ctx, cancel := context.WithTimeout(context.Background(), Patience)
	t.Cleanup(cancel)
	return ctx
}

// Eventually waits until done is true.
func Eventually(t TB, what string, done func() bool) {
	t.Helper()
	Retry(t, what, func() error {
		if done() {
			return nil
		}
		return errors.New("not yet")
	})
}

// Retry waits until try succeeds, and shows its last error if it never does.
func Retry(t TB, what string, try func() error) {
	t.Helper()
	start := time.Now()
	for err := try(); err != nil; err = try() {
		waited := time.Since(start)
		if waited > Patience {
			t.Fatalf("waited %v for %s: %v", Patience, what, err)
		}
		time.Sleep(min(5*time.Millisecond+waited/10, 200*time.Millisecond))
	}
}

// Main runs f outside a test and then its cleanups, also on SIGINT or SIGTERM.
// It reports whether f ended without a failure. Calls may nest.
func Main(f func(TB)) bool {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM)
	defer stop()
	p := &program{interrupted: ctx}
	select {
	case <-inGoroutine(func() { f(p) }):
	case <-ctx.Done():
	}
	for cleanup := p.pop(); cleanup != nil; cleanup = p.pop() {
		<-inGoroutine(cleanup)
	}
	return !p.Failed() && ctx.Err() == nil
}

// inGoroutine gives Fatalf a goroutine to end.
func inGoroutine(f func()) <-chan struct{} {
	done := make(chan struct{})
	go func() {
		defer close(done)
		f()
	}()
	return done
}

type program struct {
	interrupted context.Context
	failed      atomic.Bool
	mu          sync.Mutex
	cleanups    []func()
}

func (p *program) Helper()      {}
func (p *program) Failed() bool { return p.failed.Load() }

func (p *program) Logf(format string, args ...any) { fmt.Fprintf(os.Stderr, format+"\n", args...) }

func (p *program) Errorf(format string, args ...any) {
	if p.interrupted.Err() == nil { // afterwards, failures only come from the cleanup
		p.failed.Store(true)
		p.Logf(format, args...)
	}
}

func (p *program) Fatalf(format string, args ...any) {
	p.Errorf(format, args...)
	runtime.Goexit()
}

func (p *program) Cleanup(f func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.cleanups = append(p.cleanups, f)
}

func (p *program) pop() (f func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if n := len(p.cleanups); n > 0 {
		f, p.cleanups = p.cleanups[n-1], p.cleanups[:n-1]
	}
	return f
}
