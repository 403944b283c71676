package integration

import (
	"encoding/json"
	"testing"

	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
)

// recoverRig is a protected primary whose backups go to the store.
type recoverRig struct{ *sinkRig }

func newRecoverRig(t *testing.T, c testbed.ClusterOptions, pg testbed.PostgresOptions) recoverRig {
	t.Helper()
	pg.Settings = append(pg.Settings, "autovacuum = off")
	r := recoverRig{&sinkRig{t: t, cluster: testbed.StartCluster(t, c), primary: testbed.StartPostgres(t, pg)}}
	r.attach()
	return r
}

func (r recoverRig) attach() {
	r.t.Helper()
	r.primary.Exec("create table marks (name text)")
	r.sink = r.startSink(r.primary.ConnInfo())
	r.primary.RequireSync("btrlog")
	var err error
	r.log, err = r.cluster.Client(nil).Open(r.t.Context(), "main")
	testbed.Must(r.t, err)
}

func (r recoverRig) store() string {
	r.t.Helper()
	var b struct{ ID string }
	testbed.Must(r.t, json.Unmarshal([]byte(r.command("backup", "--json", "-d", r.primary.ConnInfo()).MustRun(r.t)), &b))
	return b.ID
}

func (r recoverRig) into(p *testbed.Postgres, command string, flags ...string) testbed.Command {
	return p.Btrlog(command, r.cluster.Store, "main", flags...)
}

// made runs recover or clone for a new directory, and starts the server.
func (r recoverRig) made(command string, flags ...string) *testbed.Postgres {
	r.t.Helper()
	p := r.primary.Blank()
	r.into(p, command, flags...).MustRun(r.t)
	p.Start()
	return p
}

func (r recoverRig) destroy() {
	r.sink.Kill()
	r.primary.Destroy()
}

// succeed makes p the primary, with a sink that has no flags, and commits on it.
func (r recoverRig) succeed(p *testbed.Postgres, mark string) {
	r.t.Helper()
	r.primary, r.sink = p, r.startSink(p.ConnInfo())
	p.WaitSync("btrlog")
	r.mark(p, mark)
}

func TestRecoverDrillOnS3(t *testing.T) {
	t.Parallel()
	r := newRecoverRig(t, testbed.ClusterOptions{Store: testbed.StartS3(t).URL}, testbed.PostgresOptions{Settings: []string{"max_prepared_transactions = 2"}})
	load := testbed.StartLoad(t, r.primary.ConnInfo(), 2)
	load.WaitMore(50)
	r.store()
	r.primary.Exec("create table bulk as select n, md5(n::text) from generate_series(1, 30000) n")
	// Its commit has each of the lists that come before a prepared transaction's ID.
	r.primary.Exec("begin; savepoint s; drop table bulk; release s; insert into marks values ('prepared'); prepare transaction 'p'")
	xid := testbed.Query[string](r.primary, "select transaction::text from pg_prepared_xacts")
	r.cluster.Nodes[0].Kill()
	load.WaitMore(50)
	r.destroy()
	load.Stop()

	successor := r.made("recover")
	load.Verify(successor)
	r.succeed(successor, "second")
	successor.Exec("commit prepared 'p'")
	r.mark(successor, "mistake")

	// The same backup now leads through a fork, and the primary is still running.
	next := successor.Blank()
	r.exits(r.into(next, "recover", "--to-xid", xid).Run(t), 4, "nothing was fenced", "give up 1 commit", "--allow-rewind")
	r.exits(r.into(next, "recover", "--to-xid", xid, "--allow-rewind").Run(t), 0, "Fenced: timeline 2", "on timeline 3")
	r.exits(r.sink.Wait(), 3)
	next.Start()
	load.Verify(next)
	r.succeed(next, "third")
	r.wantMarks(next, "prepared second third")
	r.exits(r.into(next.Blank(), "rehearse").Run(t), 0, "Passed", "2 databases")
}
