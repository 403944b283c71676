package integration

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
)

func promoteByHand(t *testing.T, standby *testbed.Postgres, rows int) {
	t.Helper()
	before := len(standby.Output())
	standby.Exec("select pg_promote(false)")
	testbed.Eventually(t, "the promotion to end", func() bool {
		return standby.Exited() || strings.Contains(standby.Output()[before:], "ready to accept connections")
	})
	// Only a store that stalled just now, which is a new outage, may have stopped it.
	if standby.Exited() && strings.Contains(standby.Output()[before:], "gave up after") {
		standby.Start()
		standby.Exec("select pg_promote(false)")
	}
	wantPromoted(t, standby, rows)
}

func TestVersionsPromotionInAnOutageIsStopped(t *testing.T) {
	t.Parallel()
	s3 := testbed.StartS3(t)
	a := startArchived(t, s3.URL, testbed.PostgresOptions{})
	backup := a.primary.Backup()
	// This standby streams from another that never gets any further, so that it sees the request
	// to promote, and removes its file, before it turns to the archive.
	upstream := backup.Standby("")
	upstream.Start()
	standby := backup.Standby(upstream.ConnInfo(), testbed.Setting("restore_command", a.restoreCommand("--retry-for", "0")))
	standby.Start()
	standby.WaitFor("select exists (select from pg_stat_wal_receiver where status = 'streaming')")
	behind := testbed.Query[int](standby, "select count(*) from t")
	addRows(a.primary, 2)
	a.primary.Destroy()

	s3.Kill()
	_, _ = testbed.TryQuery[bool](standby, "select pg_promote(false)") // it may be gone before it answers
	wantAborted(t, standby, "promotion stopped")

	s3.Start()
	standby.Start()
	standby.WaitFor("select pg_is_in_recovery()")
	promoteByHand(t, standby, behind+2)
}

func TestRestoreKeepsALongerSegmentInPgWal(t *testing.T) {
	t.Parallel()
	a := startArchived(t, "", testbed.PostgresOptions{})
	standby := a.primary.Backup().Standby(a.primary.ConnInfo())
	standby.Start()
	addRows(a.primary, 1)
	a.sink.Stop()
	a.primary.Exec("set synchronous_commit = local; insert into t default values")
	a.primary.Exec("checkpoint")
	standby.WaitFor("select count(*) = 2 from t")
	segment := testbed.Query[string](a.primary, "select pg_walfile_name(pg_current_wal_lsn())")
	standby.Configure(testbed.Setting("restore_command", a.restoreCommand()), "primary_conninfo = ''")
	standby.Stop()
	before, err := os.ReadFile(filepath.Join(standby.Dir, "pg_wal", segment))
	testbed.Must(t, err)

	standby.Start()
	standby.WaitFor("select count(*) = 2 from t")
	if after, _ := os.ReadFile(filepath.Join(standby.Dir, "pg_wal", segment)); !bytes.Equal(before, after) {
		t.Fatal("the log's shorter copy replaced the standby's")
	}
	a.startSink(a.primary)
	addRows(a.primary, 1)
	standby.WaitFor("select count(*) = 3 from t")
}

func TestOutageDoesNotSendAStandbyDownAnAbandonedBranch(t *testing.T) {
	t.Parallel()
	r := quickSinkRig(t)
	r.mark(r.primary, "kept")
	r.primary.Exec("select pg_create_restore_point('good')")
	r.mark(r.primary, "dropped")
	r.command("fence").MustRun(t)
	r.primary.Destroy()
	past := r.restore("recovery_target_name = 'good'")
	r.startSink(past.ConnInfo(), "--allow-rewind")
	r.mark(past, "second")

	// The store is out of reach for just the first request for timeline 2's history, and then its segment.
	dead := testbed.RestoreCommand(t, "s3://bucket?region=us-east-1&path-style=true&endpoint=http://"+testbed.Addr(t), "main")
	standby := r.backup.Standby("", testbed.Setting("restore_command", fmt.Sprintf(
		`case %%f in 00000002*) mkdir "once$(echo %%f | wc -c)" 2>/dev/null && exec %s;; esac; exec %s`, dead, r.restoreCommand())))
	standby.Env = []string{"AWS_ACCESS_KEY_ID=a", "AWS_SECRET_ACCESS_KEY=b", "AWS_EC2_METADATA_DISABLED=true"}
	standby.Start()
	standby.WaitFor("select count(*) = 2 from marks")
	r.wantMarks(standby, "kept second")
	if n := strings.Count(standby.Output(), "the standby will ask again"); n < 2 {
		t.Fatalf("the standby met %d outages", n)
	}
}

// PostgreSQL promotes where its copy of the last segment ends, however long ago it fetched that.
func TestSinkRefusesAStandbyPromotedByHandOnAStaleSegment(t *testing.T) {
	t.Parallel()
	r := quickSinkRig(t)
	standby := r.standby("", "recovery_min_apply_delay = '1h'")
	r.mark(r.primary, "fetched")
	standby.WaitFor("select count(*) = 1 from pg_stat_activity where wait_event = 'RecoveryApplyDelay'")
	r.mark(r.primary, "late")
	r.command("fence").MustRun(t)
	standby.Exec("select pg_promote()")
	r.wantMarks(standby, "fetched")
	r.turnsAway(standby, sinkRefused, "drop 1 commit")
}
