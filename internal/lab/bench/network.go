package main

import (
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
)

const (
	ethernetMTU = 1500
	// largeMTU lets packets be as large as on loopback.
	largeMTU = 65000
)

// link describes the way from this process and the primaries to the nodes, and to the peers' servers.
// The zero value is loopback.
type link struct {
	mtu   int
	delay time.Duration // added to a round trip
	loss  float64       // % of the packets in each direction
}

func (l link) String() string {
	if l == (link{}) {
		return "loopback"
	}
	return fmt.Sprintf("MTU %d, %v away, %v%% loss", l.mtu, l.delay, l.loss)
}

// network is three places for servers. The zero value has them all on loopback.
type network struct {
	ip     string // of this process
	places [3]testbed.Place
	wire   *wireState // nil unless there is one
	bridge string
	mtu    int
}

// networks counts those that this process has made.
var networks int

// on returns a bench whose servers lie at the end of a new link. Batches of segments cross it whole,
// as between cards with offloads, for TCP and UDP alike.
func (b *bench) on(l link) *bench {
	if l == (link{}) {
		return b
	}
	networks++
	var names []string
	for i := range b.places {
		names = append(names, fmt.Sprintf("net%d-%d", networks, i+1))
	}
	// A switch does not run the frames that it forwards through a firewall. The setting may not exist.
	_ = os.WriteFile("/proc/sys/net/bridge/bridge-nf-call-iptables", []byte("0"), 0)
	n := testbed.NewNetwork(b, testbed.NetworkOptions{Number: networks, MTU: l.mtu, Offload: true}, names...)
	far := &bench{b.TB, b.settings, network{ip: n.IP, places: [3]testbed.Place(n.Places), bridge: n.Bridge, mtu: l.mtu}}
	if l.delay > 0 || l.loss > 0 {
		far.wired().delay.Store(int64(l.delay / 2))
		far.wire.lose(l.loss)
	}
	return far
}

// wired puts a wire between this process and the bridge, unless there is one. Call it before any server starts.
func (b *bench) wired() *wireState {
	if b.wire != nil {
		return b.wire
	}
	path, near, far := filepath.Join(testbed.Dir(b), "state"), b.bridge+"-near", b.bridge+"-far"
	state, err := mapWireState(path)
	testbed.Must(b, err)
	b.wire = state
	process := b.startRaw(testbed.Place{}, wireCommand, path, near, far)
	b.Cleanup(func() {
		if process.Exited() {
			b.Errorf("the wire broke")
		}
	})
	// The bridge must not answer for the address any more, or packets would go around the wire.
	testbed.Place{}.Configure(b, `address flush dev %[1]s
		link set %[1]s arp off
		link set %[3]s mtu %[4]d txqueuelen 10000 master %[1]s up
		link set %[2]s mtu %[4]d txqueuelen 10000 up
		address add %[5]s/24 dev %[2]s`, b.bridge, near, far, b.mtu, b.ip)
	return state
}

func (s *wireState) lose(percent float64) { s.loss.Store(uint32(percent / 100 * million)) }

// startRaw starts a copy of this program that makes raw system calls, and so must never be interrupted by Go's runtime.
func (b *bench) startRaw(where testbed.Place, args ...string) *testbed.Process {
	p := testbed.Command{Path: testbed.Self(b), Args: args, Env: []string{"GOGC=off", "GODEBUG=asyncpreemptoff=1"}, Confine: where.Enter}.Start(b)
	p.WaitOutput("ready")
	return p
}
