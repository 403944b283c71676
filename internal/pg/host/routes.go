package host

import (
	"encoding/json"
	"net/http"
	"slices"
	"time"

	"github.com/btrlog/pgbtrlog/internal/pg/failover"
	"github.com/btrlog/pgbtrlog/internal/pg/hostnote"
	"github.com/btrlog/pgbtrlog/internal/pg/postmaster"
)

// lagFreshFor is how long a standby's lag counts after it last heard the nodes, and its server.
const lagFreshFor = 5 * time.Second

// Report says what the host is doing. It does no I/O.
func (h *Host) Report() hostnote.Report {
	f, l := h.known(), h.life.Load()
	h.mu.Lock()
	r := hostnote.Report{Version: hostnote.ReportVersion, Name: h.opts.Name, Role: hostnote.Starting, NoPromote: h.opts.NoPromote, Problem: h.problem}
	doing := h.doing
	h.mu.Unlock()
	switch s := f.Server; {
	case s.Phase == failover.Down && (f.Directory.Kind == failover.Empty || doing == failover.Demote):
		r.Role = hostnote.Building
	case s.Phase == failover.Down:
		r.Role = hostnote.Waiting
	case s.Killed || s.StoppedAt != 0 || l.ctx.Err() != nil || l.is(postmaster.Stopping):
		r.Role = hostnote.Stopping
	case s.Phase == failover.Primary:
		// The supervisor is asked, since the facts are stale for a moment after the host has been frozen.
		stats := l.server.Stats()
		r.Timeline, r.Position = stats.Timeline, stats.Flushed
		if !stats.Writer.Quorum {
			r.Role, r.Problem = hostnote.Waiting, "no write quorum answers"
		} else if l.sealed {
			r.Problem = sealedProblem
		} else if l.writes.Load() {
			r.Role = hostnote.Primary
			if l.strandedSlots.Load() {
				r.Problem = strandedProblem
			}
		}
	case s.Phase == failover.Rising && l.feed != nil:
		r.Role = hostnote.Promoting
	case s.Phase == failover.Standby && s.Replayed.Pos != 0:
		r.Timeline, r.Position = s.Replayed.Timeline, s.Replayed.Pos
		if f.Pulse.Writable && f.Now-min(f.Pulse.At, s.ReplayedAt) < lagFreshFor {
			r.Lag = l.lag.Load()
		}
		if l.paused.Load() {
			r.Problem = "its replay is paused; pg_wal_replay_resume() ends that, as does the primary's failure"
		}
		if l.deaf.Load() {
			r.Role, r.Problem = hostnote.Waiting, "its server does not answer"
		} else if l.is(postmaster.Ready) && !f.Astray() {
			r.Role = hostnote.Standby
		}
	}
	return r
}

// Routes returns the handlers by path. None changes anything. parseSize reads the bound in /replica?lag=16MB.
func (h *Host) Routes(parseSize func(string) (int64, error)) map[string]http.Handler {
	serve := func(roles ...hostnote.Role) http.HandlerFunc {
		return func(w http.ResponseWriter, request *http.Request) {
			if hostnote.Wakes(request) {
				nudge(h.news)
			}
			r := h.Report()
			fit := roles == nil || slices.Contains(roles, r.Role)
			if text := request.URL.Query().Get("lag"); text != "" && r.Role == hostnote.Standby {
				most, err := parseSize(text)
				if err != nil {
					http.Error(w, "lag: "+err.Error(), http.StatusBadRequest)
					return
				}
				fit = fit && r.Lag != nil && *r.Lag <= uint64(most)
			}
			w.Header().Set("Content-Type", "application/json")
			if !fit {
				w.WriteHeader(http.StatusServiceUnavailable)
			}
			_ = json.NewEncoder(w).Encode(r) // the caller has gone
		}
	}
	return map[string]http.Handler{
		"/primary": serve(hostnote.Primary), "/replica": serve(hostnote.Standby), "/health": serve(hostnote.Primary, hostnote.Standby), hostnote.ReportPath: serve(),
	}
}
