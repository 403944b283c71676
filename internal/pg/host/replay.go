package host

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/btrlog/pgbtrlog/internal/pg/conninfo"
	"github.com/btrlog/pgbtrlog/internal/pg/failover"
	"github.com/btrlog/pgbtrlog/internal/pg/intake"
	"github.com/btrlog/pgbtrlog/internal/pg/pgdata"
	"github.com/btrlog/pgbtrlog/internal/pg/pglog"
	"github.com/btrlog/pgbtrlog/internal/pg/pgwal"
	"github.com/btrlog/pgbtrlog/internal/pg/postmaster"
)

// What a standby's replay may wait for: WAL, an operator, a client's query, or recovery_min_apply_delay.
const starved, paused, blocked, delayed = "starved", "paused", "blocked", "delayed"

const (
	replaySQL = `SELECT pg_last_wal_replay_lsn(), pid, CASE
		WHEN wait_event IN ('RecoveryWalStream', 'RecoveryRetrieveRetryInterval') THEN '` + starved + `'
		WHEN wait_event = 'RecoveryPause' THEN '` + paused + `'
		WHEN wait_event = 'RecoveryApplyDelay' THEN '` + delayed + `'
		WHEN wait_event_type IN ('Lock', 'BufferPin') OR starts_with(wait_event, 'RecoveryConflict') THEN '` + blocked + `'
		END FROM (SELECT) one LEFT JOIN pg_stat_activity ON backend_type = 'startup'`
	unblockSQL = `SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE backend_type = 'client backend' AND xact_start IS NOT NULL AND pid <> pg_backend_pid()`
	resumeSQL  = `SELECT pg_wal_replay_resume()`
)

// replay is a standby's progress.
type replay struct {
	pglog.Point
	received pgwal.Pos
	wait     string
	pid      int64 // of the process that replays
	// activity changes whenever the process that replays gets to run, even within one long record. It is empty if that is not known.
	activity string
}

func askReplay(ctx context.Context, pg *pgconn.PgConn) (r replay, _ error) {
	row, err := conninfo.QueryRow(ctx, pg, 3, replaySQL)
	if err != nil {
		return r, err
	}
	// Only this tells the timeline. It is asked second, so that is at least as new as the position.
	system, err := conninfo.QueryRow(ctx, pg, 3, "IDENTIFY_SYSTEM")
	if err != nil {
		return r, err
	}
	r.setProcess(row[1])
	r.wait = row[2]
	r.Timeline, err = pgwal.ParseTimeline(system[1])
	return r, errors.Join(err, r.Pos.UnmarshalText([]byte(row[0])), r.received.UnmarshalText([]byte(system[2])))
}

func (r *replay) setProcess(pid string) {
	r.pid, _ = strconv.ParseInt(pid, 10, 64)
	r.activity = activityOf(int(r.pid))
}

// findStartup returns the ID of the process that replays, or "", for a server that cannot be asked yet.
func (l *life) findStartup() string {
	lock, _ := os.ReadFile(filepath.Join(l.server.DataDir(), "postmaster.pid"))
	first, _, _ := strings.Cut(string(lock), "\n")
	parent, _ := strconv.Atoi(first)
	for _, child := range strings.Fields(string(postmaster.ReadProc(parent, "task/"+first+"/children"))) {
		if pid, _ := strconv.Atoi(child); strings.Contains(string(postmaster.ReadProc(pid, "cmdline")), ": startup") {
			return child
		}
	}
	return ""
}

// activityOf returns a process's counts of time used and of context switches.
func activityOf(pid int) string {
	fields := postmaster.Stat(pid)
	_, switches, found := strings.Cut(string(postmaster.ReadProc(pid, "status")), "\nvoluntary_ctxt_switches:")
	if !found || len(fields) < 13 {
		return ""
	}
	return fmt.Sprint(fields[11:13], switches)
}

// standsStill reports whether replay has made no progress since last, though the log goes on to end, and has whole records up to whole.
func (r replay) standsStill(last replay, end, whole pgwal.Pos) bool {
	switch {
	case r.wait == starved && r.received < end && r.received == last.received:
		return true
	case r.wait != starved && r.wait != "":
		return false
	}
	return r.Pos < whole && r.Pos == last.Pos && r.activity != "" && r.activity == last.activity
}

