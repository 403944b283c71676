//go:build long

package integration

import (
	"strings"
	"testing"
	"time"

	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
	"github.com/btrlog/pgbtrlog/internal/pg/followernote"
)

// A process cannot be given a clock of its own, so the test writes the reports that such followers would.
func TestLongFeedbackCountsAndLapsesWhateverAFollowersClockSays(t *testing.T) {
	t.Parallel()
	r := quickSinkRig(t)
	xid := testbed.Query[uint64](r.primary, "select txid_current()")
	report := func(name string, skew, life time.Duration, xmin uint64) {
		now := time.Now().Add(skew)
		f := followernote.Follower{Name: name, Updated: now, Expires: now.Add(life), Horizon: followernote.Horizon{Xmin: xmin}}
		testbed.Must(t, new(followernote.Watcher).Report(t.Context(), r.log, name, f))
		r.mark(r.primary, name) // since an idle sink seldom looks
	}
	listed := func(name string) bool { return strings.Contains(r.command("status").Run(t).Stdout, name) }
	const slotXmin = "select xmin::text::bigint is not distinct from $1 from pg_replication_slots"

	report("slow-clock", -10*time.Minute, 5*time.Minute, xid)
	r.primary.WaitFor(slotXmin, xid)
	if !listed("slow-clock") {
		t.Error("status omits the follower")
	}
	report("fast-clock", time.Hour, time.Second, xid-1)
	r.sink.WaitOutput("clock differs from this machine's\" follower=fast-clock")
	testbed.Eventually(t, "the report to lapse", func() bool { return !listed("fast-clock") })
	r.primary.WaitFor(slotXmin, xid)
}
