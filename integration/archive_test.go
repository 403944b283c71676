package integration

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
	"github.com/btrlog/pgbtrlog/internal/pg/pgwal"
)

type verified struct {
	Restorable []struct {
		Timeline, Parent pgwal.Timeline
		From, To, Fork   pgwal.Pos
		Commits          int
		FirstCommit      time.Time `json:"first_commit"`
		LastCommit       time.Time `json:"last_commit"`
	}
	Damage []string
}

func verifyReport(t *testing.T, a *archived, code int, flags ...string) (report verified) {
	t.Helper()
	result := a.btrlog("verify", append(flags, "--json")...).Run(t)
	if err := json.Unmarshal([]byte(result.Stdout), &report); err != nil || result.Code != code || (code == 0) != (len(report.Damage) == 0) || code == 0 && result.Stderr != "" {
		t.Fatalf("verify: %+v: %v", result, err)
	}
	return report
}

func TestNoRestoreCrossesAGap(t *testing.T) {
	t.Parallel()
	a := startArchived(t, "", testbed.PostgresOptions{})
	before := a.primary.BackupWithoutWAL()
	addRows(a.primary, 2)
	a.sink.Stop()
	a.primary.WaitFor("select not active from pg_replication_slots")
	a.primary.Exec("select pg_drop_replication_slot('btrlog')")
	for range 3 {
		a.primary.Exec("set synchronous_commit = local; insert into t default values; select pg_switch_wal()")
		a.primary.Exec("checkpoint")
	}
	a.startSink(a.primary, "--allow-gap")
	a.primary.WaitSync("btrlog")
	after := a.primary.BackupWithoutWAL()
	addRows(a.primary, 1)

	ranges := verifyReport(t, a, 0).Restorable
	if len(ranges) != 2 || !strings.Contains(a.btrlog("verify").MustRun(t), "after a gap") {
		t.Fatalf("verify reports %+v", ranges)
	}
	aborted := launched(before.Recovery(a.restoreCommand()))
	wantAborted(t, aborted, fmt.Sprintf("WAL from %v to %v on timeline 1 is missing", ranges[0].To, ranges[1].From))
	wantRecovered(t, before.Recovery(a.restoreCommand("--stop-at-missing")), 2)
	wantRecovered(t, after.Recovery(a.restoreCommand()), 6)
}