func (l *life) watchStandby() {
	var pg *pgconn.PgConn
	hangUp := func() {
		if pg != nil {
			conninfo.HangUp(pg)
			pg = nil
		}
	}
	defer hangUp()
	l.tasks.Go(l.knock)
	var silence mute
	var last replay
	var whole, wokenAt pgwal.Pos
	var connectAt, heardAt time.Duration
	former, _ := readMarker(l.server.DataDir()) // it was read when the directory was inspected
	for f := l.known(); l.ctx.Err() == nil && f.Server.Phase == failover.Standby; f = l.known() {
		ctx, cancel := context.WithTimeout(l.ctx, replayTimeout)
		end, following := l.feed.end()
		if end.Pos%smallestPage != 0 || end.Pos < whole {
			whole = end.Pos
		}
		if !f.Pulse.Silent {
			heardAt = f.Now
		}
		var now replay
		err := errors.New("it takes no connections")
		if pg == nil && l.is(postmaster.Ready) && f.Now >= connectAt && !f.Server.Ending {
			connectAt = f.Now + probeInterval
			pg, err = l.connectLocally(ctx, "database")
			silence.note(l, err)
		}
		if pg != nil {
			now, err = askReplay(ctx, pg)
		}
		if err != nil {
			hangUp()
		}
		var stuck, refused bool
		switch {
		case hangs(err) || l.deaf.Load():
			now, stuck = replay{}, true
		case err != nil:
			// A server that cannot be asked can be promoted all the same, as one is that cannot open before the primary's next checkpoint.
			now, refused = l.feed.reported(), following && l.feed.redialled()
			if !l.is(postmaster.Ready) {
				// Until it has replayed something, it reports what it has received. But new WAL would wake it.
				now.setProcess(l.findStartup())
				if now.activity == "" || now.activity != last.activity {
					wokenAt = whole
				} else {
					stuck = following && min(now.Pos, wokenAt) < whole
				}
			}
		default:
			stuck = following && now.standsStill(last, end.Pos, whole)
			l.unblock(ctx, pg, f, now.wait, heardAt)
			if former.Slots != nil && now.Timeline > former.Timeline && l.dropSlots(ctx, former.Slots) == nil {
				former.Slots = nil
				_ = removeMarker(l.server.DataDir()) // or else they are dropped again
			}
		}
		cancel()
		var lag *uint64
		if following && now.Pos != 0 {
			lag = new(uint64(end.Pos - min(end.Pos, now.Pos)))
		}
		l.lag.Store(lag)
		l.startup.Store(now.pid)
		l.paused.Store(now.wait == paused)
		last = now
		l.change(func(s *failover.Server) {
			if now.Pos != 0 && !refused {
				s.Replayed, s.ReplayedAt, l.received = now.Point, f.Now, now.received
			}
			if !stuck && !refused {
				s.WellAt = f.Now
			}
			s.Refused = refused
		})
		l.rest(f.Now, now.Pos)
	}
}

// knock tries a new connection now and then, since a standby's sessions and replay go on when its postmaster hangs.
func (l *life) knock() {
	for ; l.ctx.Err() == nil && l.known().Server.Phase == failover.Standby; intake.Sleep(l.ctx, 2*probeInterval) {
		if l.is(postmaster.Ready) {
			ctx, cancel := context.WithTimeout(l.ctx, replayTimeout)
			l.deaf.Store(hangs(l.execute(ctx, "SELECT")))
			cancel()
		}
	}
}

// unblock ends what holds up a standby's replay, if that keeps it from taking over. After a failure, the next round tries again.
func (l *life) unblock(ctx context.Context, pg *pgconn.PgConn, f failover.Facts, wait string, heardAt time.Duration) {
	needed := l.opts.IsNeeded(f, heardAt, wait == paused)
	switch {
	case f.Server.Ending:
	case wait == paused && l.isOutgrown(ctx, pg):
		l.stop("the primary has higher limits, with which it will start again")
	case wait == paused && needed:
		l.complain("resuming replay", "it was paused, and the primary is silent")
		_, _ = pg.Exec(ctx, resumeSQL).ReadAll()
	case wait == blocked && needed:
		l.complain("ending transactions", "they hold up replay, and the primary is silent")
		_, _ = pg.Exec(ctx, unblockSQL).ReadAll()
	}
}

// lowLimits returns, as settings, those of the primary's limits of which this server has less. A standby cannot replay then.
func (l *life) lowLimits(own func(name string) (string, error)) (settings []string, _ error) {
	control, err := pgdata.ReadControl(l.server.DataDir())
	if err != nil {
		return nil, err
	}
	limits := control.Parameters()
	maps.DeleteFunc(limits, func(name string, _ int) bool { return !strings.HasPrefix(name, "max_") })
	for name, primary := range limits {
		text, err := own(name)
		if err != nil {
			return nil, err
		}
		if n, _ := strconv.Atoi(text); n < primary {
			settings = append(settings, fmt.Sprint(name, "=", primary))
		}
	}
	return settings, nil
}

func (l *life) isOutgrown(ctx context.Context, pg *pgconn.PgConn) bool {
	low, _ := l.lowLimits(func(name string) (string, error) {
		row, err := conninfo.QueryRow(ctx, pg, 1, "SHOW "+name)
		return strings.Join(row, ""), err
	})
	return low != nil
}

// raiseLimits readies the start of a standby.
func (l *life) raiseLimits(ctx context.Context) (err error) {
	l.overrides, err = l.lowLimits(func(name string) (string, error) { return l.server.Setting(ctx, name) })
	if l.overrides != nil {
		l.logger.Warn("raising settings to the primary's for this start; put them in this host's configuration", "settings", strings.Join(l.overrides, " "))
	}
	return err
}

// rest waits until a standby should be asked again.
func (l *life) rest(askedAt time.Duration, replayed pgwal.Pos) {
	due := time.NewTimer(askedAt + replayInterval - l.now())
	defer due.Stop()
	for intake.Sleep(l.ctx, quickInterval); ; {
		f := l.known()
		if f.Pulse.Silent && replayed < f.View.Needed || f.Closed && replayed < f.Final || f.Server.Phase != failover.Standby {
			return
		}
		select {
		case <-l.stirred:
		case <-due.C:
			return
		case <-l.ctx.Done():
			return
		}
	}
}
