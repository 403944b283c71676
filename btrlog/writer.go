package btrlog

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/btrlog/pgbtrlog/internal/log/client"
	"github.com/btrlog/pgbtrlog/internal/log/metadata"
	"github.com/btrlog/pgbtrlog/internal/log/transport"
)

const (
	// While nobody waits in a call, a timer runs the writer this often at most. One who
	// uses Poll is expected back soon, and would only be disturbed.
	coverAfter     = 5 * time.Millisecond
	coverAfterPoll = 50 * time.Millisecond
	// drainEvery is how often Append looks for acknowledgements that nobody waits for.
	drainEvery = 50 * time.Microsecond
)

// Writer appends to a log. It is safe for concurrent use, and must be closed.
//
// It never gives up in an outage, and it reopens a log that the nodes closed while it was silent. It fails
// for good only if it is fenced, the log is deleted, or the store denies it access when it must reopen.
// Records not committed by then may or may not be in the log.
//
// It has no goroutine: whoever waits in Append, Sync or Poll runs its I/O, and a timer covers the gaps.
type Writer struct {
	log     *Log
	conn    *conn
	machine *client.Writer
	token   uint64

	committed atomic.Uint64
	woken     atomic.Bool

	// These belong to the conn's lock.
	closing   bool
	told      uint64 // the commit of which waiters know
	drainedAt time.Duration
	timer     *time.Timer
	timerAt   time.Duration
	watchAt   time.Duration
	wasUp     []bool
	warned    uint64 // the endangered record that was last logged
}

// OpenWriter takes the log over: it fences any other writer, finds the end, and makes sure that a write quorum
// has all before it. Afterwards [Writer.Committed] is the log's exact end. The options may be nil.
func (l *Log) OpenWriter(ctx context.Context, o *WriterOptions) (*Writer, error) {
	config, err := cmp.Or(o, new(WriterOptions)).config(l.client)
	if err != nil {
		return nil, err
	}
	c, err := l.dial(ctx, transport.Writer)
	if err != nil {
		return nil, err
	}
	w := &Writer{log: l, conn: c, timerAt: transport.Never}
	if err := w.open(ctx, config); err != nil {
		c.close()
		return nil, err
	}
	return w, nil
}

func (w *Writer) open(ctx context.Context, config client.WriterConfig) error {
	c := w.conn
	known, _ := w.log.known()
	c.mu.Lock()
	defer c.mu.Unlock()
	m := client.NewWriter(&c.group, c.client.cluster, known, config)
	w.machine, c.machine = m, m
	c.step()
	if err := c.await(ctx, func() bool { return m.Token() != 0 || m.Err != nil }); err != nil {
		return c.unavailable("open it for writing", m.Takeover().Answers(), m.Takeover().Outage(), err)
	}
	if m.Token() == 0 {
		return public(m.Err)
	}
	w.log.learn(m.Meta, 0)
	w.token, w.watchAt, c.progress = m.Token(), c.now+client.Keepalive, w.progress
	for range c.group.Nodes {
		w.wasUp = append(w.wasUp, true)
	}
	w.timer = time.AfterFunc(time.Hour, w.cover)
	w.progress()
	w.arm(coverAfter)
	return nil
}

// progress runs after every step, and reports whether anything that callers wait for has happened.
func (w *Writer) progress() bool {
	m := w.machine
	if w.conn.now >= w.watchAt {
		w.watchNodes()
	}
	w.committed.Store(m.Committed())
	changed := m.Committed() != w.told || m.Err != nil || m.Closed
	w.told = m.Committed()
	return changed
}

// arm makes sure that the writer runs again even if no caller comes back.
func (w *Writer) arm(soonest time.Duration) {
	c, m := w.conn, w.machine
	if c.closed || c.driving || m.Err != nil {
		return
	}
	at := min(c.deadline, c.now+client.Keepalive)
	if (m.Committed() < m.Appended() && m.Quorum()) || m.Takeover() != nil {
		at = 0 // replies are due
	}
	at = max(at, c.now+soonest)
	if at < w.timerAt {
		w.timerAt = at
		w.timer.Reset(at - clock())
	}
}

func (w *Writer) cover() {
	c := w.conn
	c.mu.Lock()
	defer c.mu.Unlock()
	w.timerAt = transport.Never
	// While a caller keeps coming back, a step could only cut in two the batch that it is queueing.
	if !c.driving && clock()-c.listenedAt >= coverAfter {
		c.drain()
		c.step()
	}
	w.arm(coverAfter)
}

// failure returns why nothing more can be appended.
func (w *Writer) failure() error {
	if w.machine.Err == nil && w.closing {
		return w.errClosed()
	}
	return public(w.machine.Err)
}

func (w *Writer) errClosed() error {
	return fmt.Errorf("the writer of log %q is %w", w.log.name, ErrClosed)
}

func (w *Writer) waitFailed(doing string, cause error) error {
	answers := make([]client.Answer, w.conn.group.Nodes)
	for slot := range answers {
		if up, _, _ := w.machine.Node(slot); up {
			answers[slot].At = w.conn.now
		}
	}
	var outage error
	if t := w.machine.Takeover(); t != nil {
		outage = t.Outage()
	}
	return w.conn.unavailable(doing, answers, outage, cause)
}

func checkSize(parts ...[]byte) error {
	size := 0
	for _, p := range parts {
		size += len(p)
	}
	if size > MaxRecordSize {
		return metadata.Errorf(ErrTooLarge, "a record of %d bytes is too large: the most is %d", size, MaxRecordSize)
	}
	return nil
}

