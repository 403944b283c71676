// Package failover decides what one host of btrlog run --failover does next. It does no I/O and reads no
// clock: package host gathers the Facts and carries out each Action, and the tests do both in a simulation.
//
// The hosts never talk to each other. A standby that has replayed all that the nodes hold, and finds that they
// no longer hear the primary, takes four steps:
//
//  1. Claim: a conditional write to the catalog fences the timeline, and names this claim by a ticket.
//  2. Close: it takes the log's write token, so that the old primary can commit nothing more, and learns the end.
//  3. It replays to that end, and is promoted.
//  4. Its first WAL sync takes the log, by another conditional write that needs the ticket to be the latest.
//
// Every time here only says when to try. A step that comes too early or too late fails at one of those writes.
package failover

import (
	"time"

	"github.com/btrlog/pgbtrlog/internal/pg/intake"
	"github.com/btrlog/pgbtrlog/internal/pg/pglog"
)

// The defaults of Config.
const (
	DefaultAfter     = 3 * time.Second
	DefaultHungAfter = 15 * time.Second
)

const (
	// LeastAfter is how long the nodes themselves take to call a writer silent.
	LeastAfter = 2500 * time.Millisecond
	// firstRefusal is how long a host that has the better right gets to use it. For claims that come to
	// nothing it doubles, up to maxDoublings times, so that slow promotions do not replace each other for ever.
	firstRefusal = 5 * time.Second
	maxDoublings = 4
	// renewEvery is how often an heir that is getting on says so, which begins its firstRefusal anew.
	renewEvery = 1500 * time.Millisecond
	// startAllowance is how many times Config.HungAfter a primary's first start may take.
	startAllowance, maxSlowStarts = 4, 10
	// isolationSlack is how much longer than Config.After a primary lasts without a quorum.
	isolationSlack = 2 * time.Second
	// ghostLife is longer than the nodes take to notice that a killed writer has gone.
	ghostLife = 6 * time.Second
	// freshFor is the age at which an answer of the nodes or the server no longer counts.
	freshFor = 2 * time.Second
	// lingerFor is how long a server that has written its last WAL may keep the log, as while it waits for a client.
	lingerFor = 3 * time.Second

	// The store is asked at most and at least this often while something is amiss, and otherwise seldom.
	quickLook, slowLook, idleLook = 250 * time.Millisecond, 5 * time.Second, 5 * time.Minute
)

// Config is one host's.
type Config struct {
	Name string
	// After is how long the primary must have gone unheard, and HungAfter how long its server may hang.
	After, HungAfter time.Duration
	// NoPromote keeps it from ever being the primary. Create lets it begin an empty log.
	NoPromote, Create bool
}

// Machine remembers since when things have been as they are.
type Machine struct {
	Config
	// One of these at most is set: the start of the unbroken row of pulses that were silent, or that were not.
	silentSince, liveSince time.Duration
	pulseAt                time.Duration
	quorumAt               time.Duration
	// risingSince is when a server that does not serve yet set out to be the primary. slowStarts counts those in a row that took too long.
	risingSince time.Duration
	slowStarts  int
	// readableSince is when a standby that is stuck was first seen to be so in spite of a log that can be read.
	readableSince time.Duration
	// tokenSince is when the catalog was first seen with this writer's token.
	token      uint64
	tokenSince time.Duration
	// ticketSince is when the catalog's claim was first seen with this ticket and so many renewals.
	ticket      string
	renewals    int
	ticketSince time.Duration
	// own is how far this host's claim had got at ownSince.
	own                 headway
	ownSince, renewedAt time.Duration
}

// headway changes with each step of a takeover.
type headway struct {
	ticket   string
	closed   bool
	phase    Phase
	replayed pglog.Point
}

func wait(why string) Decision { return Decision{Wait, why} }

// Step must be called whenever a fact has changed, and several times a second.
func (m *Machine) Step(f Facts) Decision {
	m.observe(f)
	if d, urgent := m.interrupt(f); urgent {
		return d
	}
	switch {
	case m.shouldRenew(f):
		m.renewedAt = f.Now
		return Decision{Action: Renew}
	case f.Busy || f.Server.Ending || f.Server.Killed:
		return wait("")
	case f.Server.Phase == Primary:
		return m.lead(f)
	case f.Leaving:
		return wait("")
	case f.Server.Phase == Down && f.Directory.Kind == Unknown:
		return Decision{Action: Inspect}
	case f.View.At == 0:
		return Decision{Action: Look}
	}
	var d Decision
	switch f.Server.Phase {
	case Down:
		d = m.start(f)
	case Standby:
		d = m.follow(f)
	default:
		d = wait("")
	}
	if d.Action == Wait && m.shouldLook(f) {
		d.Action = Look
	}
	return d
}

