//go:build long

package integration

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
)

func TestLongRecoveryTargetsAndBothBranchesOfARewind(t *testing.T) {
	t.Parallel()
	a := startArchived(t, "", testbed.PostgresOptions{})
	backup := a.primary.BackupWithoutWAL()
	addRows(a.primary, 1)
	moment := testbed.Query[string](a.primary, "select clock_timestamp()::text")
	position := addRows(a.primary, 1)
	addRows(a.primary, 1)
	a.primary.Exec("select pg_create_restore_point('before the mistake')")
	addRows(a.primary, 2)
	recovery := func(setting, value string) *testbed.Postgres {
		return backup.Recovery(a.restoreCommand(), "recovery_target_action = promote", testbed.Setting(setting, value))
	}

	// These are rehearsals, after which the primary still commits.
	wantRecovered(t, recovery("recovery_target_time", moment), 1)
	wantRecovered(t, recovery("recovery_target_lsn", position.String()), 2)
	addRows(a.primary, 1)

	a.btrlog("fence").MustRun(t)
	a.primary.Destroy()
	a.sink.Kill()
	rewound := recovery("recovery_target_name", "before the mistake")
	rewound.Start()
	wantPromoted(t, rewound, 3)
	a.startSink(rewound, "--allow-rewind")
	addRows(rewound, 1)
	if left, _ := filepath.Glob(filepath.Join(rewound.Dir, "base/pgsql_tmp/*/*/*")); len(left) > 0 {
		t.Errorf("recovery left %v behind", left)
	}

	wantRecovered(t, recovery("recovery_target_timeline", "latest"), 4)
	wantRecovered(t, recovery("recovery_target_timeline", "2"), 4)
	abandoned := recovery("recovery_target_timeline", "1")
	abandoned.Start()
	wantPromoted(t, abandoned, 6)
	if _, err := os.Stat(filepath.Join(abandoned.Dir, "pg_wal", "00000003.history")); err != nil {
		t.Errorf("the old branch did not get a timeline ID of its own: %v", err)
	}
	if report := verifyReport(t, a, 0).Restorable; len(report) != 2 || report[1].Parent != 1 || report[1].Fork >= report[0].To || report[1].Commits != 1 {
		t.Errorf("verify reports %+v", report)
	}
}

func TestLongRestoreFindsATimelineBehindASkippedID(t *testing.T) {
	t.Parallel()
	a := startArchived(t, "", testbed.PostgresOptions{})
	backup := a.primary.BackupWithoutWAL()
	addRows(a.primary, 1)
	a.primary.Stop()
	a.sink.Kill()
	a.btrlog("fence").MustRun(t)
	successor := backup.Recovery(a.restoreCommand(), "recovery_target_timeline = current")
	successor.WriteFile("pg_wal/00000002.history", "1\t0/100000\tan earlier rehearsal\n")
	successor.Start()
	successor.WaitPromoted()
	successor.WaitFor("select pg_walfile_name(pg_current_wal_lsn()) like '00000003%'")
	a.startSink(successor)
	addRows(successor, 1)
	wantRecovered(t, backup.Recovery(a.restoreCommand()), 2)
}

func TestLongPgRewindFetchesTheAbandonedBranch(t *testing.T) {
	t.Parallel()
	a := startArchived(t, "", testbed.PostgresOptions{Settings: []string{"wal_log_hints = on", "wal_keep_size = 1GB"}})
	old, backup := a.primary, a.primary.BackupWithoutWAL()
	fork := addRows(old, 2)
	old.Exec("select pg_create_restore_point('fork')")
	addRows(old, 3)
	old.Configure(testbed.Setting("restore_command", a.restoreCommand()))
	old.Stop()
	a.sink.Kill()
	a.btrlog("fence").MustRun(t)
	successor := backup.Recovery(a.restoreCommand(), "recovery_target_name = fork", "recovery_target_action = promote")
	successor.Start()
	wantPromoted(t, successor, 2)
	a.startSink(successor, "--allow-rewind")
	addRows(successor, 1)
	successor.Exec("checkpoint")

	segments, _ := filepath.Glob(filepath.Join(old.Dir, "pg_wal", strings.Repeat("?", 24)))
	for _, path := range segments {
		testbed.Must(t, os.Remove(path))
	}
	rewind := []string{"--target-pgdata", old.Dir, "--source-server", successor.ConnInfo(), "--no-sync"}
	if result := old.Tool("pg_rewind", rewind...).Run(t); result.Code == 0 {
		t.Fatalf("pg_rewind needed no WAL to get back to %v", fork)
	}
	old.Tool("pg_rewind", append(rewind, "-c")...).MustRun(t)
	old.WriteFile("standby.signal", "")
	old.Configure("recovery_target_name = ''") // it came along with the successor's settings
	old.Start()
	addRows(successor, 1)
	old.WaitFor("select count(*) = 4 from t")
}
