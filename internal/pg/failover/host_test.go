package failover

import (
	"fmt"
	"slices"
	"time"

	"github.com/btrlog/pgbtrlog/internal/pg/intake"
	"github.com/btrlog/pgbtrlog/internal/pg/pglog"
	"github.com/btrlog/pgbtrlog/internal/pg/pgwal"
)

// simHost stands for package host, the supervisor and PostgreSQL.
type simHost struct {
	w      *world
	config Config
	// toNode, fromNode and toStore are its links.
	toNode, fromNode [nodes]bool
	toStore          bool
	frozen           bool
	replayRate       int // records in a tick
	promotionTakes   time.Duration

	disk wal
	kind Kind
	// expired means that the log no longer has the WAL with which the disk would open as a standby.
	expired bool

	process int // counts its starts and ends, so it is odd while it runs
	machine Machine
	facts   Facts
	server  *simServer
	tickets int
	pulseAt time.Duration // the next
	// reachedAt is when it last reached a write quorum, and aloneFor how long it has since run without being able to commit.
	reachedAt, aloneFor time.Duration
}

type simServer struct {
	hung                     bool
	heardAt, watchAt, readAt time.Duration
}

func (h *simHost) heal() {
	h.toNode, h.fromNode, h.toStore, h.frozen = [nodes]bool{true, true, true}, [nodes]bool{true, true, true}, true, false
}

func (h *simHost) isolate() { h.toNode, h.fromNode, h.toStore = [nodes]bool{}, [nodes]bool{}, false }

func (h *simHost) running() bool { return h.process%2 == 1 }

func (h *simHost) start() {
	if !h.running() {
		h.w.note("%s starts", h.config.Name)
		h.process, h.machine, h.facts = h.process+1, Machine{Config: h.config}, Facts{Peers: len(h.w.hosts) > 1}
	}
}

func (h *simHost) crash() {
	if h.running() {
		h.w.note("%s is gone", h.config.Name)
		h.process, h.server, h.facts, h.frozen = h.process+1, nil, Facts{}, false
	}
}

func (h *simHost) wipe() {
	h.crash()
	h.disk, h.kind = wal{}, Unknown
}

func (h *simHost) answering() (asked [nodes]bool, n int) {
	for i := range asked {
		asked[i] = h.toNode[i] && h.fromNode[i]
		if asked[i] {
			n++
		}
	}
	return asked, n
}

func (h *simHost) reaches() bool {
	_, n := h.answering()
	return n >= quorum
}

// later runs do in this process, unless that has ended. It waits while the host is frozen.
func (h *simHost) later(d time.Duration, do func()) {
	process := h.process
	h.w.after(d, func() {
		if h.process == process && h.frozen {
			h.later(0, do)
		} else if h.process == process {
			do()
		}
	})
}

// request changes or reads the world, perhaps long after it was sent, when its sender has given up or died.
func (h *simHost) request(needsNodes bool, apply func() error, then func(error)) {
	const timeout = 10 * time.Second
	w, result := h.w, errTimedOut
	arrives := w.delay()
	returns := arrives + w.delay() + tick
	if !h.toStore || needsNodes && !h.reaches() || w.flaky && w.chance(0.02) {
		h.later(timeout, func() { then(errTimedOut) })
		return
	}
	w.after(arrives, func() { result = apply() })
	if returns > timeout || w.flaky && w.chance(0.03) {
		h.later(timeout, func() { then(errTimedOut) })
		return
	}
	h.later(returns, func() { then(result) })
}

// read gets the token and then the catalog, as intake.ReadStore does.
func (h *simHost) read(then func(token uint64, c pglog.Catalog, err error)) {
	var token uint64
	var c pglog.Catalog
	h.request(false, func() error { token = h.w.token; return nil }, func(err error) {
		if err != nil {
			then(0, c, err)
			return
		}
		h.request(false, func() error { c = h.w.catalog; return nil }, func(err error) { then(token, c, err) })
	})
}

