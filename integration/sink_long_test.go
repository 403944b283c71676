//go:build long

package integration

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
	"github.com/btrlog/pgbtrlog/internal/pg/followernote"
	"github.com/btrlog/pgbtrlog/internal/pg/sinknote"
	"github.com/btrlog/pgbtrlog/internal/pg/syncrep"
)

func TestLongSinkCarriesEveryShapeOfWAL(t *testing.T) {
	t.Parallel()
	for _, segmentMB := range []int{1, 32} {
		t.Run(fmt.Sprint(segmentMB, "MB"), func(t *testing.T) {
			r := newSinkRig(t, testbed.ClusterOptions{}, testbed.PostgresOptions{SegmentMB: segmentMB, Settings: []string{"wal_keep_size = 1GB", "wal_buffers = 64kB"}})
			p := r.primary
			p.Exec("select pg_logical_emit_message(true, 'long', repeat('x', 2500000))")
			p.Exec("select pg_switch_wal()")
			r.awaitCaughtUp(p)
			r.sink.Kill() // the log now ends in zeros, on a segment boundary
			r.sink = r.startSink(p.ConnInfo())
			r.mark(p, "switched")

			r.crashInsideRecord(p, segmentMB<<20+100_000)
			p.Start()
			r.mark(p, "crashed")

			r.matchesPgWAL(p)
			r.command("verify").MustRun(t)
			p.Destroy()
			restored := r.restore()
			r.wantMarks(restored, "switched crashed")
			restored.WaitOutput("skipped missing contrecord")
		})
	}
}

func TestLongSpareSinkTakesOver(t *testing.T) {
	t.Parallel()
	r := quickSinkRig(t)
	load := testbed.StartLoad(t, r.primary.ConnInfo(), 2)
	for _, fault := range []struct {
		name string
		do   func(*testbed.Process)
	}{{"killed", (*testbed.Process).Kill}, {"frozen", (*testbed.Process).Pause}} {
		token, first := r.token(), r.sink
		r.sink = r.startSink(r.primary.ConnInfo())
		r.sink.WaitOutput("standing by")
		load.WaitMore(50)
		if r.token() != token {
			t.Fatal("the spare took the log from a working sink")
		}
		fault.do(first)
		load.WaitMore(10)
		if fault.name == "frozen" {
			token = r.token()
			first.Resume()
			first.WaitOutput("standing by")
			load.WaitMore(50)
			if r.token() != token {
				t.Fatal("the thawed sink took the log back")
			}
		}
	}
	r.primary.Destroy()
	load.Stop()
	load.Verify(r.restore())
}

func TestLongSinkHonoursEachSynchronousCommitLevel(t *testing.T) {
	t.Parallel()
	r := quickSinkRig(t, "--quorum-timeout=5m")
	at := func(level string) {
		r.primary.Configure("synchronous_commit = " + level)
		r.primary.WaitFor("select current_setting('synchronous_commit') = $1", level)
	}
	for _, level := range []string{"remote_write", "on", "remote_apply"} {
		at(level)
		r.cluster.Nodes[0].Pause()
		r.cluster.Nodes[1].Pause()
		commit := r.hangingMark(r.primary, level)
		// A status sent after the sink got the WAL must still leave the commit waiting.
		r.primary.WaitFor("select sent_lsn = pg_current_wal_flush_lsn() from pg_stat_replication where application_name = 'btrlog'")
		sent := testbed.Query[time.Time](r.primary, "select clock_timestamp()")
		r.primary.WaitFor("select reply_time > $1 from pg_stat_replication where application_name = 'btrlog'", sent)
		r.stillHangs(commit)
		r.cluster.Nodes[0].Resume()
		r.cluster.Nodes[1].Resume()
		testbed.Must(t, <-commit)
	}
	r.sink.Pause()
	for _, level := range []string{"local", "off"} {
		at(level)
		r.mark(r.primary, level)
	}
	r.sink.Resume()
	r.sink.WaitOutput("synchronous_commit is off")
	at("on")
	r.mark(r.primary, "last")
	r.primary.Destroy()
	r.wantMarks(r.restore(), "remote_write on remote_apply local off last")
}

