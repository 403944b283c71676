package main

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
)

// databaseRound is the life of three nodes and of three hosts of one database. The hosts are the cluster's clients.
// Their own clients run in this process, which reaches every host through any partition.
type databaseRound struct {
	faults
	servers testbed.Hosts
	// roaming finds the primary through a list of hosts. Each of pinned writes to one host whenever that lets it, and
	// waits for the answer however long it takes, so a deposed primary always has somebody to acknowledge to.
	roaming   *testbed.Load
	pinned    []*testbed.Load
	stopChurn func()
	tally
}

// tally counts. A failover is a change of the host that acknowledges, and a handover is one that was asked for.
type tally struct {
	episodes, failovers, handovers, commits int
	// pauses are the longest without a commit in each failover that had no other fault to wait for.
	pauses []time.Duration
}

func (t tally) plus(u tally) tally {
	return tally{t.episodes + u.episodes, t.failovers + u.failovers, t.handovers + u.handovers, t.commits + u.commits, slices.Concat(t.pauses, u.pauses)}
}

func (t tally) String() string {
	text := fmt.Sprintf("%d episodes, %d failovers, %d handovers, %d acknowledged commits", t.episodes, t.failovers, t.handovers, t.commits)
	if p := slices.Sorted(slices.Values(t.pauses)); len(p) > 0 {
		text += fmt.Sprintf("; in the %d failovers with nothing else amiss, commits paused for %v in the median and %v at worst", len(p), p[len(p)/2], p[len(p)-1])
	}
	return text
}

func soakDatabases() bool {
	var sum tally
	for i := 0; i < *rounds || sum.failovers < *atLeast; i++ {
		var t tally
		seed := *seed + uint64(i)
		enough := math.MaxInt
		if i >= *rounds {
			enough = *atLeast - sum.failovers
		}
		if !testbed.Main(func(tb testbed.TB) { t = newDatabaseRound(tb, seed).run(*duration, enough) }) {
			fmt.Printf("FAILED: the same faults come again with -failover -seed %d -rounds 1\n", seed)
			return false
		}
		sum = sum.plus(t)
	}
	fmt.Println("ok:", sum)
	return true
}

const schema = `create extension amcheck;
	create table untouched (word text primary key);
	insert into untouched values ('` + untouchedWord + `')`

func newDatabaseRound(t testbed.TB, seed uint64) *databaseRound {
	r := &databaseRound{faults: faults{rand: rand.New(rand.NewPCG(seed, 0))}}
	r.cluster = newCluster(t, 3, []string{"db1", "db2", "db3"}, func() []string {
		return []string{"--preallocate", "32MiB", "--workers", "1", "--flush-age", pick(r.rand, "2s", "30s"), "--driver", pick(r.rand, "", "portable")}
	})
	r.startNodes()

	hints := "wal_log_hints = " + pick(r.rand, "on", "off")
	first := testbed.StartPostgres(t, testbed.PostgresOptions{Settings: []string{hints, "checkpoint_timeout = 30s", "max_wal_size = 8MB", "min_wal_size = 2MB"}})
	first.Exec(schema)
	first.Exec("vacuum freeze untouched")
	// Without the templates, a host is built in a third of the time.
	first.Exec("update pg_database set datistemplate = false")
	first.Exec("drop database template0")
	first.Exec("drop database template1")
	first.Stop()
	first.Configure("listen_addresses = '*'")
	first.WriteFile("pg_hba.conf", "local all,replication all trust\nhost all,replication all samenet trust\n")
	r.servers = testbed.NewHosts(first)
	for i, s := range r.servers {
		s.IP, s.Confine = r.clients[i].ip, r.clients[i].enter
	}
	flags := []string{"--local-sync", pick(r.rand, "on", "off"), "--hung-after", "6s"}
	if seed%3 == 0 {
		flags = append(flags, "--replication", "user=postgres")
	}
	fmt.Printf("seed %d: PostgreSQL %d, %s, %s\n", seed, first.Major, hints, strings.Join(flags, " "))
	r.servers.StartFailover(r.store.url, logName, flags...)
	r.revive()

	r.roaming = testbed.LoadOptions{Clients: 2, Pause: 100 * time.Millisecond, Retry: 500 * time.Millisecond, Timeout: 2 * time.Second}.Start(t, r.servers.ConnInfo())
	for _, s := range r.servers {
		r.pinned = append(r.pinned, testbed.LoadOptions{Pause: 20 * time.Millisecond, Retry: 500 * time.Millisecond, Chained: true}.Start(t, s.ConnInfo()))
	}
	r.startChurn(rand.New(rand.NewPCG(seed, 1)))
	r.awaitCommits("the start")
	return r
}

