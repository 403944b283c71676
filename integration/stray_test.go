package integration

import (
	"testing"

	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
)

// outlasts starts a sink for the hosts while the primary is away, and then checks that it serves the primary.
func (r *sinkRig) outlasts(hosts string, refusals ...string) {
	r.t.Helper()
	r.sink = r.startSink(hosts)
	for _, text := range refusals {
		r.sink.WaitOutput(text)
	}
	r.primary.Start()
	r.mark(r.primary, "served")
}

func TestADrillCopyNeverTakesTheLog(t *testing.T) {
	t.Parallel()
	r := quickSinkRig(t)
	drill := r.standby(r.primary.ConnInfo())
	r.sink.Stop()
	r.sink = r.startSink(testbed.ConnInfo(r.primary, drill))
	r.mark(r.primary, "real")
	drill.WaitFor("select count(*) = 1 from marks")
	drill.Exec("select pg_promote()")
	drill.Exec("set synchronous_commit = local; insert into marks values ('drill')")

	// The copy has every commit, and the primary restarts under a running sink.
	r.primary.Stop()
	r.sink.WaitOutput("--follow-unfenced")
	awaitStatus(t, r.cluster.Store, "stalled", "no sink streams")
	r.primary.Start()
	r.mark(r.primary, "restarted")
	runDoctor(t, "--store", r.cluster.Store, "--log", "main", "-d", testbed.ConnInfo(r.primary, drill)).want("warn", "timeline", "without a fence")

	for _, hosts := range []string{testbed.ConnInfo(r.primary, drill), testbed.ConnInfo(drill, r.primary)} {
		r.primary.Stop()
		r.sink.Stop()
		r.outlasts(hosts, "was never fenced")
	}
	r.wantNoSlot(drill)
	r.wantMarks(r.restore(), "real restarted served served")
}
