package main

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/btrlog/pgbtrlog/btrlog"
	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
)

const logName = "soak"

// cluster is nodes and clients, each on a host of its own.
type cluster struct {
	t              testbed.TB
	store          *gateway
	disks          string
	nodes, clients []*host
	zones          []string
}

// newCluster makes the log and starts nothing. Six nodes lie in three zones.
func newCluster(t testbed.TB, nodes int, clients []string, flags func() []string) *cluster {
	c := &cluster{t: t, disks: testbed.Dir(t), zones: []string{""}}
	if nodes == 6 {
		c.zones = []string{"a", "b", "c"}
	}
	var names []string
	for i := range nodes {
		names = append(names, fmt.Sprint("node", i+1))
	}
	hosts := newNetwork(t, slices.Concat(names, clients))
	c.nodes, c.clients, c.store = hosts[:nodes:nodes], hosts[nodes:], newGateway(t)

	var members []btrlog.Node
	for i, h := range c.nodes {
		addr := h.ip + ":7400"
		members = append(members, btrlog.Node{Addr: addr, Zone: c.zones[i%len(c.zones)]})
		h.command = append([]string{testbed.Binary(t), "node", "--store", c.store.url, "--listen", addr, "--dir", c.disk(h)}, flags()...)
	}
	ctx := testbed.Context(t)
	testbed.Must(t, btrlog.Init(ctx, c.store.url, btrlog.Cluster{Nodes: members}))
	client, err := btrlog.Connect(ctx, c.store.url, nil)
	testbed.Must(t, err)
	_, err = client.Create(ctx, logName)
	testbed.Must(t, err)
	return c
}

func (c *cluster) disk(h *host) string { return filepath.Join(c.disks, h.name) }

func (c *cluster) hosts() []*host { return slices.Concat(c.nodes, c.clients) }

// cast gives a client's host the role that it plays from its next start.
func (c *cluster) cast(h *host, role string, seed uint64) {
	h.command = []string{testbed.Self(c.t), c.store.url, c.zones[seed%uint64(len(c.zones))], fmt.Sprint(seed)}
	h.env = []string{roleVariable + "=" + role}
}

func (c *cluster) startNodes() {
	for _, h := range c.nodes {
		h.start()
	}
	for _, h := range c.nodes {
		h.WaitOutput("node is ready")
	}
}

// snapshot copies the disks of the stopped nodes, the store and any further directories.
func (c *cluster) snapshot(more ...string) (putBack func()) {
	copies := map[string]string{}
	for _, dir := range append(more, c.disks, c.store.server.Dir) {
		copies[dir] = testbed.Dir(c.t)
		tool(c.t, "", "cp", "-aT", dir, copies[dir])
	}
	return func() {
		for dir, backup := range copies {
			testbed.Must(c.t, os.RemoveAll(dir))
			tool(c.t, "", "cp", "-aT", backup, dir) // with the attributes in which the S3 server keeps versions
		}
	}
}

func kill(hosts []*host) {
	var processes []*testbed.Process
	for _, h := range hosts {
		processes = append(processes, h.Process)
	}
	testbed.Kill(processes...)
}