func (h *simHost) step() {
	w, f := h.w, &h.facts
	if !h.running() || h.frozen {
		return
	}
	f.Now = w.now
	if asked, n := h.answering(); f.Server.Phase != Primary && w.now >= h.pulseAt {
		h.pulseAt = w.now + tick + w.delay()%time.Second
		f.Pulse = Pulse{At: w.now, Silent: w.silent(asked), Writable: n >= quorum, Changes: w.token}
	}
	if h.reaches() {
		h.reachedAt = w.now
	}
	if h.server != nil {
		h.serve()
	}
	d := h.machine.Step(*f)
	if d.Action != Wait && d.Action != Look {
		w.note("%s will %s: %s", h.config.Name, d.Action, d.Why)
	}
	h.act(d.Action)
}

// serve is one tick of the server and its supervisor.
func (h *simHost) serve() {
	w, s, facts := h.w, h.server, &h.facts.Server
	if !s.hung && !facts.Refused || facts.Phase == Rising {
		facts.WellAt = w.now
	}
	if w.writer == s {
		for i, open := range h.toNode {
			if open {
				w.heardAt[i] = w.now
			}
		}
		if h.reaches() {
			s.heardAt = w.now
		}
	}
	switch {
	case facts.Killed:
	case facts.Phase == Standby && !s.hung && h.expired:
		facts.Refused = true
	case facts.Phase == Standby && !s.hung:
		if h.reaches() {
			if !w.log.continues(h.disk) {
				w.failf("the standby %s has records that the log lacks", h.config.Name)
			}
			h.disk.records = append(h.disk.records, w.log.records[len(h.disk.records):min(len(h.disk.records)+h.replayRate, len(w.log.records))]...)
			if h.disk.timeline != w.log.timeline {
				h.disk.timeline, h.disk.file = w.currentRun().History.TimelineAt(w.log.timeline, h.disk.end()-1), w.log.file
			}
			if h.disk.timeline != w.log.timeline {
				h.disk.file = pgwal.AncestorFile(h.disk.timeline, w.log.file)
			}
		}
		facts.Replayed, facts.ReplayedAt = pglog.Point{Timeline: h.disk.timeline, Pos: h.disk.end()}, w.now
	case facts.Phase == Primary:
		h.lead()
	}
}

func (h *simHost) lead() {
	w, s, facts := h.w, h.server, &h.facts.Server
	facts.Quorum = w.now-s.heardAt < 3*time.Second
	h.aloneFor += tick
	if s.heardAt == w.now {
		h.aloneFor = 0
	} else if h.aloneFor > h.config.After+6*time.Second {
		w.failf("%s still serves, %v after it could last commit", h.config.Name, h.aloneFor)
	}
	if w.writer != s && h.reaches() && h.toStore {
		h.endServer(s)
		return
	}
	if !s.hung && facts.StoppedAt == 0 && w.chance(0.2) {
		if len(h.disk.records) <= len(w.log.records) {
			w.lastRecord++
			h.disk.records = append(h.disk.records, w.lastRecord)
		}
		if w.writer == s && h.reaches() {
			w.commit(h)
		}
	}
	if w.now >= s.watchAt || h.facts.NewsAt > s.readAt {
		s.watchAt, s.readAt = w.now+intake.WatchInterval, w.now
		h.read(func(_ uint64, c pglog.Catalog, err error) {
			switch {
			case err != nil || h.server != s:
			case intake.IsOver(c, h.disk.timeline):
				h.endServer(s)
			default:
				facts.Orders = c.Failover
			}
		})
	}
}

// endServer closes the log if it can, and otherwise just falls silent.
func (h *simHost) endServer(s *simServer) {
	if h.server != s {
		return
	}
	if h.w.writer == s && h.toStore {
		h.w.writer = nil
	}
	f := &h.facts
	h.server, f.Server, f.Directory, f.Ticket, f.Closed = nil, Server{}, Directory{}, "", false
}

