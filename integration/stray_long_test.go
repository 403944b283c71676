//go:build long

package integration

import (
	"bytes"
	"fmt"
	"net"
	"sync/atomic"
	"testing"

	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
)

func TestLongPromotePassesOverACopyThatHasTheSlotToo(t *testing.T) {
	t.Parallel()
	r := quickSinkRig(t)
	heir := r.standby("")
	r.mark(r.primary, "real")
	r.primary.Kill()
	r.sink.Stop()
	drill := r.restore()
	drill.Exec("select pg_create_physical_replication_slot('btrlog', true)") // as a sink for a log of its own would
	r.command("promote", "-d", heir.ConnInfo()).MustRun(t)
	r.startSink(testbed.ConnInfo(drill, heir)).WaitOutput("msg=streaming")
	if testbed.Query[bool](drill, "select active from pg_replication_slots") {
		t.Fatal("the copy took the log")
	}
	r.mark(heir, "heir")
}

// occupySlot makes the sink's slot on p, and has something else stream from it.
func occupySlot(t *testing.T, p *testbed.Postgres) *testbed.Process {
	t.Helper()
	p.Exec("select pg_create_physical_replication_slot('btrlog', true)")
	holder := p.Tool("pg_receivewal", "--slot=btrlog", "-D", testbed.Dir(t)).Start(t)
	p.WaitFor("select active from pg_replication_slots")
	return holder
}

func TestLongACopyWithABusySlotHidesNoOtherHost(t *testing.T) {
	t.Parallel()
	r := quickSinkRig(t)
	r.primary.Kill()
	r.sink.Stop()
	r.fence()
	drill := r.restore()
	occupySlot(t, drill)
	r.primary = r.restore()
	r.primary.Stop()
	r.outlasts(testbed.ConnInfo(drill, r.primary), "standing by", "connection refused")
}

func TestLongASinkThatMovesOnTakesItsSlotBack(t *testing.T) {
	t.Parallel()
	// The first server gets a slot, but has no walsender left for the guards.
	first := testbed.StartPostgres(t, testbed.PostgresOptions{Settings: []string{"max_wal_senders = 1"}})
	second := testbed.StartPostgres(t, testbed.PostgresOptions{})
	testbed.StartSink(t, testbed.StartCluster(t, testbed.ClusterOptions{}).Store, "main", testbed.ConnInfo(first, second), "--primary-timeout=2s").WaitOutput("msg=streaming")
	first.WaitFor("select count(*) = 0 from pg_replication_slots")
}

func TestLongAnEmptyLogWaitsForTheHostListedFirst(t *testing.T) {
	t.Parallel()
	r := &sinkRig{t: t, cluster: testbed.StartCluster(t, testbed.ClusterOptions{}), primary: testbed.NewPostgres(t, testbed.PostgresOptions{})}
	twin := testbed.StartPostgres(t, testbed.PostgresOptions{})
	r.sink = r.startSink(testbed.ConnInfo(r.primary, twin), "--primary-timeout", "1h")
	r.sink.WaitOutput("the log is empty")
	r.primary.Start()
	r.protect()
	r.wantNoSlot(twin)

	// But not for ever.
	r.primary.Kill()
	testbed.StartSink(t, r.cluster.Store, "other", testbed.ConnInfo(r.primary, twin), "--primary-timeout", "2s")
	twin.RequireSync("btrlog")
}

func TestLongACopyWithABusySlotDoesNotEndTheSinkOfAnEmptyLog(t *testing.T) {
	t.Parallel()
	r := &sinkRig{t: t, cluster: testbed.StartCluster(t, testbed.ClusterOptions{}), primary: testbed.NewPostgres(t, testbed.PostgresOptions{})}
	twin := testbed.StartPostgres(t, testbed.PostgresOptions{})
	occupySlot(t, twin)
	r.sink = r.startSink(testbed.ConnInfo(twin, r.primary))
	r.sink.WaitOutput("standing by")
	// A sink that starts later, and has no other host to wait for, shows that the time for giving up has passed.
	r.exits(r.startSink(twin.ConnInfo()).Wait(), sinkRefused, "check --log")
	r.primary.Start()
	r.protect()
}

func TestLongPromoteRefusesAStandbyWithoutRoomForTheSink(t *testing.T) {
	t.Parallel()
	r := newSinkRig(t, testbed.ClusterOptions{}, testbed.PostgresOptions{Settings: []string{"max_wal_senders = 3"}})
	standby := r.standby("")
	occupySlot(t, standby)
	r.exits(r.command("promote", "-d", standby.ConnInfo()).Run(t), sinkRefused, "nothing was fenced", "slot btrlog of", "is in use")
	standby.Tool("pg_receivewal", "-D", testbed.Dir(t)).Start(t)
	standby.WaitFor("select count(*) = 2 and bool_and(application_name = 'pg_receivewal') from pg_stat_replication")
	r.exits(r.command("promote", "-d", standby.ConnInfo(), "--slot=free").Run(t), sinkRefused, "nothing was fenced", "max_wal_senders")
	r.wantUnfenced()
}

