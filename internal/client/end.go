package client

import (
	"slices"
	"time"

	"github.com/btrlog/pgbtrlog/internal/link"
	"github.com/btrlog/pgbtrlog/internal/meta"
	"github.com/btrlog/pgbtrlog/internal/wire"
)

// FreshEnd finds a committed LSN that covers every commit before its start, and fences nobody.
//
// Each such commit is on a write quorum of members, so any read quorum has one that holds
// it. Once a watermark covers all that some read quorum holds, it covers them all.
type FreshEnd struct {
	Done     bool
	Err      error
	End      uint64
	Archived uint64
	Meta     *meta.Log

	cluster  *meta.Cluster
	group    *link.Group
	survey   *Survey
	held     []holding
	load     storeCall
	reloadAt time.Duration
	poll     backoff
}

// holding is the least that a disk has said it holds. Every answer since the start is a valid bound.
type holding struct {
	disk    wire.DiskID
	highest uint64
}

// NewFreshEnd takes metadata that was read after the moment for which the end must be fresh.
func NewFreshEnd(g *link.Group, c *meta.Cluster, l *meta.Log) *FreshEnd {
	return &FreshEnd{
		Done: l.Closed, End: l.Mark().LSN, Archived: l.Archived, Meta: l, cluster: c, group: g,
		survey: NewSurvey(g, wire.Probe{Epoch: l.Last().Epoch}), held: make([]holding, g.Nodes), reloadAt: g.Env.Now() + time.Second,
	}
}

// Answers tells what the nodes said.
func (f *FreshEnd) Answers() []Answer { return f.survey.Answers }

// Handle implements Machine.
func (f *FreshEnd) Handle(e link.Event) {
	a := f.survey.Take(e)
	if a == nil || f.Done {
		return
	}
	if h := &f.held[e.Slot]; h.disk != a.Disk || a.Highest < h.highest {
		*h = holding{a.Disk, a.Highest}
	}
	f.End = max(f.End, f.Meta.Committed(a.Mark))
	f.Archived = max(f.Archived, f.Meta.Clip(a.Archived.Epoch, a.Archived.LSN))
	if a.Promise > f.Meta.Last().Epoch || !f.Meta.Member(e.Slot, a.Disk) {
		f.reloadAt = min(f.reloadAt, a.At+f.poll.wait)
	}
	f.check()
}

func (f *FreshEnd) check() {
	bounds := make([]uint64, f.Meta.Unfilled(), len(f.held))
	for slot, h := range f.held {
		if f.Meta.Member(slot, h.disk) {
			bounds = append(bounds, h.highest)
		}
	}
	slices.Sort(bounds)
	quorum := f.cluster.ReadQuorum()
	f.Done = len(bounds) >= quorum && bounds[quorum-1] <= f.End
}

// Step implements Machine.
func (f *FreshEnd) Step() time.Duration {
	if f.Done {
		return link.Never
	}
	now, reload := f.group.Env.Now(), f.reloadAt
	if now >= reload {
		reload = f.load.reload(f.group.Env, f.Meta, f.reloaded)
	}
	if now >= f.poll.at {
		f.survey.Refresh(now)
		f.poll.delay(now, 2*time.Millisecond, 128*time.Millisecond)
	}
	return min(reload, f.poll.at, f.survey.Step())
}

func (f *FreshEnd) reloaded(l *meta.Log, err error) {
	if f.Done {
		return
	}
	if err != nil {
		f.Done, f.Err = true, err
		return
	}
	epoch := f.Meta.Last().Epoch
	f.Meta, f.End, f.reloadAt = l, l.Committed(wire.Mark{Epoch: epoch, LSN: f.End}), f.group.Env.Now()+time.Second
	f.Archived = l.Clip(epoch, f.Archived)
	// Once the epoch has ended, the spans cover all of its commits.
	if f.Done = l.Last().Epoch != epoch; !f.Done {
		f.check()
	}
}

// Outage returns the store's last failure, if that is what it waits for.
func (f *FreshEnd) Outage() error { return f.load.err }
