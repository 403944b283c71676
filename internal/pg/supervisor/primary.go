package supervisor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/btrlog/pgbtrlog/internal/pg/conninfo"
	"github.com/btrlog/pgbtrlog/internal/pg/intake"
	"github.com/btrlog/pgbtrlog/internal/pg/pgdata"
	"github.com/btrlog/pgbtrlog/internal/pg/pglog"
	"github.com/btrlog/pgbtrlog/internal/pg/pgwal"
	"github.com/btrlog/pgbtrlog/internal/pg/sinknote"
)

const (
	// pollTime bounds one wait in the writer's loop.
	pollTime = time.Second
	// sendAbove is the size from which a piece of WAL is sent while the next is being read.
	sendAbove = 32 << 10
	// defaultSink is what a sink calls its slot and itself, unless it is told otherwise.
	defaultSink = "btrlog"
)

// primary is one turn as the log's writer. It belongs to one goroutine at a time.
type primary struct {
	*intake.Appender
	s    *Supervisor
	wal  *localWAL
	disk *disk
	give func([]byte) error
	// progress hears that a long sync is getting on.
	progress func()
}

// takeLog makes pg_wal and the log agree, and returns as the log's writer. newTimeline is as for openLocal.
func (s *Supervisor) takeLog(ctx context.Context, newTimeline pgwal.Timeline) (_ *primary, err error) {
	_, catalog, err := intake.ReadStore(ctx, s.log)
	if err != nil {
		return nil, err
	}
	wal, err := openLocal(s.program.DataDir, newTimeline, catalog)
	if err != nil {
		return nil, err
	}
	wal.server.ServerVersion = s.program.Version
	p := &primary{s: s, wal: wal, progress: func() {}}
	defer func() {
		if err != nil && p.Appender != nil {
			p.Close(ctx, err)
		}
		if err != nil {
			wal.Close()
		}
	}()
	stopped := newTimeline == 0
	if !stopped {
		// If the log has a timeline, a start after a power cut must find it in pg_wal too.
		if err := wal.SyncRange(wal.start, wal.cursor.Reach); err != nil {
			return nil, err
		}
	}
	p.Appender, err = s.bid(ctx, wal, stopped)
	if err == nil && stopped {
		err = wal.settle()
	}
	if err == nil {
		err = p.catchUp(ctx)
	}
	if err == nil {
		err = s.writeGuard(p.guard(s.opts.NoLocalSync))
	}
	if err != nil {
		return nil, err
	}
	if stopped {
		s.retireSlot(s.lastSink.slot)
		s.retireSlot(catalog.HeirSlot)
	}
	p.announce()
	return p, nil
}

func (s *Supervisor) bid(ctx context.Context, wal *localWAL, stopped bool) (*intake.Appender, error) {
	lock, err := s.lockName()
	if err != nil {
		return nil, err
	}
	permits := s.opts.Permits
	bid := intake.Bid{
		Log: s.log, Server: wal.server, Permits: permits, Counters: &s.counters, RivalSince: &s.rivalSince,
		Writer: fmt.Sprintf("run %d at %s", os.Getpid(), conninfo.Hostname()), Lock: lock, Patience: DefaultQuorumTimeout,
		Check: func(c pglog.Catalog) error {
			if err := wal.server.Check(c, permits); err != nil {
				return err
			}
			return wal.server.CheckHeir(c, permits, func(slot string) (bool, error) { return exists(wal.dataDir, "pg_replslot", slot), nil })
		},
		Plan: func(ctx context.Context, view *pglog.View, rival string) (*intake.Plan, error) {
			if rival != "" {
				return nil, nil // nothing is written into a copy of a primary that runs
			}
			if stopped {
				if err := wal.fetchMissing(ctx, view, s.opts.Logger); err != nil {
					return nil, err
				}
			}
			plan, err := intake.NewPlan(ctx, view, wal, permits, rival)
			if err != nil {
				return nil, err
			}
			return plan, wal.checkWhole(plan.Legs[0].From.Pos)
		},
	}
	if s.opts.Turn != nil {
		bid.Turn = s.opts.Turn()
	}
	return bid.Take(ctx)
}