// crashInsideRecord kills p when the log holds the start of a record whose end never reached p's disk.
func (r *sinkRig) crashInsideRecord(p *testbed.Postgres, size int) {
	r.t.Helper()
	r.tearRecord(p, size)
	r.awaitCaughtUp(p)
	p.Kill()
}

func TestLongSinkLeavesSoThatThePrimaryCanShutDown(t *testing.T) {
	t.Parallel()
	r := quickSinkRig(t, "--quorum-timeout=1s", "--primary-timeout=1s")
	r.cluster.Nodes[0].Kill()
	r.cluster.Nodes[1].Kill()
	commit := r.hangingMark(r.primary, "first")
	r.primary.WaitFor(sinkIsGone)
	r.sink.WaitOutput("no quorum")
	r.stillHangs(commit)
	r.cluster.Start()
	testbed.Must(t, <-commit)

	// Now the shutdown begins while the sink is still connected.
	r.cluster.Kill()
	r.primary.Stop()
	r.cluster.Start()
	r.primary.Start()
	r.mark(r.primary, "second")

	r.primary.Pause()
	r.sink.WaitOutput("the primary has not answered")
	r.primary.Resume()
	r.mark(r.primary, "third")
}

func TestLongSinksThatStartTogetherSettle(t *testing.T) {
	t.Parallel()
	r := &sinkRig{t: t, cluster: testbed.StartCluster(t, testbed.ClusterOptions{}), primary: testbed.StartPostgres(t, testbed.PostgresOptions{})}
	sinks := []*testbed.Process{r.startSink(r.primary.ConnInfo()), r.startSink(r.primary.ConnInfo()), r.startSink(r.primary.ConnInfo())}
	r.protect()
	load := testbed.StartLoad(t, r.primary.ConnInfo(), 2)
	for range 3 {
		load.WaitMore(50)
		r.primary.Stop()
		r.primary.Start()
	}
	load.WaitMore(50)
	for _, sink := range sinks {
		if sink.Exited() {
			t.Fatal("a sink gave up")
		}
	}
	r.primary.Destroy()
	load.Stop()
	load.Verify(r.restore())
}

func TestLongSinkStopsReadingWhenTheLogIsSlow(t *testing.T) {
	t.Parallel()
	// Not over TCP: once Linux has dropped data for want of room, it may discard the peer's acknowledgements too, until the
	// sink reads again. The sink's reports then stay unsent, and it does not learn that the walsender has given up.
	// That costs a reconnection, and --quorum-timeout bounds it, but this test allows neither.
	sockets := testbed.Dir(t)
	r := &sinkRig{t: t, cluster: testbed.StartCluster(t, testbed.ClusterOptions{})}
	r.primary = testbed.StartPostgres(t, testbed.PostgresOptions{
		SegmentMB: 16, Settings: []string{"autovacuum = off", testbed.Setting("unix_socket_directories", sockets)},
	})
	r.sink = r.startSink(r.primary.ConnInfo()+" wal_sender_timeout=5min host="+sockets, "--quorum-timeout=5m")
	r.protect()
	for _, n := range r.cluster.Nodes {
		n.Pause()
	}
	r.primary.Exec("set synchronous_commit = local; select pg_logical_emit_message(true, 'bulk', repeat('z', 1 << 20)) from generate_series(1, 96)")
	const sink = " from pg_stat_replication where application_name = 'btrlog'"
	for range 2 {
		r.primary.WaitFor("select reply_time > $1"+sink, testbed.Query[time.Time](r.primary, "select clock_timestamp()"))
	}
	// Beyond the sink's window, the kernel's socket buffers hold some too.
	if taken := testbed.Query[int](r.primary, "select (sent_lsn - flush_lsn)::bigint"+sink); taken > 64<<20 {
		t.Fatalf("the sink has taken %d bytes that it cannot store", taken)
	}
	for _, n := range r.cluster.Nodes {
		n.Resume()
	}
	r.mark(r.primary, "after")
	if strings.Count(r.sink.Output(), "msg=streaming") > 1 {
		t.Fatal("the sink reconnected")
	}
}