// startChurn keeps making and dropping files, so that a deposed primary has some that its successor never saw.
func (r *databaseRound) startChurn(random *rand.Rand) {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	r.stopChurn = func() { cancel(); <-done }
	r.t.Cleanup(r.stopChurn)
	conninfo := r.servers.ConnInfo() + " target_session_attrs=read-write connect_timeout=2"
	const fill = "insert into TABLE select n, md5(random()::text) from generate_series(1, 300) n on conflict (n) do update set word = excluded.word"
	go func() {
		defer close(done)
		for ; ctx.Err() == nil; time.Sleep(500 * time.Millisecond) {
			conn, err := pgx.Connect(ctx, conninfo)
			if err != nil {
				continue
			}
			for ; !conn.IsClosed() && ctx.Err() == nil; time.Sleep(200 * time.Millisecond) {
				sql := pick(random, "drop table if exists TABLE; create table TABLE (n int primary key, word text unique); "+fill,
					fill, fill, "truncate TABLE; "+fill, "delete from TABLE where n > 20", "vacuum TABLE", "vacuum full TABLE", "checkpoint")
				statement, cancel := context.WithTimeout(ctx, 5*time.Second)
				// Whatever comes of it, the hosts must agree.
				_, _ = conn.Exec(statement, strings.ReplaceAll(sql, "TABLE", pick(random, "churn1", "churn2")))
				cancel()
			}
			conn.Close(ctx)
		}
	}()
}

// revive starts whatever has been killed.
func (r *databaseRound) revive() {
	r.startNodes()
	r.servers.Revive()
	for i, s := range r.servers {
		r.clients[i].Process = s.Process
	}
}

// latest returns the pinned clients' last acknowledgement.
func (r *databaseRound) latest() (last testbed.Ack) {
	for _, l := range r.pinned {
		if acks := l.Acks(); len(acks) > 0 && acks[len(acks)-1].At.After(last.At) {
			last = acks[len(acks)-1]
		}
	}
	return last
}

// chain returns all of the pinned clients' acknowledgements, oldest first.
func (r *databaseRound) chain() (acks []testbed.Ack) {
	for _, l := range r.pinned {
		acks = append(acks, l.Acks()...)
	}
	slices.SortFunc(acks, func(a, b testbed.Ack) int { return a.At.Compare(b.At) })
	return acks
}

// awaitCommits waits until both kinds of client have made a new commit.
func (r *databaseRound) awaitCommits(after string) {
	start, before := time.Now(), r.roaming.Acked()
	testbed.Eventually(r.t, "commits after "+after, func() bool {
		for _, h := range r.hosts() {
			if h.Exited() {
				r.t.Fatalf("after %s, %s ended by itself with code %d", after, h.name, h.Wait().Code)
			}
		}
		return r.latest().Sent.After(start) && r.roaming.Acked() > before
	})
}