func (m *Machine) observe(f Facts) {
	p := f.Pulse
	if f.Now-p.At > freshFor || p.At-m.pulseAt > freshFor {
		m.silentSince, m.liveSince = 0, 0
	}
	m.pulseAt = p.At
	if token := f.View.Catalog.Token; f.View.At != 0 && token != m.token {
		m.token, m.tokenSince = token, f.Now
	}
	switch {
	case !writable(f), p.At < m.tokenSince: // that may have been the silence before this writer
		m.silentSince, m.liveSince = 0, 0
	case p.Silent && m.silentSince == 0:
		m.silentSince, m.liveSince = f.Now, 0
	case !p.Silent && m.liveSince == 0:
		m.silentSince, m.liveSince = 0, f.Now
	}
	if s := f.Server; s.Phase < Rising || s.Phase == Rising && writable(f) || s.Phase == Primary && s.Quorum {
		m.quorumAt = f.Now
	}
	switch s := f.Server; {
	case s.Serving:
		m.risingSince, m.slowStarts = 0, 0
	case s.Phase < Rising:
		m.risingSince = 0
	case m.risingSince == 0:
		m.risingSince = f.Now
	}
	if agreed := f.View.Catalog.Failover; f.View.At != 0 && (agreed.Ticket != m.ticket || agreed.Renewals != m.renewals) {
		m.ticket, m.renewals, m.ticketSince = agreed.Ticket, agreed.Renewals, f.Now
	}
	if !m.Stuck(f) || f.View.At < f.Server.WellAt+m.stuckAfter() || f.View.Needed == 0 {
		m.readableSince = 0
	} else if m.readableSince == 0 {
		m.readableSince = f.Now
	}
	if f.Ticket != m.own.ticket {
		m.renewedAt = f.Now
	}
	if own := (headway{f.Ticket, f.Closed, f.Server.Phase, f.Server.Replayed}); own != m.own {
		m.own, m.ownSince = own, f.Now
	}
}

// shouldRenew keeps the claim of an heir that is only slow. Replay shows its progress all the time, and the other steps only when they end.
func (m *Machine) shouldRenew(f Facts) bool {
	s, patience := f.Server, m.HungAfter
	if s.Phase == Standby && f.Closed {
		patience = firstRefusal
	}
	pending := f.Ticket != "" && f.Ticket == m.ticket && (s.Phase == Standby || s.Phase == Rising) && !s.Ending && !s.Killed
	return pending && writable(f) && f.Now-m.ownSince < patience && f.Now-m.renewedAt >= renewEvery
}

func writable(f Facts) bool { return f.Pulse.Writable && f.Now-f.Pulse.At <= freshFor }

// silentFor reports whether the nodes have been silent for d, and the store has been read since that began.
func (m *Machine) silentFor(f Facts, d time.Duration) bool {
	return m.silentSince != 0 && f.Now-m.silentSince >= d && f.View.At >= m.silentSince
}

