package integration

import (
	"encoding/json"
	"testing"

	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
)

// verdictRig is a sinkRig whose sink serves metrics, and logs in as a role without privileges beyond replication.
type verdictRig struct {
	*sinkRig
	conninfo string
	metrics  monitored
}

func newVerdictRig(t *testing.T, settings ...string) *verdictRig {
	t.Helper()
	p := testbed.StartPostgres(t, testbed.PostgresOptions{Settings: append(settings, "autovacuum = off")})
	p.Exec("create role sink login replication password 'first'")
	r := &verdictRig{
		sinkRig:  &sinkRig{t: t, cluster: testbed.StartCluster(t, testbed.ClusterOptions{}), primary: p},
		conninfo: p.ConnInfo() + " user=sink password=first", metrics: monitored(testbed.Addr(t)),
	}
	r.start()
	r.protect()
	return r
}

func (r *verdictRig) start(flags ...string) {
	r.sink = r.startSink(r.conninfo, append(flags, "--metrics", string(r.metrics), "--primary-timeout=3s")...)
}

func TestStatusAndDoctorDoNotPassOverALogThatTheyCannotRead(t *testing.T) {
	t.Parallel()
	r := newVerdictRig(t)
	r.sink.Pause() // so that it writes no note of its own
	defer r.sink.Resume()
	for _, key := range []string{"sink.status", "wal.catalog"} {
		testbed.Must(t, r.log.UpdateNote(t.Context(), key, func([]byte) ([]byte, error) { return json.Marshal(map[string]int{"version": 99}) }))
		got := r.command("status").Run(t)
		r.exits(got, 1, key, "upgrade btrlog")
		runDoctor(t, "--store", r.cluster.Store, "--log", "main").want("fail", "status", "")
	}
}

func TestReadinessSaysThatCommitsAreNotProtected(t *testing.T) {
	t.Parallel()
	cluster, primary := testbed.StartCluster(t, testbed.ClusterOptions{}), testbed.StartPostgres(t, testbed.PostgresOptions{})
	metrics := monitored(testbed.Addr(t))
	testbed.StartSink(t, cluster.Store, "main", primary.ConnInfo(), "--metrics", string(metrics))
	metrics.await(t, "/readyz", 200, "UNPROTECTED: synchronous_standby_names is ''")
	primary.RequireSync("btrlog")
	metrics.await(t, "/readyz", 200, "ok\n")
}
