//go:build long

package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
)

// machine is a network and an /etc/hosts of its own. It has no DNS, and no way out.
type machine struct {
	t     *testing.T
	pid   string
	hosts string
}

const machineNames = "10.9.0.1 a\n10.9.0.2 b\n"

// twoMachines returns a and b, joined by a link.
func twoMachines(t *testing.T, mtu int) (a, b machine) {
	if os.Geteuid() != 0 {
		t.Skip("network namespaces need root")
	}
	start := func() machine {
		dir := testbed.Dir(t)
		holder := testbed.Command{Path: "unshare", Dir: dir, Args: []string{"--net", "--mount", "sh", "-ec",
			"echo 'hosts: files' >nsswitch.conf; touch hosts; mount --bind hosts /etc/hosts; mount --bind nsswitch.conf /etc/nsswitch.conf;" +
				"ip link set lo up; echo ready; exec sleep infinity"}}.Start(t)
		holder.WaitOutput("ready")
		m := machine{t, fmt.Sprint(holder.Pid()), filepath.Join(dir, "hosts")}
		m.setHosts(machineNames)
		return m
	}
	a, b = start(), start()
	a.sh("ip link add wire type veth peer name wire netns " + b.pid)
	for i, m := range []machine{a, b} {
		m.sh(fmt.Sprintf("ip address add 10.9.0.%d/24 dev wire; ip link set wire mtu %d up", i+1, mtu))
	}
	return a, b
}

func (m machine) setHosts(text string) { testbed.Must(m.t, os.WriteFile(m.hosts, []byte(text), 0o644)) }

func (m machine) command(args ...string) testbed.Command {
	return testbed.Command{Path: "nsenter", Args: append([]string{"--target", m.pid, "--net", "--mount"}, args...)}
}

func (m machine) sh(script string) { m.command("sh", "-ec", script).MustRun(m.t) }

func (m machine) drop(match string) {
	m.sh("nft 'table inet test { chain in { type filter hook prerouting priority -500; iifname wire " + match + " drop; }; }'")
}

func (m machine) btrlog(store string, args ...string) testbed.Command {
	return m.command(append(append([]string{testbed.Binary(m.t)}, args...), "--store", store)...)
}

func (m machine) startNode(store, dir string, flags ...string) *testbed.Process {
	node := m.btrlog(store, append([]string{"node", "--dir", dir, "--workers", "1", "--preallocate", "16MiB"}, flags...)...).Start(m.t)
	node.WaitOutput("node is ready")
	return node
}

func newStoreOf(a machine) string {
	store := testbed.FileStore(a.t)
	a.btrlog(store, "init", "--node", "a:7400", "--node", "b:7400").MustRun(a.t)
	return store
}

func TestLongANodeThatCannotBeReachedSaysWhy(t *testing.T) {
	t.Parallel()
	a, b := twoMachines(t, 1500)
	store, dir, peerDir := newStoreOf(a), testbed.Dir(t), testbed.Dir(t)
	a.setHosts("127.0.1.1 a\n10.9.0.2 b\n")
	peer := b.startNode(store, peerDir, "--listen", "b:7400")
	node := a.startNode(store, dir, "--listen", "a:7400")
	node.WaitOutput("--listen 0.0.0.0:7400 --member a:7400")
	for _, m := range []machine{a, b} {
		if out := m.btrlog(store, "doctor").Run(t).Stdout; !strings.Contains(out, "127.0.1.1") || !strings.Contains(out, "/etc/hosts") {
			t.Errorf("doctor does not name the cause:\n%s", out)
		}
	}
	node.Stop()
	node = a.startNode(store, dir, "--listen", "0.0.0.0:7400", "--member", "a:7400")
	b.btrlog(store, "log", "append", "--log", "x", "needs both nodes").MustRun(t)

	// The other machine has a wrong address for it, which nothing here can show.
	node.Stop()
	peer.Stop()
	a.setHosts(machineNames)
	b.setHosts("10.9.0.3 a\n10.9.0.2 b\n")
	b.startNode(store, peerDir, "--listen", "b:7400")
	a.startNode(store, dir, "--listen", "a:7400").WaitOutput("none of them has reached it")
}

func TestLongLargeRecordsCrossAPathThatDropsJumboFrames(t *testing.T) { crossNarrowPath(t, 9100) }

// The firewall sees a burst before it is cut into packets, so each packet alone would pass.
func TestLongLargeRecordsCrossAPathThatDropsOffloadedBursts(t *testing.T) { crossNarrowPath(t, 1500) }

func crossNarrowPath(t *testing.T, mtu int) {
	t.Parallel()
	a, b := twoMachines(t, mtu)
	store := newStoreOf(a)
	a.drop("meta length > 1500")
	b.drop("meta length > 1500")
	a.startNode(store, testbed.Dir(t), "--listen", "a:7400")
	b.startNode(store, testbed.Dir(t), "--listen", "b:7400")
	record := strings.Repeat("x", 50000)
	b.btrlog(store, "log", "append", "--log", "x", record).MustRun(t)
	if got := a.btrlog(store, "log", "cat", "--log", "x").MustRun(t); got != record+"\n" {
		t.Errorf("read %d bytes", len(got))
	}
}

func TestLongASinkSaysThatItsHostDoesNotExistAndWaitsForIt(t *testing.T) {
	t.Parallel()
	a, _ := twoMachines(t, 1500)
	sink := a.btrlog(newStoreOf(a), "sink", "--log", "main", "-d", "host=db1").Start(t)
	sink.WaitOutput(`there is no host named \"db1\"`)
	a.setHosts(machineNames + "10.9.0.2 db1\n")
	sink.WaitOutput("connection refused")
}
