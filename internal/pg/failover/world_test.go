package failover

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/btrlog/pgbtrlog/internal/pg/pglog"
	"github.com/btrlog/pgbtrlog/internal/pg/pgwal"
)

// The simulation runs the real machine and the real rules of the catalog. The log is a list with a write
// token, and a server is a list too. It has none of the supervisor's comparisons of WAL, which in the
// product stand behind the catalog, so that any reliance on them shows here as a lost commit.

const (
	tick      = 50 * time.Millisecond
	nodes     = 3
	quorum    = 2
	walStart  = pgwal.Pos(pgwal.MinSegmentSize)
	walHeader = 8 // so that no fork is at the start of the segment
)

var (
	identity    = pglog.Identity{SystemID: 1, SegmentSize: pgwal.MinSegmentSize}
	errTimedOut = errors.New("timed out")
	errFenced   = errors.New("fenced")
)

// wal is a server's or the log's records, each a number that is used once, and the timeline that they end on.
type wal struct {
	records  []int
	timeline pgwal.Timeline
	file     []byte
}

func (w wal) end() pgwal.Pos { return walStart + walHeader + pgwal.Pos(len(w.records)) }

func (w wal) prefix(n int) wal {
	w.records = slices.Clone(w.records[:min(n, len(w.records))])
	return w
}

// continues need only compare one record, since each is only ever copied after those that it followed.
func (w wal) continues(other wal) bool {
	n := len(other.records)
	return n == 0 || len(w.records) >= n && w.records[n-1] == other.records[n-1]
}

type event struct {
	at time.Duration
	do func()
}

type world struct {
	t      *testing.T
	seed   uint64
	random *rand.Rand
	now    time.Duration
	events []event
	trace  []string
	hosts  []*simHost
	// flaky makes requests to the store slow, and loses some of them or their replies.
	flaky bool

	catalog pglog.Catalog
	log     wal
	logEnd  pglog.Point // differs from log's while a new timeline has not reached its fork
	token   uint64
	writer  *simServer // nil while the log is closed
	heardAt [nodes]time.Duration

	// What the operator has ordered, kept apart from the catalog.
	paused, held bool

	lastRecord, acked, claims, successions int
	ackedAt, unheardAt, openedAt           time.Duration
}

func newWorld(t *testing.T, seed uint64, hosts int) *world {
	w := &world{t: t, seed: seed, random: rand.New(rand.NewPCG(seed, 0)), now: time.Hour}
	for i := range hosts {
		h := &simHost{w: w, config: Config{Name: fmt.Sprint("db", i+1), After: DefaultAfter, HungAfter: DefaultHungAfter, Create: i == 0}, replayRate: 20}
		h.heal()
		w.hosts = append(w.hosts, h)
	}
	return w
}

func (w *world) note(format string, args ...any) {
	w.trace = append(w.trace, fmt.Sprintf("%8v ", w.now-time.Hour)+fmt.Sprintf(format, args...))
}

func (w *world) failf(format string, args ...any) {
	w.t.Helper()
	w.t.Fatalf("seed %d: %s\n%s", w.seed, fmt.Sprintf(format, args...), strings.Join(w.trace[max(len(w.trace)-60, 0):], "\n"))
}

func (w *world) chance(p float64) bool { return w.random.Float64() < p }

func (w *world) after(d time.Duration, do func()) { w.events = append(w.events, event{w.now + d, do}) }

func (w *world) delay() time.Duration {
	if w.flaky && w.chance(0.08) {
		return time.Duration(w.random.Int64N(int64(12 * time.Second)))
	}
	return time.Duration(w.random.Int64N(int64(tick)))
}

func (w *world) step() {
	w.now += tick
	due := w.events
	w.events = nil
	for _, e := range due {
		if e.at <= w.now {
			e.do()
		} else {
			w.events = append(w.events, e)
		}
	}
	for _, h := range w.hosts {
		h.step()
	}
	if w.silent([nodes]bool{true, true, true}) {
		w.unheardAt = w.now
	}
}

func (w *world) run(d time.Duration) {
	for end := w.now + d; w.now < end; {
		w.step()
	}
}