// catchUp appends the plan's legs, up to the last whole record. An unfinished one waits until the server has shown that it keeps it.
func (p *primary) catchUp(ctx context.Context) error {
	p.bind(ctx)
	defer context.AfterFunc(ctx, p.Writer.Wake)()
	for _, leg := range p.Plan.Legs {
		if err := p.Begin(ctx, leg); err != nil {
			return err
		}
		if err := p.wal.Copy(leg.From.Pos, min(leg.To, p.wal.cursor.Whole), p.give); err != nil {
			return err
		}
		for !p.Idle() {
			if err := p.poll(ctx, pollTime); err != nil {
				return err
			}
		}
	}
	p.wal.cursor.Restart(p.Next)
	return nil
}

func (p *primary) announce() {
	s := p.s
	for _, warning := range p.Plan.Warnings {
		s.opts.Logger.Warn(warning)
	}
	s.opts.Logger.Info("pg_wal and the log agree", "log", s.log.Name(), "timeline", p.wal.Timeline, "position", p.Next, "local_sync", !s.opts.NoLocalSync)
	s.opts.Permits.AllowRewind, s.opts.Permits.AllowGap = false, false
	p.disk = newDisk(p.wal.Dir, p.wal.cursor, !s.opts.NoLocalSync)
	s.counters.Flushed.Store(uint64(p.Next))
	s.counters.PrimaryEnd.Store(uint64(p.Next))
	s.counters.Spare.Store(false)
	p.Announce()
}

// bind makes give, which queues WAL and waits while the window is full, last as long as ctx.
func (p *primary) bind(ctx context.Context) {
	p.give = func(wal []byte) error {
		for large := len(wal) > sendAbove; len(wal) > 0; {
			n, err := p.Queue(wal)
			switch wal = wal[n:]; {
			case err != nil:
			case n == 0:
				err = p.poll(ctx, pollTime)
			case large:
				p.progress()
				err = p.poll(ctx, 0)
			}
			if err != nil {
				return err
			}
		}
		return nil
	}
}

func (p *primary) poll(ctx context.Context, timeout time.Duration) error {
	if _, err := p.Poll(-1, timeout, nil); err != nil {
		return err
	}
	return ctx.Err()
}

// queueWritten queues all that the server has written before it began to sync the segment that starts at a position.
func (p *primary) queueWritten(segment pgwal.Pos) error {
	cursor := p.wal.cursor
	if err := cursor.Advance(p.give); err != nil {
		return err
	}
	p.s.counters.PrimaryEnd.Store(uint64(p.Next))
	stranded, err := cursor.Stranded()
	if err == nil && (stranded || cursor.Reach <= segment) {
		return fmt.Errorf("the server has written WAL beyond %v, but pg_wal is damaged there", cursor.Reach)
	}
	return err
}

// end closes the log, once no process of the server is left, and makes pg_wal durable.
func (p *primary) end(ctx context.Context, cause error) error {
	defer p.wal.Close()
	p.Close(ctx, cause)
	if err := p.disk.close(); err != nil || !p.s.opts.NoLocalSync {
		return err
	}
	return p.s.writeGuard(p.guard(false))
}

func (p *primary) guard(unsynced bool) pgdata.Guard {
	return pgdata.Guard{Writer: true, Unsynced: unsynced, Token: p.Writer.Token()}
}

// recallSink remembers the names that the log's last sink used.
func (s *Supervisor) recallSink(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, intake.WatchInterval)
	defer cancel()
	note, _ := sinknote.Read(ctx, s.log) // without it, the defaults are the best guess
	s.lastSink.slot, s.lastSink.name = cmp.Or(note.Slot, defaultSink), cmp.Or(note.ApplicationName, defaultSink)
	if catalog := intake.PeekCatalog(ctx, s.log); len(catalog.Runs) == 0 || note.Run {
		s.lastSink.slot = "" // a slot of that name is not this log's
	}
}

// retireSlot drops the slot of a sink that the stopped server no longer needs. It would keep WAL for ever.
func (s *Supervisor) retireSlot(name string) {
	slots := filepath.Join(s.program.DataDir, "pg_replslot")
	if !pgwal.IsSlotName(name) || !exists(slots, name) {
		return
	}
	// This is how PostgreSQL drops a slot, and its start removes the rest.
	err := os.Rename(filepath.Join(slots, name), filepath.Join(slots, name+".tmp"))
	if err = errors.Join(err, pgdata.SyncDir(slots)); err != nil {
		s.opts.Logger.Warn("cannot drop the sink's slot; drop it yourself, or it keeps WAL for ever", "slot", name, "cause", err)
		return
	}
	s.opts.Logger.Info("dropped the slot of the sink, which this server no longer needs", "slot", name)
}
