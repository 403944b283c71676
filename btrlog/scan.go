package btrlog

import (
	"context"
	"fmt"
	"io"

	"github.com/btrlog/pgbtrlog/internal/log/client"
	"github.com/btrlog/pgbtrlog/internal/log/metadata"
	"github.com/btrlog/pgbtrlog/internal/log/transport"
	"github.com/btrlog/pgbtrlog/internal/log/wire"
)

// Read returns one record, or [ErrNotFound] if the LSN is past a fresh end.
func (l *Log) Read(ctx context.Context, lsn LSN) ([]byte, error) {
	if m, archived := l.known(); lsn == 0 || uint64(lsn) > max(archived, m.Mark().LSN) {
		end, err := l.End(ctx)
		if err != nil {
			return nil, err
		}
		if lsn == 0 || lsn > end {
			return nil, metadata.Errorf(ErrNotFound, "log %q has no record %d: it ends at %d", l.name, lsn, end)
		}
	}
	return l.read(ctx, lsn, lsn)
}

// read returns the first record of a range that is known to be committed.
func (l *Log) read(ctx context.Context, from, to LSN) ([]byte, error) {
	s := l.Scan(from, to)
	defer s.release()
	r, err := s.Next(ctx)
	return r.Data, err
}

// Scan reads the records from..to, both included, and waits for any that are not committed yet.
// A from of zero means 1. It fetches up to four archive objects ahead in parallel, and of
// each only the blocks, of about 1 MiB, that it needs. It decompresses four of those at a time.
func (l *Log) Scan(from, to LSN) *Scanner {
	return &Scanner{log: l, from: max(from, 1), to: min(to, wire.MaxLSN)}
}

// Tail is a Scan without an end. At the log's end one node pushes each record as it
// commits; if that node dies, stalls or lacks a record, another takes over.
func (l *Log) Tail(from LSN) *Scanner { return l.Scan(from, wire.MaxLSN) }

// Scanner reads records in order. It is for one goroutine at a time, and must be closed.
// One that is left alone stops reading ahead, and holds back neither the writer nor the nodes.
type Scanner struct {
	log      *Log
	from, to LSN
	conn     *conn
	reader   *client.Reader
	batch    client.Batch
	err      error
}

// Next returns the next record, or [io.EOF] after the last. If it
// fails with [ErrUnavailable] it may be called again; any other error is final.
func (s *Scanner) Next(ctx context.Context) (Record, error) {
	if len(s.batch.Records) == 0 {
		if err := s.refill(ctx); err != nil {
			return Record{}, err
		}
	}
	b := &s.batch
	r := Record{LSN(b.First), b.Records[0]}
	b.First, b.Records = b.First+1, b.Records[1:]
	return r, nil
}

// Buffered reports whether Next has a record that it need not wait for.
func (s *Scanner) Buffered() bool {
	if len(s.batch.Records) > 0 || s.conn == nil {
		return len(s.batch.Records) > 0
	}
	s.conn.mu.Lock()
	defer s.conn.mu.Unlock()
	return s.reader.Ready()
}

func (s *Scanner) start(ctx context.Context) error {
	if err := s.log.refresh(ctx); err != nil {
		return public(err)
	}
	c, err := s.log.dial(ctx, transport.Reader)
	if err != nil {
		return err
	}
	m, archived := s.log.known()
	c.mu.Lock()
	defer c.mu.Unlock()
	s.conn, s.reader = c, client.NewReader(&c.group, m, uint64(s.from), uint64(s.to), archived)
	c.machine = s.reader
	return nil
}

func (s *Scanner) refill(ctx context.Context) error {
	switch {
	case s.err != nil:
		return s.err
	case s.from > s.to:
		return io.EOF
	case s.conn == nil:
		if err := s.start(ctx); err != nil {
			return err
		}
	}
	c, r := s.conn, s.reader
	c.mu.Lock()
	defer c.mu.Unlock()
	if !r.Ready() {
		c.drain() // or the time away would be blamed on the node
		c.step()
	}
	if err := c.await(ctx, func() bool { return r.Ready() || r.Done() }); err != nil {
		return c.unavailable(fmt.Sprintf("read record %d", r.Next()), r.Answers(), r.Outage(), err)
	}
	var ok bool
	s.batch, ok = r.Take()
	if ok {
		if r.Ready() || len(s.batch.Records) > 1 {
			c.now = clock()
			c.step() // there is room to read ahead again
		}
		return nil
	}
	s.err = public(r.Err)
	if s.err == nil {
		s.err = io.EOF
	}
	return s.err
}

// Close frees the scanner. It never fails.
func (s *Scanner) Close() error {
	s.release()
	return nil
}

func (s *Scanner) release() {
	s.err, s.batch = ErrClosed, client.Batch{}
	c := s.conn
	if c == nil {
		return
	}
	c.mu.Lock()
	s.reader.Stop()
	c.socket.Flush()
	c.detach()
	s.log.learn(s.reader.Meta(), s.reader.Archived)
	c.mu.Unlock()
	s.conn, s.reader = nil, nil
	s.log.release(c)
}