// within runs until done, and returns how long that took.
func (w *world) within(limit time.Duration, what string, done func() bool) time.Duration {
	w.t.Helper()
	start := w.now
	for !done() {
		if w.now-start > limit {
			w.failf("waited %v for %s", limit, what)
		}
		w.step()
	}
	return w.now - start
}

// silent reports whether a read quorum, of the nodes that are asked, does not hear a writer.
func (w *world) silent(asked [nodes]bool) bool {
	n := 0
	for i, at := range w.heardAt {
		if asked[i] && (w.writer == nil || w.now-at >= LeastAfter) {
			n++
		}
	}
	return n >= quorum
}

// takeToken opens the log for a writer, or closes it for nil.
func (w *world) takeToken(ifToken uint64, writer *simServer) error {
	if ifToken != w.token {
		return errFenced
	}
	w.openedAt = w.now
	w.token, w.writer, w.heardAt = w.token+1, writer, [nodes]time.Duration{w.now, w.now, w.now}
	return nil
}

// update is a conditional write.
func (w *world) update(change func(*pglog.Catalog) error) error {
	c := w.catalog
	if err := change(&c); err != nil {
		return err
	}
	w.catalog = c
	return nil
}

func (w *world) currentRun() pglog.Run {
	history, err := pgwal.ParseHistory(w.log.timeline, w.log.file)
	if err != nil {
		w.failf("%v", err)
	}
	return pglog.Run{Timeline: w.log.timeline, Start: walStart, End: w.log.end(), File: w.log.file, History: history}
}

// commit is a WAL sync that has reached a quorum.
func (w *world) commit(h *simHost) {
	if !h.disk.continues(w.log) {
		w.failf("%s commits on timeline %d without %d acknowledged records, or with others", h.config.Name, h.disk.timeline, len(w.log.records)-len(h.disk.records))
	}
	w.log.records = append(w.log.records, h.disk.records[len(w.log.records):]...)
	w.log.timeline, w.log.file = h.disk.timeline, h.disk.file
	w.logEnd = pglog.Point{Timeline: w.log.timeline, Pos: w.log.end()}
	w.acked, w.ackedAt = w.acked+1, w.now
}

func (w *world) primary() *simHost {
	for _, h := range w.hosts {
		if h.server != nil && h.server == w.writer && h.facts.Server.Phase == Primary && !h.facts.Server.Killed {
			return h
		}
	}
	return nil
}

// settled reports whether one host commits, and all others are standbys close behind it.
func (w *world) settled() bool {
	primary := w.primary()
	return primary != nil && w.now-w.ackedAt < time.Second && !slices.ContainsFunc(w.hosts, func(h *simHost) bool {
		return h != primary && (h.facts.Server.Phase != Standby || h.server.hung || h.expired || h.disk.timeline != w.log.timeline || len(h.disk.records) < len(w.log.records)-2)
	})
}

// The operator's commands.

func (w *world) pause(paused bool) {
	if len(w.catalog.Runs) > 0 {
		w.note("paused: %v", paused)
		w.paused, w.catalog.Failover.Paused, w.catalog.Failover.Wanted = paused, paused, ""
	}
}

func (w *world) switchover(to *simHost) {
	if c := &w.catalog; len(c.Runs) > 0 && !c.Fenced() && !c.Failover.Paused && !to.config.NoPromote {
		w.note("switchover to %s", to.config.Name)
		c.Failover.Wanted = to.config.Name
		for _, h := range w.hosts {
			if !w.flaky || w.chance(0.5) {
				h.facts.NewsAt = w.now + 1
			}
		}
	}
}

// fence may be cut short between its two steps.
func (w *world) fence(whole bool) {
	if c := &w.catalog; len(c.Runs) > 0 {
		w.note("an operator fences")
		c.Ended, w.held = max(c.Ended, c.Newest()), true
		c.VoidClaims()
		if whole {
			_ = w.takeToken(w.token, nil)
		}
	}
}

func (w *world) lift() {
	if c := &w.catalog; c.Fenced() {
		w.note("an operator lifts the fence")
		c.Ended, w.held = c.Newest()-1, false
		c.VoidClaims()
	}
}
