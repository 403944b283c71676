package integration

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
	"github.com/btrlog/pgbtrlog/internal/pg/pgwal"
)

// followed is a protected primary with a follower, which asks for a password.
type followed struct {
	*archived
	follower *testbed.Process
	addr     string
	flags    []string
}

func startFollowed(t *testing.T, store string, flags ...string) *followed {
	t.Helper()
	users := filepath.Join(t.TempDir(), "userlist.txt")
	testbed.Must(t, os.WriteFile(users, []byte("\"standby\" \"s3cret\"\r\n"), 0o600))
	f := &followed{addr: testbed.Addr(t), archived: startArchived(t, store, testbed.PostgresOptions{
		Settings: []string{"wal_keep_size = 1GB", "wal_receiver_status_interval = 1s", "autovacuum = off"},
	})}
	f.flags = append([]string{"--listen", f.addr, "--auth-file", users}, flags...)
	f.startFollower()
	return f
}

func (f *followed) startFollower() {
	f.follower = testbed.StartBtrlog(f.t, append([]string{"follow", "--store", f.cluster.Store, "--log", "main"}, f.flags...)...)
	f.follower.WaitOutput("following")
}

func (f *followed) conninfo() string {
	host, port, _ := net.SplitHostPort(f.addr)
	return fmt.Sprintf("host=%s port=%s user=standby password=s3cret", host, port)
}

func (f *followed) standby(backup *testbed.Backup, settings ...string) *testbed.Postgres {
	standby := backup.Standby(f.conninfo(), settings...)
	standby.Start()
	standby.WaitFor("select exists (select from pg_stat_wal_receiver where status = 'streaming')")
	return standby
}

// feeder waits until the nodes have exactly one subscription among them, and returns its node.
func (f *followed) feeder() *testbed.Node {
	var feeders []*testbed.Node
	testbed.Eventually(f.t, "one subscription", func() bool {
		status, err := f.log.Status(testbed.Context(f.t))
		testbed.Must(f.t, err)
		feeders = nil
		for i, node := range status.Nodes {
			if !node.Up {
				return false
			}
			feeders = append(feeders, slices.Repeat(f.cluster.Nodes[i:i+1], node.Subscriptions)...)
		}
		return len(feeders) == 1
	})
	return feeders[0]
}

func walPosition(p *testbed.Postgres, function string) pgwal.Pos {
	pos, _ := pgwal.ParsePos(testbed.Query[string](p, "select "+function+"()::text"))
	return pos
}

func waitReplayed(primary *testbed.Postgres, standbys ...*testbed.Postgres) {
	primary.Exec("insert into t default values")
	rows := testbed.Query[int](primary, "select count(*) from t")
	for _, standby := range standbys {
		standby.WaitFor("select count(*) = $1 from t", rows)
	}
}

func TestReplicaSeesOnlyWhatAQuorumHolds(t *testing.T) {
	t.Parallel()
	f := startFollowed(t, "")
	backup := f.primary.Backup()
	standby := f.standby(backup)
	ahead := backup.Standby(f.primary.ConnInfo())
	ahead.Start()
	waitReplayed(f.primary, standby, ahead)

	// The node that feeds the follower stays, and takes what the sink sends. It alone is no quorum.
	feeder := f.feeder()
	for _, node := range f.cluster.Nodes {
		if node != feeder {
			node.Kill()
		}
	}
	before := walPosition(f.primary, "pg_current_wal_insert_lsn")
	f.primary.Exec("set synchronous_commit = local; create table unsafe as select generate_series(1, 50000) id")
	ahead.WaitFor("select to_regclass('unsafe') is not null")

	// A standby that got this WAL straight from the primary is now segments ahead of the log.
	ahead.Configure(testbed.Setting("primary_conninfo", f.conninfo()))
	ahead.WaitOutput("is ahead of the WAL flush position")
	ahead.WaitUntil("it to have tried for a while", func() bool { return strings.Count(ahead.Output(), "is ahead of the WAL flush position") >= 10 })
	if got := walPosition(standby, "pg_last_wal_receive_lsn"); got > before {
		t.Fatalf("the standby received WAL up to %v, but the quorum was lost at %v", got, before)
	}

	f.cluster.Start()
	waitReplayed(f.primary, standby, ahead)
	standby.WaitFor("select count(*) = 50000 from unsafe")
}
