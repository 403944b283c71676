package walsink

import (
	"context"
	"errors"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/btrlog/pgbtrlog/btrlog"
	"github.com/btrlog/pgbtrlog/internal/conninfo"
	"github.com/btrlog/pgbtrlog/internal/downstream"
	"github.com/btrlog/pgbtrlog/internal/sinknote"
	"github.com/btrlog/pgbtrlog/internal/syncrep"
)

const (
	feedbackInterval = time.Second
	// feedbackPatience is how long feedback that cannot be read again keeps holding back VACUUM.
	feedbackPatience = 5 * time.Minute
	// The primary's settings are looked at more often while they are wrong, as during set-up.
	watchInterval, eagerInterval = 5 * time.Second, time.Second
	eagerTime                    = time.Minute
	warnInterval                 = 10 * time.Minute
	// verdictLasts is how long the last look at the settings counts while new ones fail.
	verdictLasts = 3 * watchInterval
)

// relayFeedback hands the followers' hot standby feedback to the pump. A slot keeps its xmin
// between connections, so even an empty horizon is sent once.
func (s *session) relayFeedback(ctx context.Context) {
	for read := time.Now(); ctx.Err() == nil; sleep(ctx, feedbackInterval) {
		request, cancel := context.WithTimeout(ctx, storeTimeout)
		horizon, err := downstream.Feedback(request, s.log)
		cancel()
		if err == nil {
			read = time.Now()
		} else if time.Since(read) < feedbackPatience {
			continue
		}
		if sent := s.feedback.Load(); sent == nil || *sent != horizon {
			s.feedback.Store(&horizon)
			s.writer.Wake()
		}
	}
}

// watch keeps the status note, and returns when the timeline is fenced. That matters only if a
// fence was interrupted between marking the timeline and closing the log.
func (s *session) watch(ctx context.Context) error {
	began := time.Now()
	var written sinknote.Status
	var warned time.Time
	status := sinknote.Status{
		Token: s.writer.Token(), Primary: s.primary.String(), Slot: s.opts.Slot, ApplicationName: s.opts.ApplicationName,
	}
	write := func(ctx context.Context, timeout time.Duration) {
		status.LastCommit, status.Updated = s.counters.lastCommitTime(), written.Updated
		if status == written && time.Since(written.Updated) < sinknote.Refresh {
			return
		}
		ctx, cancel := context.WithTimeout(ctx, timeout)
		defer cancel()
		if status.Updated = time.Now().UTC(); sinknote.Write(ctx, s.log, status) == nil {
			written = status
		}
	}
	defer write(context.WithoutCancel(ctx), time.Second)
	defer s.counters.waits.Store(syncrep.Waits(""))
	for judged := began; ctx.Err() == nil; {
		if waits, reason, err := s.judgePrimary(ctx); err != nil {
			if status.Waits != "" && time.Since(judged) > verdictLasts && ctx.Err() == nil {
				s.opts.Logger.Warn("cannot tell any more whether the primary waits for this sink", "cause", err)
				status.Waits, status.Reason = "", ""
				s.counters.waits.Store(status.Waits)
			}
		} else {
			judged = time.Now()
			changed := waits != status.Waits || reason != status.Reason
			if waits != syncrep.Always && (changed || time.Since(warned) > warnInterval) {
				warned = time.Now()
				s.opts.Logger.Warn("the primary does not wait for this sink, so commits are not protected", "cause", reason)
			} else if changed && !warned.IsZero() {
				s.opts.Logger.Info("the primary now waits for this sink")
			}
			status.Waits, status.Reason = waits, reason
			s.counters.waits.Store(waits)
		}
		write(ctx, storeTimeout)
		if s.timelineIsOver(ctx, s.log) {
			return btrlog.ErrFenced
		}
		if status.Waits != syncrep.Always && time.Since(began) < eagerTime {
			sleep(ctx, eagerInterval)
		} else {
			sleep(ctx, watchInterval)
		}
	}
	return nil
}

// judgePrimary uses a brief connection, since a lasting one would hold up a smart shutdown.
func (s *session) judgePrimary(ctx context.Context) (syncrep.Waits, string, error) {
	ctx, cancel := context.WithTimeout(ctx, s.opts.PrimaryTimeout)
	defer cancel()
	pg, err := s.connectSQL(ctx, s.primary.Server)
	if err != nil {
		if pg, err = s.primary.Connect(ctx, "true", checkName); err != nil {
			return "", "", err
		}
	}
	defer conninfo.HangUp(pg)
	names, err := conninfo.QueryValue(ctx, pg, "SHOW synchronous_standby_names")
	if err != nil {
		return "", "", err
	}
	level, err := conninfo.QueryValue(ctx, pg, "SHOW synchronous_commit")
	waits, reason := syncrep.Judge(names, level, s.opts.ApplicationName)
	return waits, reason, err
}

// connectSQL remembers a server that allows the role only replication, so as not to fill its log.
func (s *Sink) connectSQL(ctx context.Context, at conninfo.Server) (*pgconn.PgConn, error) {
	if s.noSQL[at] {
		return nil, btrlog.ErrConfig
	}
	pg, err := at.Connect(ctx, "", checkName)
	s.noSQL[at] = errors.Is(loginError(err), btrlog.ErrConfig)
	return pg, err
}
