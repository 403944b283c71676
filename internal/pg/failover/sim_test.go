package failover

import (
	"flag"
	"fmt"
	"testing"
	"time"

	"github.com/btrlog/pgbtrlog/internal/pg/pglog"
)

var (
	seeds     = flag.Uint64("seeds", 60, "how many seeds TestSeeds runs")
	firstSeed = flag.Uint64("seed", 1, "the first of them")
)

// started returns a world whose first host is the primary.
func started(t *testing.T, seed uint64, hosts int, configure ...func(*world)) *world {
	t.Helper()
	w := newWorld(t, seed, hosts)
	for _, f := range configure {
		f(w)
	}
	for _, h := range w.hosts {
		h.start()
	}
	w.within(time.Minute, "the first primary", w.settled)
	w.run(time.Second)
	return w
}

// misbehave does one thing that may happen to hosts or that an operator may do. Half of it is aimed at whoever has, or is about to have, the log.
func (w *world) misbehave() {
	h := w.hosts[w.random.IntN(len(w.hosts))]
	for _, other := range w.hosts {
		if other.config.Name == w.catalog.Failover.Host && w.chance(0.5) {
			h = other
		}
	}
	name := h.config.Name
	switch w.random.IntN(21) {
	case 0, 1:
		h.crash()
	case 2:
		h.wipe()
	case 3, 4:
		w.note("%s freezes", name)
		h.frozen = h.running()
	case 5:
		w.note("%s is cut off", name)
		h.isolate()
	case 6, 7:
		for i := range nodes {
			h.toNode[i], h.fromNode[i] = w.chance(0.6), w.chance(0.6)
		}
		h.toStore = w.chance(0.7)
		w.note("%s reaches %v, hears %v, store %v", name, h.toNode, h.fromNode, h.toStore)
	case 8:
		if h.server != nil && !h.frozen {
			w.note("the server of %s ends", name)
			h.endServer(h.server)
		}
	case 9:
		if h.server != nil {
			w.note("the server of %s hangs", name)
			h.server.hung = true
		}
	case 10:
		h.facts.Leaving = h.running()
	case 11:
		w.switchover(w.hosts[w.random.IntN(len(w.hosts))])
	case 12:
		w.pause(w.chance(0.4))
	case 13:
		if w.chance(0.4) {
			w.fence(w.chance(0.7))
		} else {
			w.lift()
		}
	case 14:
		h.replayRate, h.promotionTakes = w.random.IntN(4), time.Duration(w.random.IntN(3))*5*time.Second
	case 15:
		h.expired = h.expired || h.kind == Replica && h.server == nil
	default:
		for _, h := range w.hosts {
			if w.chance(0.7) {
				w.note("%s is healed", h.config.Name)
				h.heal()
				h.start()
				h.replayRate = 20
			}
		}
	}
}

// TestSeeds checks safety under faults, and then that the hosts come back together by themselves, and stay so.
func TestSeeds(t *testing.T) {
	var successions, claims int
	for seed := *firstSeed; seed < *firstSeed+*seeds; seed++ {
		w := started(t, seed, 1+int(seed%4), func(w *world) {
			for i, h := range w.hosts {
				h.config.NoPromote = i == 3
				h.config.After += time.Duration(w.random.IntN(4)/3) * 5 * time.Second
			}
		})
		w.flaky = w.chance(0.7)
		for range 60 {
			w.misbehave()
			// A failover's steps are short, so faults come thickly while one is under way.
			for range w.random.IntN(120) {
				if w.step(); w.catalog.Failover.Claims > 0 && w.chance(0.05) {
					break
				}
			}
		}
		w.flaky = false
		w.pause(false)
		if w.held {
			w.lift()
		}
		mend := func() {
			for _, h := range w.hosts {
				h.heal()
				h.start()
				h.replayRate = 20
				if h.server != nil && h.facts.Server.Phase == Rising {
					h.endServer(h.server) // a start that hangs may be given hours by now
				}
			}
		}
		// Late requests arrive, and hosts that were told to stop do so.
		mend()
		w.run(45 * time.Second)
		mend()
		w.within(2*time.Minute, "the hosts to settle", w.settled)
		before := w.successions
		w.run(30 * time.Second)
		if w.within(10*time.Second, "the hosts to be settled still", w.settled); w.successions != before {
			w.failf("the primary has changed without a fault")
		}
		successions, claims = successions+w.successions, claims+w.claims
	}
	t.Logf("%d claims, %d primaries", claims, successions)
	if claims < int(*seeds) {
		t.Errorf("%d seeds made only %d claims", *seeds, claims)
	}
}

// gapAfter returns how long commits pause, from a fault of the primary on.
func (w *world) gapAfter(fault func(*simHost)) time.Duration {
	w.t.Helper()
	before := w.successions
	fault(w.primary())
	w.within(2*time.Minute, "another primary", func() bool { return w.successions > before || w.writer == nil || w.now-w.ackedAt > time.Second })
	since := w.ackedAt
	w.within(2*time.Minute, "another primary", func() bool { return w.successions > before })
	return w.now - since
}

