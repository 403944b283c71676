package replica_test

import (
	"fmt"
	"testing"

	"github.com/btrlog/pgbtrlog/replica"
)

// A recovery that heads for timeline 2 and stops before its fork names it as the parent all the
// same. The history then says that timeline 1 went on for longer than it did for this branch.
func TestRewindToBeforeTheLastForkShowsOnlyTheNewBranch(t *testing.T) {
	s := newStage(t, start+3*segment+10*page)
	second, _ := s.fork(s.first, 2, s.first.End(), start+3*segment+20*page)
	third, fork := s.first.Fork(3, start+segment+30*page)
	third.File = fmt.Appendf(nil, "%s\n2\t%v\tbefore 2026\n", second.File, fork)
	s.sink.Store(third, start+segment, third.Grow(start+4*segment).End())

	c := s.follow(replica.Options{}).connect()
	c.stream(3, start)
	c.wantWAL(third, start, third.End())
	c = s.follow(replica.Options{}).connect()
	c.stream(1, start)
	c.wantWAL(s.first, start, fork)
	c.wantTimelineEnd(3, fork)
	c.wantError(startAt(1, fork+8), "XX000")
}