// Append copies a record, sends it, and returns its LSN without waiting for the commit:
// call [Writer.Sync] for that. It waits only while the window is full. On an error nothing was appended.
func (w *Writer) Append(ctx context.Context, record []byte) (LSN, error) {
	if err := checkSize(record); err != nil {
		return 0, err
	}
	c, m := w.conn, w.machine
	c.mu.Lock()
	defer c.mu.Unlock()
	defer w.arm(coverAfter)
	c.now = clock()
	if !c.driving && c.now-w.drainedAt >= drainEvery && (m.Committed() < m.Appended() || c.now-w.drainedAt >= coverAfter) {
		c.drain()
		w.drainedAt = c.now
	}
	var lsn uint64
	try := func() bool {
		if m.Err == nil && !w.closing {
			lsn = m.Append(record)
		}
		return lsn != 0 || m.Err != nil || w.closing
	}
	if !try() {
		c.step()
		if err := c.await(ctx, try); err != nil {
			return 0, w.waitFailed("append to its full window", err)
		}
	}
	if lsn == 0 {
		return 0, w.failure()
	}
	c.step()
	return LSN(lsn), nil
}

// Queue is Append without the send or the wait: the next Append, Sync or Poll sends what is queued as one
// batch. The record is the parts joined. If the window is full it returns zero and no error.
func (w *Writer) Queue(parts ...[]byte) (LSN, error) {
	if err := checkSize(parts...); err != nil {
		return 0, err
	}
	w.conn.mu.Lock()
	defer w.conn.mu.Unlock()
	if err := w.failure(); err != nil {
		return 0, err
	}
	return LSN(w.machine.Append(parts...)), nil
}

// Sync waits until a record, and so every one before it, is committed.
// After an error the record may or may not be in the log, and may still commit.
func (w *Writer) Sync(ctx context.Context, lsn LSN) error {
	if lsn <= w.Committed() {
		return nil
	}
	c, m := w.conn, w.machine
	c.mu.Lock()
	defer c.mu.Unlock()
	defer w.arm(coverAfter)
	if uint64(lsn) > m.Appended() {
		return metadata.Errorf(ErrNotFound, "cannot sync record %d of log %q: the last one appended is %d", lsn, w.log.name, m.Appended())
	}
	c.now = clock()
	if m.Unsent() {
		c.step()
	}
	err := c.await(ctx, func() bool { return m.Committed() >= uint64(lsn) || m.Err != nil })
	w.drainedAt = c.now
	switch {
	case m.Committed() >= uint64(lsn):
		return nil
	case err != nil:
		return w.waitFailed(fmt.Sprintf("commit record %d", lsn), err)
	}
	return w.failure()
}

// Poll joins the writer's loop, for a caller that has a descriptor of its own to serve and wants no
// goroutine between it and the commit. It runs the writer's I/O, without allocating, until the commit
// passes seen, fd (-1 for none) is readable or hung up, the timeout passes, or [Writer.Wake] is called.
// Only one Poll may run at a time.
func (w *Writer) Poll(seen LSN, fd int, timeout time.Duration) (committed LSN, readable bool, err error) {
	c, m := w.conn, w.machine
	c.mu.Lock()
	defer c.mu.Unlock()
	defer w.arm(coverAfterPoll)
	for c.driving {
		c.polling++
		c.socket.Wake()
		c.changed.Wait()
		c.polling--
	}
	defer c.changed.Broadcast()
	c.now = clock()
	until := c.now + min(timeout, time.Hour)
	for first := true; ; first = false {
		if c.step(); m.Err != nil || c.closed {
			return w.Committed(), false, w.failure()
		}
		if w.Committed() > seen || w.woken.Swap(false) || c.now >= until && !first {
			return w.Committed(), false, nil
		}
		// A commit is reported before anything more is sent: the caller's reply is what somebody waits for.
		readable, err = c.drive(fd, until)
		if w.committed.Store(m.Committed()); err != nil || readable || w.Committed() > seen {
			c.deadline = c.now
			return w.Committed(), readable, err
		}
	}
}

// Wake ends the current or the next Poll.
func (w *Writer) Wake() {
	w.woken.Store(true)
	w.conn.socket.Wake()
}

// Committed returns the last LSN that is known to be committed.
func (w *Writer) Committed() LSN { return LSN(w.committed.Load()) }

// Token returns the [Info.WriterToken] that the log has as long as this is its last writer.
func (w *Writer) Token() uint64 { return w.token }

// Read returns a record that this or an earlier writer appended, once it is committed: from memory if it is recent.
func (w *Writer) Read(ctx context.Context, lsn LSN) ([]byte, error) {
	if lsn == 0 {
		return w.log.Read(ctx, lsn)
	}
	if err := w.Sync(ctx, lsn); err != nil {
		return nil, err
	}
	w.conn.mu.Lock()
	data, cached := w.machine.Cached(uint64(lsn))
	data = bytes.Clone(data)
	w.conn.mu.Unlock()
	if cached {
		return data, nil
	}
	return w.log.read(ctx, lsn, lsn)
}

// Close waits until all that was appended is committed, and marks the log closed, so that readers need no
// quorum to find its end. If the context ends first it still frees everything, and the nodes close the log.
func (w *Writer) Close(ctx context.Context) error {
	c, m := w.conn, w.machine
	c.mu.Lock()
	if w.closing { // the first Close may still be waiting
		c.mu.Unlock()
		return w.errClosed()
	}
	defer c.close()
	defer c.mu.Unlock()
	defer w.timer.Stop()
	w.closing, c.now = true, clock()
	if ctx.Err() == nil {
		m.Close()
	}
	c.step()
	c.changed.Broadcast()
	if err := c.await(ctx, func() bool { return m.Closed || m.Err != nil }); err != nil {
		m.Announce()
		return w.waitFailed("close it", err)
	}
	w.log.learn(m.Meta, 0)
	return public(m.Err)
}