// interrupt finds what cannot wait for another action to end.
func (m *Machine) interrupt(f Facts) (Decision, bool) {
	s := f.Server
	hands := s.Phase == Primary && !s.Orders.Paused
	// A primary with nobody to replace it might as well take its time.
	awaited := hands && f.Peers
	var d Decision
	switch {
	case s.Phase == Down && f.Leaving && !f.Busy:
		d.Action = Exit
	case s.Phase == Down || s.Killed:
	case f.Now-m.quorumAt > m.After+isolationSlack:
		d = Decision{Kill, "it cannot reach a write quorum, so another host may have replaced it"}
	case s.Phase == Rising && f.Ticket != "" && f.View.Catalog.CheckTurn(pglog.Turn{Ticket: f.Ticket}) != nil:
		d = Decision{Kill, "its claim has been replaced"}
	case hands && f.Now-s.WellAt > m.HungAfter:
		d = Decision{Kill, "PostgreSQL hangs"}
	case m.risingSince != 0 && f.Now-m.risingSince > startAllowance*m.HungAfter<<m.slowStarts && f.Peers && !s.Orders.Paused && !f.View.Catalog.Failover.Paused:
		// It may only be slow, with no other host to do better, so the next start gets twice as long.
		m.slowStarts = min(m.slowStarts+1, maxSlowStarts)
		d = Decision{Kill, "it has not come to take commits"}
	case awaited && s.StoppedAt != 0 && f.Now-s.StoppedAt > m.HungAfter, awaited && s.FlushedAt != 0 && f.Now-s.FlushedAt > lingerFor:
		d = Decision{Kill, "its shutdown keeps the other hosts waiting"}
	case s.Phase != Primary && s.StoppedAt != 0 && f.Now-s.StoppedAt > m.stuckAfter():
		d = Decision{Kill, "it does not shut down"}
	case f.Leaving && !s.Ending && !hands:
		d = Decision{Stop, "it was told to"}
	}
	return d, d.Action != ""
}

func (m *Machine) lead(f Facts) Decision {
	switch orders := f.Server.Orders; {
	case f.Leaving:
		return Decision{HandOver, "it was told to stop"}
	case orders.Wanted != "" && orders.Wanted != m.Name && !orders.Paused:
		return Decision{HandOver, "the operator wants " + orders.Wanted}
	}
	return wait("")
}

// start decides for a host without a server.
func (m *Machine) start(f Facts) Decision {
	c := &f.View.Catalog
	switch kind := f.Directory.Kind; {
	case kind == Given && !writable(f):
		return wait("no write quorum answers")
	case kind == Given:
		return Decision{Lead, "it was given a primary's directory"}
	case kind == Empty && len(c.Runs) == 0 && m.Create:
		return Decision{Create, "the log is empty"}
	case len(c.Runs) == 0:
		return wait("the log is empty; a host with --create begins it")
	case kind == Empty:
		return Decision{Action: Build}
	case kind == Replica:
		return Decision{Action: Follow}
	case m.NoPromote || f.Directory.Timeline < c.Newest() || c.Failover.Claims > 0:
		return Decision{Demote, "it is no longer the primary"}
	case c.Held():
		return wait(held)
	case m.liveSince != 0 && f.Now-m.liveSince > ghostLife:
		return Decision{Demote, "another server writes its timeline"}
	}
	// A standby is promoted sooner than a crashed server recovers, and may be spared what stopped this one.
	var delay time.Duration
	if f.Peers && !c.Failover.Paused && !f.Reopening {
		delay = m.After - LeastAfter + firstRefusal
	}
	if m.silentFor(f, delay) {
		return Decision{Lead, "no other host has taken over"}
	}
	return wait("")
}

const held = "an operator has fenced the log; btrlog fence --lift or btrlog recover ends that"

// Astray reports whether a standby has replayed WAL that the log has left behind, as after a point-in-time recovery.
func (f Facts) Astray() bool {
	at, run := f.Server.Replayed, f.View.Run
	return at.Timeline != 0 && at.Timeline <= run.Timeline && !intake.LeadsTo(at, run)
}

// stuckAfter is how long a standby may hang, or fail to get WAL that the log has. No commit waits for it.
func (c Config) stuckAfter() time.Duration { return 2 * c.HungAfter }

// Stuck reports whether a standby has done so.
func (c Config) Stuck(f Facts) bool { return f.Now-f.Server.WellAt > c.stuckAfter() }

// reached reports whether a standby is known to have replayed the log's newest timeline up to a point.
func reached(f Facts, target pglog.Point) bool {
	s := f.Server
	return target.Pos != 0 && f.Now-s.ReplayedAt <= freshFor && s.Replayed.Pos >= target.Pos && s.Replayed.Timeline <= target.Timeline
}

