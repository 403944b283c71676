//go:build long

package walsink

import (
	"context"
	"fmt"
	"net"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/btrlog/pgbtrlog/btrlog"
	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
	"github.com/btrlog/pgbtrlog/internal/pg/conninfo"
	"github.com/btrlog/pgbtrlog/internal/pg/pglog"
)

func newSink(t *testing.T, hosts string) *Sink {
	s, err := New(hosts, &Options{PrimaryTimeout: time.Hour, Logger: testbed.Logger(t)})
	testbed.Must(t, err)
	return s
}

// start runs a sink for the log "main", and returns what stops it.
func start(t *testing.T, s *Sink, client *btrlog.Client) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() {
		if err := s.Run(ctx, client, "main"); err != nil {
			t.Error(err)
		}
	})
	stop = func() { cancel(); running.Wait() }
	t.Cleanup(stop)
	return stop
}

// If all hosts boot together, the time for which none of them answered must not use up the first one's turn.
func TestLongTheWaitForAnEarlierHostStartsWhenALaterOneAnswers(t *testing.T) {
	t.Parallel()
	cluster := testbed.StartLocal(t, testbed.ClusterOptions{})
	ctx, log := testbed.Context(t), cluster.CreateLog("main")
	first, later := testbed.NewPostgres(t, testbed.PostgresOptions{}), testbed.NewPostgres(t, testbed.PostgresOptions{})
	s := newSink(t, testbed.ConnInfo(first, later))
	if _, err := s.tryServers(ctx, log); err == nil || !s.outrankedAt.IsZero() {
		t.Fatalf("with no host up, the wait began at %v: %v", s.outrankedAt, err)
	}

	later.Start()
	s.started = time.Now().Add(-2 * time.Hour)
	if _, err := s.tryServers(ctx, log); err == nil || !strings.Contains(err.Error(), "the log is empty") {
		t.Fatalf("the later host was not held back: %v", err)
	}

	s.outrankedAt = s.outrankedAt.Add(-time.Hour)
	start(t, s, cluster.Client(nil))
	later.RequireSync(DefaultName)
}

// The other host may be this primary under a second name, and between two timelines its slot is free to be dropped.
func TestLongAnotherHostsSlotIsDroppedOnlyOnTheLastTimeline(t *testing.T) {
	t.Parallel()
	cluster := testbed.StartLocal(t, testbed.ClusterOptions{})
	ctx, log, p := testbed.Context(t), cluster.CreateLog("main"), testbed.StartPostgres(t, testbed.PostgresOptions{})
	stop := start(t, newSink(t, p.ConnInfo()), cluster.Client(nil))
	p.RequireSync(DefaultName)
	stop()
	p.Exec("set synchronous_commit = local; create table t as select generate_series(1, 100000)")
	_, err := Fence(ctx, log)
	testbed.Must(t, err)
	p.Stop()
	p.WriteFile("standby.signal", "")
	p.Start()
	p.Exec("select pg_promote()")

	other, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	testbed.Must(t, err)
	defer other.Close()
	servers, _, err := conninfo.Parse(fmt.Sprint("host=127.0.0.1 port=", other.Addr().(*net.TCPAddr).Port))
	testbed.Must(t, err)
	s := newSink(t, p.ConnInfo())
	s.madeSlot[servers[0]] = true
	start(t, s, cluster.Client(nil))

	testbed.Must(t, other.SetDeadline(time.Now().Add(testbed.Patience)))
	call, err := other.Accept()
	testbed.Must(t, err)
	defer call.Close()
	catalog, err := pglog.ReadCatalog(ctx, log)
	testbed.Must(t, err)
	if catalog.Newest() != 2 {
		t.Errorf("the sink went to drop the slot while it copied timeline %d", catalog.Newest())
	}
}
