package status

import (
	"context"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/btrlog/pgbtrlog/btrlog"
	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
	"github.com/btrlog/pgbtrlog/internal/pg/sinknote"
	"github.com/btrlog/pgbtrlog/internal/pg/syncrep"
)

func TestOnlyARecentAndCompleteReportProtects(t *testing.T) {
	const cannot = "UNKNOWN: the sink of log main cannot vouch that its primary waits: "
	for name, c := range map[string]struct {
		change func(*sinknote.Status)
		want   string
	}{
		"good":               {func(*sinknote.Status) {}, "PROTECTED"},
		"another sink's":     {func(n *sinknote.Status) { n.Token-- }, "UNKNOWN"},
		"stale":              {func(n *sinknote.Status) { n.Updated = n.Updated.Add(-time.Hour) }, cannot + "its last report"},
		"idle":               {func(n *sinknote.Status) { n.Updated = n.Updated.Add(-time.Minute) }, "PROTECTED"},
		"just left behind":   {func(n *sinknote.Status) { n.Record-- }, "PROTECTED"},
		"long left behind":   {func(n *sinknote.Status) { n.Record, n.Updated = 8, n.Updated.Add(-time.Minute) }, cannot + "its last report"},
		"a fast clock's":     {func(n *sinknote.Status) { n.Record, n.Updated = 8, n.Updated.Add(time.Minute) }, cannot + "its last report"},
		"from the future":    {func(n *sinknote.Status) { n.Updated = n.Updated.Add(time.Hour) }, cannot + "its last report"},
		"an earlier release": {func(n *sinknote.Status) { n.Checks = 0 }, cannot + "it is of an earlier release"},
		"a failed check":     {func(n *sinknote.Status) { n.Waits, n.Reason = "", "no login" }, cannot + "no login"},
		"stale and bad":      {func(n *sinknote.Status) { n.Waits, n.Checks, n.Updated = syncrep.Never, 0, time.Time{} }, "UNPROTECTED"},
	} {
		note := sinknote.Status{Token: 7, Record: 9, Updated: time.Now(), Waits: syncrep.Always, Checks: sinknote.Checks}
		c.change(&note)
		r := protected()
		d := r.Logs[0].Database
		d.Waits = waitsUnknown
		d.weigh(note, btrlog.Status{Info: btrlog.Info{WriterToken: 7}, WriterLive: true, Committed: 9})
		if r.judge(true); !strings.HasPrefix(string(r.Text()), c.want) || !r.Settled {
			t.Errorf("%s: want %q, got\n%s", name, c.want, r.Text())
		}
	}
}

func TestWaitingForAnOverdueReportLeavesTimeForTheOtherReads(t *testing.T) {
	log := testbed.StartLocal(t, testbed.ClusterOptions{}).CreateLog("main")
	synctest.Test(t, func(t *testing.T) {
		note := sinknote.Status{Token: 7, Record: 8, Updated: time.Now().Add(-time.Minute), Waits: syncrep.Always}
		testbed.Must(t, sinknote.Write(t.Context(), log, note))
		ctx, cancel := context.WithTimeout(t.Context(), 4*time.Second)
		defer cancel()
		began := time.Now()
		renew(ctx, log, note, btrlog.Status{Info: btrlog.Info{WriterToken: 7}, WriterLive: true, Committed: 9})
		if waited := time.Since(began); waited != 3*time.Second {
			t.Errorf("it waited for %v of its 4s", waited)
		}
	})
}