// episode strikes the primary or the network, in half of the cases amid other faults, and heals everything.
func (r *databaseRound) episode(healthy bool) {
	from, old := time.Now(), r.latest().Server
	primary := slices.IndexFunc(r.servers, func(s *testbed.Host) bool { return s.Addr() == old })
	others := pick(r.rand, 0, 0, 0, 0, 0, 0, 1, 2, 4, 4, 1+r.rand.IntN(7))
	hold, linger := upTo(r.rand, 8*time.Second), pick(r.rand, 0, 0, upTo(r.rand, 3*time.Second))
	b := r.blow(primary, healthy)
	also, heal := combine(others, r.networkFault, r.nodeFault, r.storeFault)
	what := strings.TrimSuffix(b.what+"; "+also, "; ")
	fmt.Printf("  %s %s\n", from.Format(time.TimeOnly), what)

	replaced := func() bool { last := r.latest(); return last.Server != old && last.Sent.After(from) }
	alone := b.deposes && healthy && others == 0
	if alone {
		testbed.Eventually(r.t, "another host's commit during: "+what, replaced)
	}
	for end := time.Now().Add(hold); time.Now().Before(end) && !replaced(); {
		time.Sleep(50 * time.Millisecond)
	}
	time.Sleep(linger)
	held := time.Since(from)
	heal()
	b.heal()
	r.revive()
	r.awaitCommits(what)

	r.episodes++
	moves := changesOfHost(r.chain()) - r.failovers - r.handovers
	if b.asked {
		r.handovers += moves
	} else {
		r.failovers += moves
	}
	pause := r.roaming.LongestGap(from).Round(100 * time.Millisecond)
	if alone && !b.asked {
		r.pauses = append(r.pauses, pause)
	}
	fmt.Printf("           held %.1fs, longest pause %v, changes of primary %d\n", held.Seconds(), pause, moves)
}

func changesOfHost(chain []testbed.Ack) (n int) {
	chain = slices.SortedFunc(slices.Values(chain), func(a, b testbed.Ack) int { return int(a.Link - b.Link) })
	return len(slices.CompactFunc(chain, func(a, b testbed.Ack) bool { return a.Server == b.Server })) - 1
}

// run ends early once there have been enough failovers.
func (r *databaseRound) run(duration time.Duration, enough int) tally {
	for end := now() + duration; now() < end && r.failovers < enough; {
		// The others begin while hosts are still rejoining.
		healthy := r.rand.IntN(4) > 0
		if healthy {
			r.servers.WaitHealthy()
			r.awaitCommits("all had rejoined")
		}
		r.episode(healthy)
	}
	for _, finding := range r.verdict() {
		r.t.Errorf("%v", finding)
	}
	fmt.Printf("  %v\n", r.tally)
	return r.tally
}

const untouchedWord = "only the control changes this"

// control does what the manual forbids, so that every check must fail. It puts back older copies of all disks and of
// the store, and changes a row in a standby's file.
func (r *databaseRound) control() {
	var dirs []string
	for _, s := range r.servers {
		dirs = append(dirs, s.Dir)
	}
	file := testbed.Query[string](r.servers[0].Postgres, "select pg_relation_filepath('untouched')")
	r.killAll()
	putBack := r.snapshot(dirs...)
	r.revive()
	r.awaitCommits("the copy")
	r.roaming.WaitMore(20)
	r.killAll()
	putBack()

	path := filepath.Join(dirs[2], file)
	page, err := os.ReadFile(path)
	testbed.Must(r.t, err)
	testbed.Must(r.t, os.WriteFile(path, []byte(strings.Replace(string(page), untouchedWord, strings.ToUpper(untouchedWord), 1)), 0o600))
	r.revive()
	r.awaitCommits("the roll-back")

	findings := r.verdict()
	for _, check := range []error{errLost, errDiverged, errRowsDiffer, errDamaged} {
		i := slices.IndexFunc(findings, func(f error) bool { return errors.Is(f, check) })
		if i < 0 {
			r.t.Fatalf("the checks did not notice that %v, only %v", check, findings)
		}
		fmt.Println("ok: the check noticed deliberate harm:", findings[i])
	}
}

func (r *databaseRound) killAll() {
	for _, s := range r.servers {
		s.Kill()
	}
	kill(r.nodes)
}