func TestEachFaultOfThePrimaryIsMadeGoodInItsTime(t *testing.T) {
	for name, c := range map[string]struct {
		fault func(*simHost)
		limit time.Duration
	}{
		"killed":           {(*simHost).crash, 6 * time.Second},
		"frozen":           {func(h *simHost) { h.frozen = true }, 6 * time.Second},
		"cut off":          {(*simHost).isolate, 6 * time.Second},
		"heard but deaf":   {func(h *simHost) { h.fromNode = [nodes]bool{} }, 13 * time.Second},
		"its server ends":  {func(h *simHost) { h.endServer(h.server) }, 4 * time.Second},
		"its server hangs": {func(h *simHost) { h.server.hung = true }, DefaultHungAfter + 5*time.Second},
		"told to stop":     {func(h *simHost) { h.facts.Leaving = true }, 3 * time.Second},
	} {
		t.Run(name, func(t *testing.T) {
			w := started(t, 1, 3)
			old := w.primary()
			if gap := w.gapAfter(c.fault); gap > c.limit || w.primary() == old || w.claims != 1 {
				w.failf("after %v and %d claims, %s is the primary", gap, w.claims, w.primary().config.Name)
			}
			old.heal()
			old.start()
			w.within(30*time.Second, "the old primary to rejoin", w.settled)
		})
	}
}

func TestAStandbyThatIsCutOffDeposesNobody(t *testing.T) {
	for links := range 1 << (2*nodes + 1) {
		w := started(t, 1, 2)
		standby := w.hosts[1]
		for i := range nodes {
			standby.toNode[i], standby.fromNode[i] = links>>i&1 == 0, links>>(nodes+i)&1 == 0
		}
		standby.toStore = links>>(2*nodes) == 0
		// Nor does it help that one node has lost the primary.
		w.hosts[0].toNode[links%nodes] = false
		if w.run(6 * time.Second); w.claims != 0 || w.primary() != w.hosts[0] {
			w.failf("with the links %b, the primary was deposed", links)
		}
	}
}

func TestTheStandbyThatIsFurthestAlongTakesOver(t *testing.T) {
	for slow := 1; slow <= 2; slow++ {
		w := started(t, 1, 3)
		w.hosts[slow].replayRate = 0
		w.run(5 * time.Second)
		if w.gapAfter((*simHost).crash); w.primary() != w.hosts[3-slow] || w.claims != 1 {
			w.failf("%s took over, after %d claims", w.primary().config.Name, w.claims)
		}
	}
}

func TestNobodyTakesOverAgainstTheOperator(t *testing.T) {
	for name, c := range map[string]struct{ order, undo func(*world) }{
		"pause": {func(w *world) { w.pause(true) }, func(w *world) { w.pause(false) }},
		"fence": {func(w *world) { w.fence(true) }, (*world).lift},
	} {
		// The order comes at each instant of a failover.
		for at := 2800 * time.Millisecond; at < 5*time.Second; at += tick {
			t.Run(fmt.Sprint(name, "/", at), func(t *testing.T) {
				w := started(t, 1, 3)
				w.hosts[0].crash()
				w.run(at)
				c.order(w)
				claims := w.claims
				if w.run(20 * time.Second); w.claims != claims || name == "fence" && w.primary() != nil {
					w.failf("a host has taken over")
				}
				c.undo(w)
				w.hosts[0].start()
				w.within(time.Minute, "the hosts to settle", w.settled)
			})
		}
	}
}

func TestAPausedPrimaryComesBackAsItWas(t *testing.T) {
	w := started(t, 1, 3)
	w.pause(true)
	w.run(10 * time.Second)
	if w.gapAfter(func(h *simHost) { h.endServer(h.server) }); w.primary() != w.hosts[0] || w.log.timeline != 1 {
		w.failf("%s is the primary, on timeline %d", w.primary().config.Name, w.log.timeline)
	}
}

func TestASwitchoverGoesToTheHostThatIsWanted(t *testing.T) {
	w := started(t, 1, 3)
	for _, to := range []*simHost{w.hosts[2], w.hosts[1], w.hosts[0]} {
		if gap := w.gapAfter(func(*simHost) { w.switchover(to) }); w.primary() != to || gap > 3*time.Second {
			w.failf("after %v, %s is the primary", gap, w.primary().config.Name)
		}
		w.within(30*time.Second, "the old primary to rejoin", w.settled)
	}
}

func TestAnHeirThatDiesAtAnyStepIsReplaced(t *testing.T) {
	for at := time.Duration(0); at < 2*time.Second; at += tick {
		w := started(t, 1, 3)
		w.hosts[0].crash()
		w.within(time.Minute, "a claim", func() bool { return w.claims > 0 })
		w.run(at)
		for _, h := range w.hosts {
			if h.config.Name == w.catalog.Failover.Host {
				h.crash()
			}
		}
		w.within(12*time.Second, "the last host to take over", func() bool { return w.primary() != nil })
	}
}

