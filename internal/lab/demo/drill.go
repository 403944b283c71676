package main

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
)

// drill is "make drill": three hosts under btrlog run --failover lose their primary in three ways, and nobody helps them.
func drill(t testbed.TB) {
	say := narrator()
	cluster := testbed.StartCluster(t, testbed.ClusterOptions{NodeArgs: []string{"--preallocate", "64MiB"}})
	say("Started three log nodes. Starting btrlog run --failover on three hosts; db2 and db3 have empty disks.")
	hosts := testbed.NewHosts(testbed.NewPostgres(t, testbed.PostgresOptions{Stock: true}))
	hosts.StartFailover(cluster.Store, logName)
	load := testbed.LoadOptions{Clients: 4, Pause: 10 * time.Millisecond, Timeout: time.Second}.Start(t, hosts.ConnInfo())
	load.WaitMore(100)
	say("Four clients have the list of hosts, and write down every commit that is acknowledged.")

	// watch shows each change of the hosts' roles, until done.
	var shown string
	watch := func(what string, done func(roles string) bool) {
		testbed.Eventually(t, what, func() bool {
			roles := rolesOf(hosts)
			if roles != shown {
				say("    %s%5d commits", roles, load.Acked())
			}
			shown = roles
			return done(roles)
		})
	}
	whole := func(roles string) bool {
		return strings.Count(roles, "standby") == 2 && strings.Contains(roles, "primary")
	}
	watch("the hosts", whole)

	for _, step := range []struct {
		blow, cure   string
		strike, mend func(*testbed.Host)
	}{
		{"Killing %s with kill -9, and deleting its data directory.", "Starting %s again.", (*testbed.Host).Destroy, (*testbed.Host).Launch},
		{"Freezing %s.", "Thawing %s, which still takes itself for the primary.", (*testbed.Host).Pause, (*testbed.Host).Resume},
		{"Running btrlog switchover.", "%s rejoins.", func(*testbed.Host) {
			testbed.StartBtrlog(t, "switchover", "--store", cluster.Store, "--log", logName)
		}, func(*testbed.Host) {}},
	} {
		old, start := hosts.WaitHealthy(), time.Now()
		say("%s", strings.ReplaceAll(step.blow, "%s", old.Name))
		step.strike(old)
		watch("a commit on another host", func(string) bool { return load.Acks()[load.Acked()-1].Server != old.Addr() })
		say("Commits go on after a pause of %.1f s. %s", load.LongestGap(start).Seconds(), fmt.Sprintf(step.cure, old.Name))
		step.mend(old)
		watch(old.Name+" to rejoin", whole)
		load.WaitMore(100)
	}

	load.Stop()
	hosts.WaitHealthy().Exec("create table the_end ()")
	fmt.Printf("\nacknowledged commits  %7d\n", load.Acked())
	for _, h := range hosts {
		h.WaitFor("select to_regclass('the_end') is not null")
		fmt.Printf("missing on %s        %7d\n", h.Name, load.Missing(h.Postgres))
		load.Verify(h.Postgres)
	}
}

func rolesOf(hosts testbed.Hosts) (roles string) {
	for _, h := range hosts {
		roles += fmt.Sprintf("%s %-11s", h.Name, cmp.Or(h.Probe("/host").Role, "-"))
	}
	return roles
}