// switchboard leads each new connection to the server that is in to at that moment, and returns its port.
// The server's replies pass through edit.
func switchboard(t *testing.T, to *atomic.Pointer[testbed.Postgres], edit func([]byte) []byte) int {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	testbed.Must(t, err)
	t.Cleanup(func() { listener.Close() })
	pipe := func(dst, src net.Conn, edit func([]byte) []byte) {
		defer dst.Close()
		for buf := make([]byte, 64<<10); ; {
			n, readErr := src.Read(buf)
			if _, err := dst.Write(edit(buf[:n])); err != nil || readErr != nil {
				return
			}
		}
	}
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			server, err := net.Dial("tcp", fmt.Sprint("127.0.0.1:", to.Load().Port))
			if err != nil {
				client.Close()
				continue
			}
			go pipe(client, server, edit)
			go pipe(server, client, bytes.Clone)
		}
	}()
	return listener.Addr().(*net.TCPAddr).Port
}

func TestLongAnotherServerAtTheSameAddressCannotVouchForThePrimary(t *testing.T) {
	t.Parallel()
	cluster, primary := testbed.StartCluster(t, testbed.ClusterOptions{}), testbed.StartPostgres(t, testbed.PostgresOptions{})
	other := testbed.StartPostgres(t, testbed.PostgresOptions{Settings: []string{"synchronous_standby_names = btrlog"}})
	occupySlot(t, other)
	var to atomic.Pointer[testbed.Postgres]
	to.Store(primary)
	testbed.StartSink(t, cluster.Store, "main", fmt.Sprint(primary.ConnInfo(), " port=", switchboard(t, &to, bytes.Clone)))
	awaitStatus(t, cluster.Store, "unprotected", "synchronous_standby_names")
	to.Store(other)
	awaitStatus(t, cluster.Store, "unprotected", "does not stream to this sink")
}

func TestLongAnEmptyLogDoesNotGoPastAHostThatRefusesTheLogin(t *testing.T) {
	t.Parallel()
	r := &sinkRig{t: t, cluster: testbed.StartCluster(t, testbed.ClusterOptions{}), primary: testbed.StartPostgres(t, testbed.PostgresOptions{})}
	twin := testbed.StartPostgres(t, testbed.PostgresOptions{})
	const role = "create role sink login replication"
	twin.Exec(role)
	hosts := testbed.ConnInfo(r.primary, twin) + " user=sink"
	r.exits(r.startSink(hosts).Wait(), 2, "mend that login")
	r.wantNoSlot(twin)
	r.primary.Exec(role)
	r.startSink(hosts)
	r.protect()
}

func TestLongASinkPassesOverATwinAndAnotherCluster(t *testing.T) {
	t.Parallel()
	r := quickSinkRig(t)
	other := testbed.StartPostgres(t, testbed.PostgresOptions{Fresh: true})
	r.primary.Stop()
	r.sink.Stop()
	// A copy of a stopped server has its timeline, its slot and its last byte.
	files := *r.backup
	files.Dir = r.primary.Dir
	twin := files.Clone()
	twin.Start()
	r.outlasts(testbed.ConnInfo(twin, other, r.primary), "one is a copy of the other", "another cluster")
	r.wantMarks(r.restore(), "served")
	r.wantNoSlot(other)

	// A primary that has really moved is followed once its old address is off the list.
	r.primary.Stop()
	r.sink.Stop()
	moved := files.Clone()
	moved.Start()
	r.startSink(testbed.ConnInfo(other, moved))
	r.mark(moved, "moved")
}

func TestLongPromoteHandsTheLogOnlyToItsStandby(t *testing.T) {
	t.Parallel()
	r := quickSinkRig(t)
	heir := r.standby("")
	r.mark(r.primary, "real")
	r.primary.Kill()
	r.sink.Stop()
	drill := r.restore() // it has every commit, and will get the same timeline ID
	r.sink = r.startSink(testbed.ConnInfo(drill, r.primary, heir))
	r.sink.WaitOutput("was never fenced")
	r.command("promote", "-d", heir.ConnInfo()).MustRun(t)
	r.mark(heir, "heir")
	r.wantNoSlot(drill)

	heir.Stop()
	r.sink.Stop()
	r.primary = heir
	r.outlasts(testbed.ConnInfo(drill, heir), "one is a copy of the other")
}

func TestLongAFlagLetsASinkFollowWithoutAFence(t *testing.T) {
	t.Parallel()
	r := quickSinkRig(t)
	r.mark(r.primary, "first")
	r.primary.Kill()
	r.sink.Stop()
	successor := r.restore()
	r.turnsAway(successor, sinkRefused, "never fenced", "btrlog fence", "--follow-unfenced")
	r.wantNoSlot(successor)
	r.startSink(successor.ConnInfo(), "--follow-unfenced")
	r.mark(successor, "second")
	if end := r.view().End; end.Timeline != 2 {
		t.Fatalf("the log ends at %v", end)
	}
}
