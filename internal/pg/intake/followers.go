package intake

import (
	"context"
	"log/slog"
	"time"

	"github.com/btrlog/pgbtrlog/internal/pg/followernote"
)

// Each look at the followers' reports is a request that costs money. A primary removes no row
// without writing WAL, so their feedback is urgent only while WAL flows, or while it is changing.
const (
	busyFeedback     = time.Second
	idleFeedback     = 3 * time.Second
	noFeedback       = 10 * time.Second // while there is no follower
	noRelay          = time.Minute      // while there is nobody to tell
	feedbackTick     = 250 * time.Millisecond
	settledAfter     = 10 * time.Second
	feedbackPatience = 5 * time.Minute // how long feedback that cannot be read again keeps holding back VACUUM
)

// WatchFollowers removes the reports of followers that have gone, until ctx ends. It gives
// their hot standby feedback to relay, unless that is nil, after each look.
func (a *Appender) WatchFollowers(ctx context.Context, relay func(followernote.Horizon), logger *slog.Logger) {
	var last followernote.Survey
	var changed time.Time
	for read := time.Now(); ctx.Err() == nil; {
		bytes := a.counters.bytes.Load()
		request, cancel := context.WithTimeout(ctx, StoreTimeout)
		survey, err := a.counters.followers.Survey(request, a.log)
		cancel()
		looked := time.Now()
		if err == nil {
			if read = looked; survey.Reports != last.Reports || survey.Horizon != last.Horizon {
				changed = looked
			}
			last = survey
		}
		for name, skew := range survey.Skews {
			logger.Warn("a follower's clock differs from this machine's", "follower", name, "ahead", skew)
		}
		if relay != nil && (err == nil || time.Since(read) > feedbackPatience) {
			relay(survey.Horizon)
		}
		interval := func() time.Duration {
			switch {
			case relay == nil:
				return noRelay
			case err != nil || a.counters.bytes.Load() != bytes || time.Since(changed) < settledAfter:
				return busyFeedback
			case last.Reports > 0:
				return idleFeedback
			}
			return noFeedback
		}
		for ctx.Err() == nil && time.Since(looked) < interval() {
			Sleep(ctx, feedbackTick)
		}
	}
}
