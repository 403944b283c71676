//go:build long

package integration

import (
	"testing"

	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
)

func TestLongStandbyOnRestoreCommandLivesThroughAnOutage(t *testing.T) {
	t.Parallel()
	s3 := testbed.StartS3(t)
	a := startArchived(t, s3.URL, testbed.PostgresOptions{})
	standby := a.primary.BackupWithoutWAL().Standby("", testbed.Setting("restore_command", a.restoreCommand("--retry-for", "10m")))
	addRows(a.primary, 2)
	standby.Start()
	standby.WaitFor("select count(*) = 2 from t")
	a.primary.Exec("insert into t default values") // the same segment again, but longer
	standby.WaitFor("select count(*) = 3 from t")

	s3.Kill()
	standby.WaitOutput("the standby will ask again")
	a.primary.Exec("insert into t default values")
	standby.WaitFor("select count(*) = 3 and pg_is_in_recovery() from t")
	s3.Start()
	standby.WaitFor("select count(*) = 4 from t")

	// The outage is forgotten, and is no obstacle to a promotion.
	promoteByHand(t, standby, 4)
}
