package host

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/btrlog/pgbtrlog/internal/pg/conninfo"
	"github.com/btrlog/pgbtrlog/internal/pg/failover"
	"github.com/btrlog/pgbtrlog/internal/pg/intake"
	"github.com/btrlog/pgbtrlog/internal/pg/pgdata"
	"github.com/btrlog/pgbtrlog/internal/pg/postmaster"
)

const (
	applicationName = "btrlog run"
	// probeInterval is how often a primary gets a new connection, which only a live postmaster accepts.
	probeInterval = time.Second
	// A standby is asked how far it is this often: seldom, and quickly while a failover may depend on the answer.
	replayInterval, quickInterval = 250 * time.Millisecond, 10 * time.Millisecond
	replayTimeout                 = 5 * time.Second
	// muteWarning is how long a running server may refuse the host's questions before that is logged.
	muteWarning = 10 * time.Second

	codeCannotConnectNow = "57P03"
)

const strandedProblem = "it has logical slots with failover = true, which survive a failover only if the hosts have --replication"

const flushSQL = `SELECT CASE WHEN NOT pg_is_in_recovery() THEN pg_current_wal_flush_lsn() END,
	EXISTS (SELECT FROM pg_stat_activity WHERE lower(wait_event) IN ('walwrite', 'walsync', 'walinsert')),
	(SELECT string_agg(slot_name, ' ') FROM pg_replication_slots WHERE NOT active AND starts_with(slot_name, '` + slotPrefix + `')),
	EXISTS (SELECT FROM pg_replication_slots s WHERE to_jsonb(s)->>'failover' = 'true')`

// connectLocally logs in to the host's own server. replication is as for conninfo.Server.Connect.
func (l *life) connectLocally(ctx context.Context, replication string) (*pgconn.PgConn, error) {
	info, err := l.server.ConnInfo()
	if err != nil {
		return nil, err
	}
	servers, _, err := conninfo.Parse(info + " hostaddr='' target_session_attrs=any")
	if err != nil {
		return nil, err
	}
	config, err := servers[0].Config(replication, applicationName)
	if err != nil {
		return nil, err
	}
	config.ConnectTimeout = l.opts.HungAfter
	config.RuntimeParams["search_path"], config.RuntimeParams["statement_timeout"] = "pg_catalog", "0"
	return servers[0].Open(ctx, config)
}

// execute runs one statement on a connection of its own.
func (l *life) execute(ctx context.Context, sql string) error {
	pg, err := l.connectLocally(ctx, "")
	if err != nil {
		return err
	}
	defer conninfo.HangUp(pg)
	_, err = pg.Exec(ctx, sql).ReadAll()
	return err
}

func (l *life) is(state postmaster.State) bool {
	now := l.state.Load()
	return now != nil && *now == state
}

// watch keeps the server's facts for as long as it runs.
func (l *life) watch() {
	l.watchStandby()
	for l.ctx.Err() == nil && l.known().Server.Phase != failover.Primary {
		intake.Sleep(l.ctx, quickInterval)
	}
	if l.ctx.Err() != nil {
		return
	}
	l.logger.Info("this host is the primary", "timeline", l.server.Stats().Timeline)
	l.tasks.Go(l.endStandby)
	l.tasks.Go(l.watchShutdown)
	if l.sealed {
		l.tasks.Go(l.unseal)
	} else if err := removeMarker(l.server.DataDir()); err != nil {
		l.logger.Warn("cannot clear up in the data directory", "cause", err)
	}
	l.watchPrimary()
}

// mute warns once of a server that takes clients and not the host's questions.
type mute struct {
	since  time.Time
	warned bool
}

func (m *mute) note(l *life, err error) {
	switch {
	case err == nil || !l.is(postmaster.Ready) || l.ctx.Err() != nil:
		m.since = time.Time{}
	case m.since.IsZero():
		m.since = time.Now()
	case time.Since(m.since) > muteWarning && !m.warned:
		m.warned = true
		l.logger.Warn("cannot ask the server how it is; let this user log in to it as a superuser", "cause", intake.OneLine(err))
	}
}

// dropSlots leaves those that are in use, or that PostgreSQL keeps in step with the primary's.
func (l *life) dropSlots(ctx context.Context, names []string) error {
	err := l.execute(ctx, fmt.Sprintf(`SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots s WHERE NOT active AND slot_name IN ('%s')
		AND to_jsonb(s)->>'synced' IS DISTINCT FROM 'true'`, strings.Join(names, "', '")))
	if err == nil {
		l.logger.Info("dropped slots that would keep WAL for ever", "slots", strings.Join(names, " "))
	}
	return err
}

// hangs reports whether a failure is a server's silence. Any answer, even a refusal, shows that it lives.
func hangs(err error) bool {
	return errors.Is(err, context.DeadlineExceeded) || pgconn.Timeout(err) || errors.Is(err, syscall.EAGAIN)
}

// watchPrimary finds a server that does not answer, or whose sessions wait for WAL that stands still.
func (l *life) watchPrimary() {
	var silence mute
	var flushed string
	idle := idleSlots{}
	for l.ctx.Err() == nil {
		ctx, cancel := context.WithTimeout(l.ctx, l.opts.HungAfter)
		row := make([]string, 4)
		pg, err := l.connectLocally(ctx, "")
		if err == nil {
			row, err = conninfo.QueryRow(ctx, pg, 4, flushSQL)
			conninfo.HangUp(pg)
		}
		silence.note(l, err)
		well := !hangs(err)
		if refusal, _ := errors.AsType[*pgconn.PgError](err); err == nil {
			well = row[0] != flushed || row[1] != "t"
			flushed = row[0]
			l.writes.Store(flushed != "")
			if stranded := row[3] == "t" && l.opts.Replication == ""; l.strandedSlots.Swap(stranded) != stranded && stranded {
				l.logger.Warn("a failover would lose slots", "cause", strandedProblem)
			}
			if names := idle.expired(strings.Fields(row[2])); names != nil {
				_ = l.dropSlots(ctx, names) // the next round tries again
			}
		} else if well && l.is(postmaster.Ready) && (refusal == nil || refusal.Code != codeCannotConnectNow) {
			l.writes.Store(true) // as far as can be told
		}
		cancel()
		if well {
			l.change(func(s *failover.Server) { s.WellAt = l.now() })
		}
		pause := probeInterval
		if !l.writes.Load() && l.is(postmaster.Ready) {
			pause = quickInterval
		}
		for until := l.now() + pause; l.now() < until && l.ctx.Err() == nil; {
			starting := !l.is(postmaster.Ready)
			intake.Sleep(l.ctx, min(pause, stepInterval))
			if starting && l.is(postmaster.Ready) {
				break
			}
		}
	}
}

// watchShutdown notices when a server that was told to stop has written its last WAL.
func (l *life) watchShutdown() {
	var listedAt time.Time
	for ; l.ctx.Err() == nil; intake.Sleep(l.ctx, replayInterval) {
		f := l.known()
		if f.Server.StoppedAt == 0 {
			continue
		}
		// Whether a slow shutdown keeps anyone waiting depends on hosts that may have started since this one did.
		if !f.Peers && time.Since(listedAt) > intake.WatchInterval {
			ctx, cancel := context.WithTimeout(l.ctx, courtesyTimeout)
			l.listHosts(ctx)
			cancel()
			listedAt = time.Now()
		}
		if control, err := pgdata.ReadControl(l.server.DataDir()); err == nil && control.ShutDown {
			l.change(func(s *failover.Server) { s.FlushedAt = l.now() })
			return
		}
	}
}