func TestLongSinkLogsInAsLibpqDoes(t *testing.T) {
	t.Parallel()
	r := &sinkRig{t: t, cluster: testbed.StartCluster(t, testbed.ClusterOptions{})}
	p := testbed.NewPostgres(t, testbed.PostgresOptions{Settings: []string{"ssl = on", "wal_keep_size = 1GB"}})
	r.primary = p
	certificate, key := sinkCertificate(t)
	p.WriteFile("server.crt", certificate)
	p.WriteFile("server.key", key)
	p.WriteFile("pg_hba.conf", "host all,replication postgres 127.0.0.1/32 trust\nhostssl replication wal 127.0.0.1/32 scram-sha-256\n")
	p.Start()
	p.Exec("create role wal login replication password 'open sesame'")
	passfile := filepath.Join(t.TempDir(), "pgpass")
	testbed.Must(t, os.WriteFile(passfile, fmt.Appendf(nil, "127.0.0.1:%d:replication:wal:open sesame\n", p.Port), 0o600))
	sink := func(args []string, env ...string) *testbed.Process {
		c := r.command("sink", args...)
		c.Env = append(append(c.Env, "PGPASSFILE="+passfile, "PGSSLROOTCERT="+filepath.Join(p.Dir, "server.crt")), env...)
		return c.Start(t)
	}
	url := []string{"-d", fmt.Sprintf("postgresql://wal@127.0.0.1:%d?sslmode=verify-full", p.Port)}

	wrong := sink(url, "PGPASSWORD=guesswork").Wait()
	r.exits(wrong, 2, "password authentication failed")
	if strings.Contains(wrong.Stderr, "guesswork") {
		t.Fatalf("the password was printed: %s", wrong.Stderr)
	}
	first := sink(url)
	first.WaitOutput("the primary does not wait") // though the role may not use SQL
	r.protect()
	spare := sink(nil, "PGHOST=127.0.0.1", fmt.Sprint("PGPORT=", p.Port), "PGUSER=wal", "PGSSLMODE=require")
	spare.WaitOutput("standing by")
	first.Kill()
	// Messages that span many TLS records, and many messages in one.
	p.Exec("create table bulk as select generate_series(1, 200000)")
	testbed.StartLoad(t, p.ConnInfo(), 4).WaitMore(200)
	r.matchesPgWAL(p)
}

func sinkCertificate(t *testing.T) (certificate, key string) {
	private, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	testbed.Must(t, err)
	template := &x509.Certificate{NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}}
	der, err := x509.CreateCertificate(rand.Reader, template, template, private.Public(), private)
	testbed.Must(t, err)
	keyDER, err := x509.MarshalPKCS8PrivateKey(private)
	testbed.Must(t, err)
	return string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})), string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER}))
}

func TestLongSinkRelaysFeedbackAndReportsItsStatus(t *testing.T) {
	t.Parallel()
	r := quickSinkRig(t)
	xid := testbed.Query[uint64](r.primary, "select txid_current()")
	report := func(lifetime time.Duration) {
		follower := followernote.Follower{Name: "f", Updated: time.Now(), Expires: time.Now().Add(lifetime), Horizon: followernote.Horizon{Xmin: xid}}
		testbed.Must(t, new(followernote.Watcher).Report(t.Context(), r.log, "f", follower))
	}
	const slotXmin = "select coalesce(xmin::text::bigint, 0) = $1 from pg_replication_slots where slot_name = 'btrlog'"
	report(time.Hour)
	r.primary.WaitFor(slotXmin, xid)
	// The slot keeps its xmin while no sink is connected, so the next one must clear it.
	r.sink.Kill()
	report(100 * time.Millisecond)
	r.startSink(r.primary.ConnInfo())
	r.primary.WaitFor(slotXmin, 0)

	before := testbed.Query[time.Time](r.primary, "select clock_timestamp()")
	r.mark(r.primary, "timed")
	r.primary.Configure("synchronous_standby_names = 'ANY 1 (btrlog, replica)'")
	testbed.Retry(t, "the status note", func() error {
		s, err := sinknote.Read(t.Context(), r.log)
		if err == nil && (s.Waits != syncrep.Sometimes || s.Token != r.token() || s.LastCommit.Before(before) || s.LastCommit.After(time.Now())) {
			return fmt.Errorf("it is %+v", s)
		}
		return err
	})
}
