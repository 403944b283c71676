package integration

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
)

func TestAPreparedTransactionSurvivesAFailover(t *testing.T) {
	t.Parallel()
	r := newSinkRig(t, testbed.ClusterOptions{}, testbed.PostgresOptions{Settings: []string{"max_prepared_transactions = 1"}})
	r.primary.Exec("begin; insert into marks values ('in-doubt'); prepare transaction 'p'")
	segment := testbed.Query[string](r.primary, "select pg_walfile_name(pg_current_wal_lsn())")
	r.command("fence").MustRun(t)
	successor := r.restore()
	r.startSink(successor.ConnInfo())
	successor.Exec("commit prepared 'p'")

	// PostgreSQL looks for the record in the parent's file, without asking for it; see docs/recover/restore.md.
	p := launched(r.backup.Recovery(r.restoreCommand()))
	testbed.Eventually(t, "recovery to end", func() bool { return p.Exited() || strings.Contains(p.Output(), "selected new timeline") })
	if p.Exited() && strings.Contains(p.Output(), segment+" has already been removed") {
		fetch := r.command("restore", segment, filepath.Join(p.Dir, "pg_wal", segment))
		fetch.AsPostgres = true
		fetch.MustRun(t)
		p.Start()
	}
	p.WaitPromoted()
	r.wantMarks(p, "in-doubt")
}
