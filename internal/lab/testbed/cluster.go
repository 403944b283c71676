package testbed

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"

	"github.com/btrlog/pgbtrlog/btrlog"
)

// ClusterOptions may be left zero.
type ClusterOptions struct {
	Store       string   // URL; default a new file store
	Nodes       int      // default 3
	Zones       []string // one for each node
	Places      []Place  // one for each node; default loopback
	Dir         string   // holds the nodes' directories; default a new one for each
	WriteQuorum int
	Driver      string   // default TESTBED_DRIVER
	NodeArgs    []string // further flags of btrlog node
	Stock       bool     // no test-sized defaults: the nodes run as a user's would
}

// Cluster is an initialised store with a btrlog process for each node.
type Cluster struct {
	Store string
	Nodes []*Node
	t     TB
}

// Node is a member's process. Kill, Pause and Resume come from Process.
type Node struct {
	*Process
	Addr, Dir string
	Args      []string // what Start runs; later flags win
	place     Place
}

// initStore writes a cluster with new addresses into the store.
func initStore(t TB, o ClusterOptions) (storeURL string, members []btrlog.Node) {
	t.Helper()
	if storeURL = o.Store; storeURL == "" {
		storeURL = FileStore(t)
	}
	members = make([]btrlog.Node, cmp.Or(o.Nodes, len(o.Zones), 3))
	for i := range members {
		members[i].Addr = o.place(i).Addr(t)
		if o.Zones != nil {
			members[i].Zone = o.Zones[i]
		}
	}
	Must(t, btrlog.Init(Context(t), storeURL, btrlog.Cluster{Nodes: members, WriteQuorum: o.WriteQuorum}))
	return storeURL, members
}

func (o ClusterOptions) place(node int) Place {
	if o.Places == nil {
		return Place{}
	}
	return o.Places[node]
}

func (o ClusterOptions) driver() string { return cmp.Or(o.Driver, os.Getenv("TESTBED_DRIVER")) }

// NewCluster initialises the store and starts nothing.
func NewCluster(t TB, o ClusterOptions) *Cluster {
	t.Helper()
	storeURL, members := initStore(t, o)
	c := &Cluster{Store: storeURL, t: t}
	for i, member := range members {
		n := &Node{Process: &Process{t: t}, Addr: member.Addr, Dir: filepath.Join(Dir(t), "node"), place: o.place(i)}
		if o.Dir != "" {
			n.Dir = filepath.Join(o.Dir, fmt.Sprint("node", i+1))
		}
		n.Args = []string{"node", "--store", storeURL, "--listen", n.Addr, "--dir", n.Dir}
		if !o.Stock {
			n.Args = append(n.Args, "--preallocate", "16MiB")
		}
		if driver := o.driver(); driver != "" {
			n.Args = append(n.Args, "--driver", driver)
		}
		n.Args = append(n.Args, o.NodeArgs...)
		c.Nodes = append(c.Nodes, n)
	}
	return c
}

// StartCluster returns once all nodes answer.
func StartCluster(t TB, o ClusterOptions) *Cluster {
	t.Helper()
	c := NewCluster(t, o)
	c.Start()
	return c
}

// Start starts every node that is not running, and waits for them.
func (c *Cluster) Start() {
	c.t.Helper()
	for _, n := range c.Nodes {
		if !n.running() {
			n.Launch()
		}
	}
	for _, n := range c.Nodes {
		n.WaitReady()
	}
}

// Kill kills all nodes at once.
func (c *Cluster) Kill() {
	var processes []*Process
	for _, n := range c.Nodes {
		if n.running() {
			processes = append(processes, n.Process)
		}
	}
	Kill(processes...)
}

// Client connects the library. The options may be nil.
func (c *Cluster) Client(o *btrlog.Options) *btrlog.Client {
	c.t.Helper()
	return connect(c.t, c.Store, o)
}

func connect(t TB, storeURL string, o *btrlog.Options) *btrlog.Client {
	t.Helper()
	client, err := btrlog.Connect(Context(t), storeURL, o)
	Must(t, err)
	return client
}

func (n *Node) running() bool { return n.cmd != nil && !n.Exited() }

// Launch starts the node without waiting for it.
func (n *Node) Launch() {
	n.t.Helper()
	c := Btrlog(n.t, n.Args...)
	if n.place != (Place{}) {
		c.Confine = n.place.Enter
	}
	n.Process = c.startDaemon(n.t)
}

// WaitReady waits until the node answers.
func (n *Node) WaitReady() {
	n.t.Helper()
	n.WaitOutput("node is ready")
}

// Start starts the node and waits for it.
func (n *Node) Start() {
	n.t.Helper()
	n.Launch()
	n.WaitReady()
}

// Restart is kill -9, then Start.
func (n *Node) Restart() {
	n.t.Helper()
	n.Kill()
	n.Start()
}

// Wipe kills the node and removes its directory.
func (n *Node) Wipe() {
	n.t.Helper()
	n.Kill()
	Must(n.t, os.RemoveAll(n.Dir))
}
