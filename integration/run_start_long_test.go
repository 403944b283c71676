//go:build long

package integration

import (
	"testing"

	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
)

func TestLongRunRefusesCopiesAndGaps(t *testing.T) {
	t.Parallel()
	r := startRunRig(t, testbed.PostgresOptions{Settings: []string{"min_wal_size = 2MB"}})
	p := r.primary
	p.Stop()
	stale, diverged := r.under(p.Copy()), p.Copy()
	p.Start()
	r.mark(p, "original")
	backup := r.under(p.Backup().Clone())
	r.mark(p, "later")
	p.Stop()
	r.refuses(stale, 4, "was shut down at", "2 commits")
	r.refuses(backup, 4, "before the log's")

	diverged.Release().MustRun(t)
	diverged.Configure(keepAllWAL)
	diverged.Start()
	diverged.Exec("select pg_logical_emit_message(true, '', repeat('x', 3000000))")
	diverged.Stop()
	r.refuses(r.under(diverged), 4, "differs from the log's")
	stranger := r.under(testbed.NewPostgres(t, testbed.PostgresOptions{SegmentMB: 2}))
	r.refuses(stranger, 4, "another cluster")

	p.Release().MustRun(t)
	p.Start()
	for range 3 {
		r.mark(p, "unprotected")
		p.Exec("select pg_switch_wal()")
		p.Exec("checkpoint")
	}
	p.Stop()
	r.refuses(r.under(p), 4, "btrlog run once with --allow-gap")
	r.under(p, "--allow-gap").Start()
	if runs := r.view().Runs; len(runs) != 2 {
		t.Fatalf("the log has the runs %v", runs)
	}
}

// The refusal comes at the new timeline's first record, which the control file never learns of.
func TestLongRunFinishesAPromotionThatItHadRefusedOnAllVersions(t *testing.T) {
	t.Parallel()
	r := startRunRig(t, testbed.PostgresOptions{})
	r.takeBackup()
	r.mark(r.primary, "old")
	r.primary.Stop()
	heir := r.under(r.backup.Recovery(r.restoreCommand()))
	r.refuses(heir, 4, "never fenced")
	r.command("fence").MustRun(t)
	heir.Start()
	r.mark(heir, "new")
	if end := r.view().End; end.Timeline != 2 {
		t.Fatalf("the log ends at %v", end)
	}
	heir.Destroy()
	r.wantMarks(r.restore(), "old new")
}