func (m *Machine) follow(f Facts) Decision {
	c, stuck := &f.View.Catalog, m.Stuck(f)
	switch {
	case f.Astray():
		return Decision{Rebuild, "it has replayed WAL that the log has given up"}
	case stuck && f.View.At < f.Server.WellAt+m.stuckAfter():
		return Decision{Action: Look}
	case stuck && f.Server.Replayed.Pos < f.View.Floor:
		return Decision{Rebuild, "the WAL that it needs has expired"}
	case stuck && f.Server.Refused && (m.readableSince == 0 || f.Now-m.readableSince < firstRefusal):
		return wait("it is not given its WAL") // perhaps only for an outage
	case stuck && f.Server.Refused:
		return Decision{Rebuild, "the log does not have the WAL that it needs to open"}
	case stuck:
		return Decision{Stop, "it hangs, or does not replay the log"}
	case f.Ticket != "" && c.Failover.Ticket == f.Ticket:
		return succeed(f)
	case c.Held():
		return wait(held)
	case m.NoPromote || m.silentSince == 0:
		return wait("")
	case c.Failover.Paused:
		return wait("the primary is silent, and failover is paused")
	case f.View.Sink:
		return wait("the log's writer is silent, but is a sink; btrlog promote replaces its primary")
	case !m.isDue(f):
		return wait("")
	case c.Failover.Vacant && c.Failover.Wanted == m.Name && f.Now-f.Server.ReplayedAt <= freshFor:
		// No other host is to come first, and there is no primary to spare.
		return Decision{Claim, "the primary has handed over to it"}
	case !reached(f, pglog.Point{Timeline: f.View.Run.Timeline, Pos: f.View.Needed}):
		// So the standby that is furthest along claims first, and none fences long before it can commit.
		return wait("the primary is silent, and this standby has yet to replay all of its WAL")
	}
	return Decision{Claim, "the nodes do not hear the primary"}
}

// isDue reports whether the primary, and every host with a better right, has had its time.
func (m *Machine) isDue(f Facts) bool {
	grace := m.After - LeastAfter
	switch agreed := f.View.Catalog.Failover; {
	case agreed.Claims > 0:
		return m.silentFor(f, grace) && f.View.At-m.ticketSince >= firstRefusal<<min(agreed.Claims-1, maxDoublings)
	case agreed.Wanted == m.Name, agreed.Wanted == "" && agreed.Vacant:
		return m.silentFor(f, 0)
	case agreed.Wanted != "":
		return m.silentFor(f, grace+firstRefusal/2)
	}
	return m.silentFor(f, grace)
}

// IsNeeded reports whether a standby should end what holds up its replay, given when the primary was last heard.
// It leaves any other host with a better right its time. One that an operator has paused comes after all others.
func (c Config) IsNeeded(f Facts, heardAt time.Duration, paused bool) bool {
	agreed := f.View.Catalog.Failover
	var patience time.Duration
	switch {
	case !f.Pulse.Silent || !writable(f) || f.View.At <= heardAt, c.NoPromote, agreed.Paused, f.View.Catalog.Held(), f.View.Sink:
		return false
	case f.Ticket != "" && f.Ticket == agreed.Ticket, agreed.Wanted == c.Name:
	case agreed.Claims > 0 || agreed.Wanted != "":
		patience = c.HungAfter
	case paused:
		patience = c.After - LeastAfter + firstRefusal/2
	}
	return f.Now-heardAt >= patience
}

// succeed goes on with the host's own claim.
func succeed(f Facts) Decision {
	switch {
	case !writable(f):
		return wait("it has claimed the log, but no write quorum answers")
	case !f.Closed:
		return Decision{Action: Close}
	case !reached(f, pglog.Point{Timeline: f.View.Run.Timeline, Pos: f.Final}):
		return wait("")
	}
	return Decision{Promote, "it has replayed the whole log"}
}

// shouldLook keeps the View current. While the primary is heard, the nodes tell when the store has news.
func (m *Machine) shouldLook(f Facts) bool {
	age := f.Now - f.View.At
	switch {
	case f.View.At < f.NewsAt:
		return true
	case age < quickLook && f.View.At >= m.silentSince:
		return false
	case f.View.At < m.silentSince, f.Pulse.Changes > f.View.Changes:
		return true
	case m.silentSince != 0 && f.View.Catalog.Failover.Claims > 0:
		return age >= min((f.Now-m.silentSince)/8, slowLook/5)
	case m.silentSince != 0:
		return age >= min((f.Now-m.silentSince)/8, slowLook)
	case f.Server.Phase == Rising || f.View.Catalog.Fenced(), f.View.Needed != 0 && f.View.Run.Timeline < f.View.Catalog.Newest():
		return age >= slowLook/5
	case f.Server.Phase == Down || f.View.Needed == 0:
		return age >= slowLook
	}
	return age >= idleLook
}
