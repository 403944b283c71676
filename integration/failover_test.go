package integration

import (
	"fmt"
	"testing"

	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
)

func TestFenceEndsATimeline(t *testing.T) {
	t.Parallel()
	r := quickSinkRig(t)
	r.mark(r.primary, "first")
	r.exits(r.command("fence", "--lift").Run(t), sinkRefused, "not fenced")
	printed := r.command("fence").MustRun(t)
	if want := fmt.Sprintf("timeline 1 ended at %v\n", r.view().End.Pos); printed != want || r.command("fence").MustRun(t) != want {
		t.Fatalf("fence printed %q, want %q both times", printed, want)
	}
	commit := r.hangingMark(r.primary, "lifted")
	r.exits(r.sink.Wait(), sinkDeposed, "fenced")
	r.turnsAway(r.primary, sinkDeposed, "fenced", "--lift")
	r.stillHangs(commit)

	r.command("fence", "--lift").MustRun(t)
	r.sink = r.startSink(r.primary.ConnInfo())
	testbed.Must(t, <-commit)

	r.fence()
	commit = r.hangingMark(r.primary, "never")
	successor := r.restore()
	r.startSink(successor.ConnInfo())
	r.mark(successor, "second")
	r.turnsAway(r.primary, sinkDeposed, "moved on to timeline 2")
	r.exits(r.command("fence", "--lift").Run(t), sinkRefused, "successor")
	r.mark(successor, "undisturbed")
	r.stillHangs(commit)
	r.wantMarks(r.restore(), "first lifted second undisturbed")
}
