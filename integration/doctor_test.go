package integration

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
)

type finding struct{ Subject, Check, Level, Text, Fix string }

type diagnosis struct {
	t        *testing.T
	OK       bool
	Findings []finding
}

func runDoctor(t *testing.T, args ...string) diagnosis {
	t.Helper()
	r, d := testbed.Btrlog(t, append([]string{"doctor", "--json", "--timeout", "1m"}, args...)...).Run(t), diagnosis{t: t}
	if err := json.Unmarshal([]byte(r.Stdout), &d); err != nil || d.OK != (r.Code == 0) || r.Code > 1 {
		t.Fatalf("%v: %+v", err, r)
	}
	for _, f := range d.Findings {
		if (f.Level == "ok") != (f.Fix == "") || f.Level == "fail" && d.OK {
			t.Errorf("%+v in a report with ok = %v", f, d.OK)
		}
	}
	return d
}

// want returns the fix of a finding that must be there.
func (d diagnosis) want(level, check, text string) string {
	d.t.Helper()
	i := slices.IndexFunc(d.Findings, func(f finding) bool {
		return f.Level == level && f.Check == check && strings.Contains(fmt.Sprint(f), text)
	})
	if i < 0 {
		d.t.Fatalf("no %s for %s with %q in %+v", level, check, text, d.Findings)
	}
	return d.Findings[i].Fix
}

func TestDoctorOnTheStoreAndTheNodes(t *testing.T) {
	t.Parallel()
	s3 := testbed.StartS3(t)
	cluster := testbed.NewCluster(t, testbed.ClusterOptions{Store: s3.URL, Zones: []string{"a", "a", "b"}, NodeArgs: []string{"--workers", "2"}})
	nodes := cluster.Nodes
	nodes[0].Args = append(nodes[0].Args, "--driver", "portable")
	nodes[0].Start()
	// The second address is served by a node of another cluster, and the third by nobody.
	other := testbed.FileStore(t)
	testbed.Btrlog(t, "init", "--store", other, "--node", strings.Join([]string{nodes[0].Addr, nodes[1].Addr, nodes[2].Addr}, ",")).MustRun(t)
	nodes[1].Args = append(nodes[1].Args, "--store", other)
	nodes[1].Start()

	d := runDoctor(t, "--store", s3.URL, "--log", "main")
	d.want("ok", "conditional writes", "")
	d.want("warn", "log", `no log named "main"`)
	d.want("warn", "layout", "zone a alone")
	var port int
	fmt.Sscanf(nodes[0].Addr, "127.0.0.1:%d", &port) //nolint:errcheck // the next line fails if this did
	d.want("ok", "ports", fmt.Sprintf("TCP %d and UDP %[1]d-%d answer", port, port+1))
	d.want("ok", "mtu", nodes[0].Addr)
	d.want("warn", "driver", nodes[0].Addr)
	d.want("fail", "key", nodes[1].Addr)
	d.want("fail", "ports", nodes[2].Addr)
	d.want(map[string]string{"io_uring": "ok", "portable": "warn"}[defaultDriver()], "io_uring", "")

	runDoctor(t, "--store", s3.Ignoring("If-Match")).want("fail", "conditional writes", "ignores conditional writes (If-Match)")
	runDoctor(t, "--store", testbed.FileStore(t)).want("fail", "access", "btrlog init")
}