// takeLog is the supervisor's, for a server whose WAL is next. That is on the disk only once the log has it.
func (h *simHost) takeLog(s *simServer, next wal, ticket string) {
	w, turn := h.w, pglog.Turn{Host: h.config.Name, Ticket: ticket}
	// then goes on if the server still runs, and starts over after a failure.
	then := func(do func()) func(error) {
		return func(err error) {
			switch {
			case h.server != s || h.facts.Server.Killed || s.hung:
			case err != nil:
				if w.writer == s {
					w.writer = nil
				}
				h.later(time.Second, func() { h.takeLog(s, next, ticket) })
			default:
				do()
			}
		}
	}
	var token uint64
	publish := then(func() {
		h.disk, h.kind = next, Former
		w.commit(h)
		w.successions++
		w.note("%s is the primary on timeline %d", h.config.Name, next.timeline)
		s.heardAt, s.watchAt, h.aloneFor = w.now, w.now+intake.WatchInterval, 0
		h.facts.Server.Serving = true
		h.facts.Server.Phase, h.facts.Server.Quorum, h.facts.Server.Orders = Primary, true, w.catalog.Failover
	})
	mine := func() error {
		if w.writer != s || w.token != token {
			return errFenced
		}
		return nil
	}
	// A new timeline's first records are a copy of its parent's, and show to nobody.
	appendCopy := then(func() {
		h.request(true, func() error {
			if mine() == nil && w.logEnd.Timeline < next.timeline && len(w.log.records) > 0 {
				w.logEnd = pglog.Point{Timeline: next.timeline, Pos: walStart + 1}
			}
			return nil
		}, func(err error) {
			if err == nil {
				err = mine()
			}
			publish(err)
		})
	})
	begin := then(func() {
		claim := pglog.Claim{Identity: identity, Token: token, End: w.logEnd, Next: w.logEnd, File: next.file, Server: turn.Host, NeedsFence: true, Turn: turn}
		if w.logEnd.Timeline != next.timeline {
			claim.Next = pglog.Point{Timeline: next.timeline, Pos: walStart}
		}
		h.request(false, func() error {
			err := w.update(func(c *pglog.Catalog) error { return c.Begin(claim) })
			if err == nil && w.held {
				w.failf("%s has begun timeline %d in spite of an operator's fence", turn.Host, next.timeline)
			}
			return err
		}, appendCopy)
	})
	h.read(func(seen uint64, c pglog.Catalog, err error) {
		then(func() {
			self := intake.Server{Identity: identity, End: pglog.Point{Timeline: next.timeline}, File: next.file}
			if c.CheckTurn(turn) != nil || self.Check(c, intake.Permits{}) != nil {
				h.endServer(s)
				return
			}
			token = seen + 1
			h.request(true, func() error { return w.takeToken(seen, s) }, begin)
		})(err)
	})
}

func (h *simHost) act(action Action) {
	w, f, s := h.w, &h.facts, h.server
	done := func() { f.Busy = false }
	switch action {
	case Wait:
		return
	case Exit:
		h.crash()
		return
	case Kill:
		f.Server.Killed = true
		h.later(time.Second, func() { h.endServer(s) })
		return
	case Stop:
		h.stop(s)
		return
	case Renew:
		ticket := f.Ticket
		h.request(false, func() error { w.catalog.RenewTurn(ticket); return nil }, func(error) {})
		return
	}
	f.Busy = true
	switch action {
	case Inspect:
		f.Directory, f.View.At = Directory{Kind: max(h.kind, Empty), Timeline: h.disk.timeline}, 0
		done()
	case Look:
		h.look(done)
	case Rebuild:
		if !h.expired {
			w.failf("%s is rebuilt without a reason", h.config.Name)
		}
		h.kind = Empty
		h.stop(s)
		done()
	case Create:
		h.disk, h.kind, f.Directory = wal{timeline: 1}, Given, Directory{}
		done()
	case Build, Demote:
		h.request(true, func() error { return nil }, func(err error) {
			defer done()
			switch {
			case err != nil || w.log.timeline == 0:
				return
			case action == Build:
				h.disk, h.expired = wal{timeline: 1}, false
			default:
				// The log's part of its timeline ends where the next begins.
				end, left := w.currentRun().History.End(h.disk.timeline)
				if !left {
					end = w.log.end()
				}
				h.disk = h.disk.prefix(int(end - walStart - walHeader))
			}
			h.kind, f.Directory = Replica, Directory{}
		})
	case Follow, Lead:
		h.server, f.Server, f.View.At = new(simServer), Server{Phase: Standby, WellAt: w.now}, 0
		if action == Lead {
			f.Server.Phase = Rising
			h.takeLog(h.server, h.disk, "")
		}
		done()
	case Claim:
		h.claim(done)
	case Close:
		h.close(f.Ticket, done)
	case Promote:
		h.promote(s)
		done()
	case HandOver:
		f.Server.Ending = true
		timeline := h.disk.timeline
		h.request(false, func() error {
			if c := &w.catalog; c.Newest() == timeline && !c.Fenced() {
				c.Failover.Vacant = true
			}
			return nil
		}, func(error) { h.stop(s); done() })
	default:
		w.failf("%s was told to %s", h.config.Name, action)
	}
}