func TestAnHeirThatIsOnlySlowKeepsItsTurn(t *testing.T) {
	for name, slow := range map[string]func(*world, *simHost){
		"in its promotion": func(_ *world, h *simHost) { h.promotionTakes = DefaultHungAfter - time.Second },
		"in its replay": func(w *world, h *simHost) {
			h.replayRate = 0
			w.run(2 * time.Minute)
			h.replayRate = 1
		},
	} {
		w := started(t, 1, 3)
		heir := w.hosts[2]
		slow(w, heir)
		if gap := w.gapAfter(func(*simHost) { w.switchover(heir) }); w.primary() != heir || w.claims != 1 || gap < 2*firstRefusal {
			w.failf("with an heir that is slow %s, %s is the primary after %v and %d claims", name, w.primary().config.Name, gap, w.claims)
		}
	}
}

func TestAnHeirThatStandsStillLosesItsTurn(t *testing.T) {
	for name, stall := range map[string]func(*simHost){
		"in its promotion": func(h *simHost) { h.promotionTakes = time.Hour },
		"in its replay":    func(h *simHost) { h.replayRate = 0 },
	} {
		w := started(t, 1, 3)
		heir := w.hosts[2]
		stall(heir)
		w.run(2 * time.Second)
		if gap := w.gapAfter(func(*simHost) { w.switchover(heir) }); w.primary() == heir || gap > DefaultHungAfter+2*firstRefusal {
			w.failf("with an heir that stands still %s, %s is the primary after %v", name, w.primary().config.Name, gap)
		}
	}
}

func TestAnHeirThatHangsWithTheLogGivesItUp(t *testing.T) {
	w := started(t, 1, 3)
	w.hosts[0].crash()
	old := w.writer
	w.within(time.Minute, "an heir to open the log", func() bool { return w.writer != nil && w.writer != old })
	w.writer.hung = true
	w.within(startAllowance*DefaultHungAfter+15*time.Second, "the last host to take over", func() bool { return w.primary() != nil })
}

func TestAStandbyThatHangsOrCannotOpenComesBack(t *testing.T) {
	for _, fault := range []func(*simHost){
		func(h *simHost) { h.server.hung = true },
		func(h *simHost) { h.crash(); h.expired = true; h.start() },
	} {
		w := started(t, 1, 2)
		fault(w.hosts[1])
		w.run(5 * time.Second)
		if took := w.within(5*DefaultHungAfter, "the standby to come back", w.settled); took < DefaultHungAfter || w.claims != 0 {
			w.failf("it came back after %v and %d claims", took, w.claims)
		}
	}
}

func TestAPrimaryThatIsOnlyReopenedDoesNotWaitForOtherHosts(t *testing.T) {
	w := started(t, 1, 2)
	w.hosts[1].wipe()
	if gap := w.gapAfter(func(h *simHost) { h.facts.Reopening = true; h.stop(h.server) }); gap >= firstRefusal {
		w.failf("it was back after %v", gap)
	}
}

func TestOneHostComesBackFromAnEmptyDisk(t *testing.T) {
	w := started(t, 1, 1)
	before := w.log.prefix(len(w.log.records))
	w.hosts[0].wipe()
	w.hosts[0].start()
	w.within(30*time.Second, "the host to come back", w.settled)
	if len(before.records) == 0 || !w.hosts[0].disk.continues(before) {
		w.failf("it lacks some of %d records", len(before.records))
	}
}

func TestAStandbyLeavesItsReplayPausedWhileAnotherMayTakeOver(t *testing.T) {
	const heardAt = time.Hour
	config := Config{Name: "db1", After: DefaultAfter, HungAfter: DefaultHungAfter}
	for _, c := range []struct {
		agreed     pglog.Failover
		silentFor  time.Duration
		sink, want bool
	}{
		{silentFor: time.Second},
		{silentFor: firstRefusal, want: true},
		{silentFor: time.Minute, sink: true},
		{agreed: pglog.Failover{Paused: true}, silentFor: time.Minute},
		{agreed: pglog.Failover{Wanted: "db1"}, silentFor: tick, want: true},
		{agreed: pglog.Failover{Wanted: "db2"}, silentFor: firstRefusal},
		{agreed: pglog.Failover{Claims: 1, Ticket: "other"}, silentFor: firstRefusal},
		{agreed: pglog.Failover{Claims: 1, Ticket: "other"}, silentFor: time.Minute, want: true},
	} {
		now := heardAt + c.silentFor
		f := Facts{Now: now, Pulse: Pulse{At: now, Silent: true, Writable: true}, View: View{At: now, Sink: c.sink, Catalog: pglog.Catalog{Failover: c.agreed}}}
		if config.IsNeeded(f, heardAt, true) != c.want {
			t.Errorf("wrong for %+v", c)
		}
	}
}
