package btrlog

import (
	"context"
	"sync"
	"time"

	"github.com/btrlog/pgbtrlog/internal/log/archive"
	"github.com/btrlog/pgbtrlog/internal/log/client"
	"github.com/btrlog/pgbtrlog/internal/log/metadata"
	"github.com/btrlog/pgbtrlog/internal/log/transport"
)

const (
	// keepIdle is how long a finished read's sessions are kept for the next.
	keepIdle = 2 * time.Second
	// metaFreshFor is how old the metadata may be when a read starts, and so how late it may notice a trim.
	metaFreshFor = time.Second
)

// Log is a handle on one log. It is safe for concurrent use, and needs no closing.
// Once the log is deleted it fails with [ErrNotFound], also if the name is used again.
type Log struct {
	*logState
	archiveOnly bool
}

type logState struct {
	client *Client
	name   string

	mu       sync.Mutex
	meta     *metadata.Log
	metaAt   time.Time
	archived uint64
	keys     map[transport.Role]transport.Key
	idle     *conn
	idleEnd  *time.Timer
}

func (c *Client) newLog(m *metadata.Log) *Log {
	return &Log{logState: &logState{client: c, name: m.Name, meta: m, metaAt: time.Now(), keys: map[transport.Role]transport.Key{}}}
}

// Name returns the log's name.
func (l *Log) Name() string { return l.name }

// ID returns the log's random ID. A log that is deleted and created again has another.
func (l *Log) ID() string {
	m, _ := l.known()
	return m.ID.String()
}

// ArchiveOnly returns a view whose reads never ask a node, for when they are all gone. Its End is
// the last archived LSN, and whatever the archive lacks of a scan's range is [ErrDamaged].
func (l *Log) ArchiveOnly() *Log { return &Log{l.logState, true} }

// known returns the newest metadata seen, and an LSN up to which the archive has no hole.
func (l *Log) known() (m *metadata.Log, archived uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.meta, max(l.archived, l.meta.Archived)
}

// learn notes metadata, and what was found to be archived under it.
func (l *Log) learn(m *metadata.Log, archived uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if m.Revision > l.meta.Revision {
		l.meta, l.archived = m, m.Clip(l.meta.Last().Epoch, l.archived)
	}
	l.archived = max(l.archived, l.meta.Clip(m.Last().Epoch, archived))
}

func (l *Log) reload(ctx context.Context) (*metadata.Log, error) {
	old, _ := l.known()
	m, err := old.Reload(ctx, l.client.store)
	if err != nil {
		return nil, err
	}
	l.learn(m, 0)
	l.mu.Lock()
	defer l.mu.Unlock()
	l.metaAt = time.Now()
	return m, nil
}

// refresh reloads stale metadata if the store is quick about it. The nodes can serve a read without.
func (l *Log) refresh(ctx context.Context) error {
	l.mu.Lock()
	fresh := time.Since(l.metaAt) < metaFreshFor
	l.mu.Unlock()
	if fresh {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, metaFreshFor)
	defer cancel()
	if _, err := l.reload(ctx); metadata.Permanent(err) {
		return err
	}
	return nil
}

func (l *Log) key(ctx context.Context, role transport.Role) (transport.Key, error) {
	l.mu.Lock()
	key, ok := l.keys[role]
	m := l.meta
	l.mu.Unlock()
	if ok {
		return key, nil
	}
	key, err := m.LoadKey(ctx, l.client.store, role)
	if err != nil {
		if _, gone := l.reload(ctx); metadata.Permanent(gone) {
			err = gone
		}
		return key, err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.keys[role] = key
	return key, nil
}

// dial returns a conn for a role. A reader's should go back through release.
func (l *Log) dial(ctx context.Context, role transport.Role) (*conn, error) {
	m, _ := l.known()
	if role == transport.Reader && l.archiveOnly {
		return l.client.dial(m.ID, m.Name, role, transport.Key{}, 0)
	}
	if role == transport.Reader {
		if c := l.swapIdle(nil); c != nil {
			return c, nil
		}
	}
	var key transport.Key
	err := persist(ctx, func() (err error) {
		if key, err = l.key(ctx, role); err == nil && role == transport.Writer {
			err = l.client.checkStore(ctx, l.name)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return l.client.dial(m.ID, m.Name, role, key, len(l.client.cluster.Nodes))
}

func (l *Log) release(c *conn) {
	c.mu.Lock()
	keep := !l.archiveOnly && c.hub == nil
	c.mu.Unlock()
	if keep {
		c = l.swapIdle(c)
	}
	if c != nil {
		c.close()
	}
}

func (l *Log) swapIdle(c *conn) *conn {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.idleEnd != nil {
		l.idleEnd.Stop()
	}
	if c != nil {
		l.idleEnd = time.AfterFunc(keepIdle, func() {
			if c := l.swapIdle(nil); c != nil {
				c.close()
			}
		})
	}
	c, l.idle = l.idle, c
	return c
}

// Info is what the store says about a log.
type Info struct {
	First       LSN    // the oldest record that is not trimmed
	Closed      bool   // no writer has it open
	WriterToken uint64 // changes whenever a writer or Fence takes the log; zero if none ever has
	Writer      string // that writer's label
	// SalvageToken is zero unless a salvage may have given up records. It is then no lower than the tokens of their writers, and lower than any later one.
	SalvageToken uint64
}

func infoOf(m *metadata.Log) Info {
	info := Info{First: LSN(m.First), Closed: m.Closed, WriterToken: m.WriterToken, Writer: m.Writer}
	for _, void := range m.Voids {
		info.SalvageToken = max(info.SalvageToken, void.Epoch)
	}
	return info
}

// Info needs only the store.
func (l *Log) Info(ctx context.Context) (Info, error) {
	m, err := l.reload(ctx)
	if err != nil {
		return Info{}, public(err)
	}
	return infoOf(m), nil
}

// End returns a fresh end: an LSN that is committed, and at least every LSN whose Sync returned
// before the call. It fences nobody. Unless the log is closed it needs a read quorum of nodes, and
// after a writer's crash it may wait the few seconds that they take to close the log.
func (l *Log) End(ctx context.Context) (LSN, error) {
	var m *metadata.Log
	var end uint64
	err := persist(ctx, func() (err error) {
		if m, err = l.reload(ctx); err == nil && l.archiveOnly {
			end, err = archive.End(ctx, l.client.store, m)
		}
		return err
	})
	if err != nil || l.archiveOnly {
		return LSN(end), err
	}
	if m.Closed {
		return LSN(m.Mark().LSN), nil
	}
	c, err := l.dial(ctx, transport.Reader)
	if err != nil {
		return 0, err
	}
	defer l.release(c)
	f, err := run(ctx, c, func(g *transport.Group) *client.FreshEnd { return client.NewFreshEnd(g, l.client.cluster, m) },
		func(f *client.FreshEnd) bool { return f.Done })
	if err != nil {
		return 0, c.unavailable("find its end", f.Answers(), f.Outage(), err)
	}
	if f.Err != nil {
		return 0, public(f.Err)
	}
	l.learn(f.Meta, f.Archived)
	return LSN(f.End), nil
}
