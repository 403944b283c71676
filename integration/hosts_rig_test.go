package integration

import (
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
	"github.com/btrlog/pgbtrlog/internal/pg/hostnote"
)

// hostsRig is the hosts of btrlog run --failover. It has a sinkRig's helpers, whose primary is the first host.
type hostsRig struct {
	*sinkRig
	flags []string
	hosts []*testHost
}

type testHost struct {
	*testbed.Postgres
	name, routes string
}

// startHosts begins a log with one host, and adds hosts with empty directories until there are n. All get the flags.
func startHosts(t *testing.T, n int, pg testbed.PostgresOptions, flags ...string) *hostsRig {
	t.Helper()
	return startHostsOn(t, testbed.ClusterOptions{}, n, pg, flags...)
}

func startHostsOn(t *testing.T, c testbed.ClusterOptions, n int, pg testbed.PostgresOptions, flags ...string) *hostsRig {
	t.Helper()
	pg.Settings = append(pg.Settings, "autovacuum = off")
	r := &hostsRig{sinkRig: &sinkRig{t: t, cluster: testbed.StartCluster(t, c), primary: testbed.NewPostgres(t, pg)}, flags: flags}
	first := r.add(r.primary, "--create")
	r.await(first, hostnote.Primary)
	first.Exec("create table marks (name text)")
	var err error
	r.log, err = r.cluster.Client(nil).Open(t.Context(), "main")
	testbed.Must(t, err)
	for len(r.hosts) < n {
		r.add(r.primary.Blank())
	}
	for _, h := range r.hosts[1:] {
		r.await(h, hostnote.Standby)
	}
	return r
}

// add launches a host.
func (r *hostsRig) add(p *testbed.Postgres, flags ...string) *testHost {
	h := &testHost{Postgres: p, name: fmt.Sprint("db", len(r.hosts)+1), routes: testbed.Addr(r.t)}
	p.UnderRun(r.cluster.Store, "main", slices.Concat([]string{"--failover", "--name", h.name, "--metrics", h.routes}, r.flags, flags)...)
	p.Env = append(p.Env, "PGUSER=postgres")
	r.hosts = append(r.hosts, h)
	p.Launch()
	return h
}

// ask returns a route's status, or 0 if there is no answer.
func (h *testHost) ask(method, path string) (status int, report hostnote.Report) {
	request, err := http.NewRequest(method, "http://"+h.routes+path, nil)
	if err != nil {
		return 0, report
	}
	response, err := (&http.Client{Timeout: time.Second, Transport: &http.Transport{DisableKeepAlives: true}}).Do(request)
	if err != nil {
		return 0, report
	}
	defer response.Body.Close()
	_ = json.NewDecoder(response.Body).Decode(&report) // an empty report has no role
	return response.StatusCode, report
}

func (h *testHost) report() hostnote.Report {
	_, report := h.ask(http.MethodGet, hostnote.ReportPath)
	return report
}

func (r *hostsRig) await(h *testHost, role hostnote.Role) {
	r.t.Helper()
	h.WaitUntil(fmt.Sprint(h.name, " to have the role ", role), func() bool { return h.report().Role == role })
}

// successor returns the one of the candidates that becomes the primary.
func (r *hostsRig) successor(candidates ...*testHost) (primary *testHost) {
	r.t.Helper()
	testbed.Eventually(r.t, "a host to take over", func() bool {
		i := slices.IndexFunc(candidates, func(h *testHost) bool { return h.report().Role == hostnote.Primary })
		if i >= 0 {
			primary = candidates[i]
		}
		return i >= 0
	})
	return primary
}

func (r *hostsRig) except(h *testHost) []*testHost {
	return slices.DeleteFunc(slices.Clone(r.hosts), func(other *testHost) bool { return other == h })
}

func (r *hostsRig) connInfo() string {
	var servers []*testbed.Postgres
	for _, h := range r.hosts {
		servers = append(servers, h.Postgres)
	}
	return testbed.ConnInfo(servers...)
}

func (r *hostsRig) load() *testbed.Load {
	load := testbed.LoadOptions{Clients: 2, Pause: 20 * time.Millisecond, Retry: 100 * time.Millisecond}.Start(r.t, r.connInfo())
	load.WaitMore(20)
	return load
}

// converge stops the load, and checks that the primary has all of it and that the others are standbys with the same rows.
func (r *hostsRig) converge(load *testbed.Load, primary *testHost) {
	r.t.Helper()
	load.WaitMore(20)
	load.Stop()
	load.Verify(primary.Postgres)
	checkIndexes(primary.Postgres)
	const digest = "select md5(string_agg(id || pad, '' order by id)) from testbed_load"
	for _, h := range r.except(primary) {
		r.await(h, hostnote.Standby)
		h.WaitFor("select exists (select from pg_extension where extname = 'amcheck')")
		h.WaitUntil("the same rows", func() bool {
			rows, _ := testbed.TryQuery[string](h.Postgres, digest)
			return rows == testbed.Query[string](primary.Postgres, digest)
		})
		h.Exec("select bt_index_check('testbed_load_pkey', true)")
	}
}
