//go:build long

package integration

import (
	"testing"

	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
)

func TestLongDoctorOnThePrimaryAndItsFixesWork(t *testing.T) {
	t.Parallel()
	cluster := testbed.StartCluster(t, testbed.ClusterOptions{Zones: []string{"a", "b", "c"}})
	p := testbed.StartPostgres(t, testbed.PostgresOptions{Settings: []string{
		"wal_level = minimal", "max_wal_senders = 0", "max_replication_slots = 0", "max_slot_wal_keep_size = 1GB",
	}})
	p.Exec(`create role "the sink" login; create role batch login; alter role batch set synchronous_commit = off;
		alter database template1 set synchronous_commit = local`)
	conninfo := p.ConnInfo() + " user='the sink' dbname=postgres"
	doctor := func(args ...string) diagnosis {
		return runDoctor(t, append([]string{"--store", cluster.Store, "--log", "main", "-d", conninfo}, args...)...)
	}
	d := doctor()
	d.want("fail", "wal_level", "minimal")
	d.want("fail", "slots", "max_replication_slots")
	d.want("fail", "max_wal_senders", "0 are left")
	d.want("fail", "synchronous_standby_names", "set it to 'btrlog'")
	d.want("warn", "max_slot_wal_keep_size", "1GB")
	p.Exec(d.want("fail", "synchronous_commit", "batch"))

	p.Stop()
	doctor().want("fail", "privileges", "see that the server runs")
	p.Configure("wal_level = replica", "max_wal_senders = 5", "max_replication_slots = 2", "max_slot_wal_keep_size = -1")
	p.Start()
	p.Exec(doctor().want("fail", "privileges", `ALTER ROLE "the sink" REPLICATION`))

	testbed.StartSink(t, cluster.Store, "main", conninfo).WaitOutput("streaming")
	for _, names := range []string{"*", "ANY 1 (btrlog, replica)", "replica, btrlog"} {
		p.Configure(testbed.Setting("synchronous_standby_names", names))
		p.WaitFor("select current_setting('synchronous_standby_names') = $1", names)
		doctor().want("fail", "synchronous_standby_names", "another standby can acknowledge")
	}
	p.RequireSync("btrlog")
	awaitStatus(t, cluster.Store, "protected")
	d = doctor()
	d.want("ok", "status", "PROTECTED")
	d.want("ok", "identity", "")
	for _, f := range d.Findings {
		if f.Level != "ok" && f.Check != "socket buffers" && f.Check != "io_uring" && f.Check != "driver" {
			t.Errorf("after the fixes: %+v", f)
		}
	}
	t.Log("\n" + testbed.Btrlog(t, "doctor", "--store", cluster.Store, "--log", "main", "-d", conninfo).MustRun(t))

	p.Tool("pg_receivewal", "--directory", testbed.Dir(t), "--dbname", "application_name=BTRLOG").Start(t)
	p.WaitFor("select count(*) = 1 from pg_stat_replication where application_name = 'BTRLOG' and backend_start < now() - interval '1 s'")
	doctor().want("fail", "application_name", "in the sink's place")
	doctor("-d", testbed.StartPostgres(t, testbed.PostgresOptions{Fresh: true}).ConnInfo()).want("fail", "identity", "system ID")
}