func (h *simHost) stop(s *simServer) {
	if h.server != s {
		return
	}
	h.facts.Server.Ending, h.facts.Server.StoppedAt = true, h.w.now
	if !s.hung {
		h.later(4*tick, func() { h.endServer(s) })
	}
}

func (h *simHost) look(done func()) {
	w, f := h.w, &h.facts
	view := View{At: w.now, Changes: f.Pulse.Changes}
	h.read(func(_ uint64, c pglog.Catalog, err error) {
		defer done()
		if err != nil {
			return
		}
		view.Catalog = c
		if f.Server.Phase == Standby && h.reaches() {
			view.Run, view.Needed = w.currentRun(), w.log.end()
		}
		f.View = view
	})
}

func (h *simHost) claim(done func()) {
	w, f := h.w, &h.facts
	switch {
	case h.config.NoPromote:
		w.failf("%s claims in spite of NoPromote", h.config.Name)
	case w.now-w.unheardAt > freshFor+tick:
		w.failf("%s claims, though a quorum has heard the primary for %v", h.config.Name, w.now-w.unheardAt)
	case f.View.Catalog.Token == w.token && w.unheardAt < w.openedAt:
		w.failf("%s claims against a primary that has never been silent", h.config.Name)
	case w.now-h.reachedAt > freshFor:
		w.failf("%s claims, though it could not commit", h.config.Name)
	}
	h.tickets++
	turn, seen := pglog.Turn{Host: h.config.Name, Ticket: fmt.Sprint(h.config.Name, "/", h.tickets)}, f.View.Catalog
	f.Ticket, f.Closed = turn.Ticket, false
	var claimed pglog.Catalog
	h.request(false, func() error {
		err := w.update(func(c *pglog.Catalog) error { return c.ClaimTurn(turn, seen) })
		if err == nil && (w.paused || w.held) {
			w.failf("%s has claimed in spite of the operator", h.config.Name)
		} else if err == nil {
			claimed, w.claims = w.catalog, w.claims+1
		}
		return err
	}, func(err error) {
		if err == nil {
			f.View.Catalog = claimed
		} else {
			f.View.At = 0
		}
		done()
	})
}

func (h *simHost) close(ticket string, done func()) {
	w, f := h.w, &h.facts
	h.read(func(token uint64, c pglog.Catalog, err error) {
		if err != nil || c.CheckTurn(pglog.Turn{Ticket: ticket}) != nil {
			f.View.At = 0
			done()
			return
		}
		var run pglog.Run
		h.request(true, func() error { run = w.currentRun(); return w.takeToken(token, nil) }, func(err error) {
			if err == nil {
				f.Closed, f.Final, f.View.Run = f.Ticket == ticket, run.End, run
			}
			done()
		})
	})
}

func (h *simHost) promote(s *simServer) {
	w, f := h.w, &h.facts
	f.Server.Phase = Rising
	if s.hung {
		return
	}
	c := f.View.Catalog
	w.lastRecord++
	next := wal{
		records: append(slices.Clone(h.disk.records), w.lastRecord), timeline: max(c.Ended, c.Primary().Timeline, h.disk.timeline) + 1,
		file: fmt.Appendf(slices.Clone(h.disk.file), "%d\t%v\tpromoted\n", h.disk.timeline, h.disk.end()),
	}
	ticket := f.Ticket
	h.later(4*tick+h.promotionTakes+w.delay(), func() { h.takeLog(s, next, ticket) })
}
