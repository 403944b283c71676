package main

import (
	"io"
	"log/slog"
	"os"
	"strings"
	"sync"
	"time"
)

func setUpLogging(format, level string) error {
	var lowest slog.Level
	if lowest.UnmarshalText([]byte(level)) != nil {
		return usageErrorf("--log-level is %q: use debug, info, warn or error", level)
	}
	options := &slog.HandlerOptions{Level: lowest}
	switch strings.ToLower(format) {
	case "text":
		slog.SetDefault(slog.New(slog.NewTextHandler(messages, options)))
	case "json":
		slog.SetDefault(slog.New(slog.NewJSONHandler(messages, options)))
	default:
		return usageErrorf("--log-format is %q: use text or json", format)
	}
	return nil
}

const (
	// maxQueuedMessages bounds the bytes that wait for a stalled standard error. More are dropped and counted.
	maxQueuedMessages = 1 << 20
	// messageDrainTime is how long a stopping daemon waits for them.
	messageDrainTime = 10 * time.Second
)

var messages = &messageWriter{out: os.Stderr, reportDropped: func(count int) {
	slog.Error("standard error was too slow, so messages were dropped", "count", count)
}}

// messageWriter takes one message in each Write. Daemons log from the loops that commit, so for them
// it queues: a full pipe or a stalled log disk must not stop commits.
type messageWriter struct {
	out           io.Writer
	reportDropped func(count int)
	stop, done    chan struct{}

	mu      sync.Mutex
	wake    chan struct{} // nil unless queueing
	queued  []byte
	dropped int
}

func (w *messageWriter) Write(p []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	switch {
	case w.wake == nil:
		return w.out.Write(p)
	case len(w.queued)+len(p) > maxQueuedMessages:
		w.dropped++
	default:
		w.queued = append(w.queued, p...)
	}
	select {
	case w.wake <- struct{}{}:
	default:
	}
	return len(p), nil
}

// queue makes Write return at once from now on.
func (w *messageWriter) queue() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.wake, w.stop, w.done = make(chan struct{}, 1), make(chan struct{}), make(chan struct{})
	go func() {
		defer close(w.done)
		for stopped := false; !stopped; {
			select {
			case <-w.wake:
			case <-w.stop:
				stopped = true
			}
			for w.writeQueued() {
			}
		}
	}()
}

// drain waits for what is queued, as the last thing before the exit.
func (w *messageWriter) drain() {
	if w.stop == nil {
		return
	}
	close(w.stop)
	select {
	case <-w.done:
	case <-time.After(messageDrainTime):
	}
}

// writeQueued reports whether there was anything to write.
func (w *messageWriter) writeQueued() bool {
	w.mu.Lock()
	queued, dropped := w.queued, w.dropped
	w.queued, w.dropped = nil, 0
	w.mu.Unlock()
	if dropped > 0 {
		w.reportDropped(dropped) // now, while the queue has room for it
	}
	if len(queued) > 0 {
		_, _ = w.out.Write(queued) // there is nowhere to report a failure
	}
	return len(queued)+dropped > 0
}
