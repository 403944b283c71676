package main

import (
	"fmt"
	"strings"

	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
)

// switchIP is this process's own address on the bridge.
const switchIP = "10.77.0.254"

// host is a network namespace on the bridge, and the one process that runs in it.
type host struct {
	*testbed.Process
	t        testbed.TB
	name, ip string
	command  []string
	env      []string
	lives    []*testbed.Process
}

// tool runs a program that takes its commands on the standard input.
func tool(t testbed.TB, script string, command ...string) {
	testbed.Command{Path: command[0], Args: command[1:], Stdin: strings.NewReader(script + "\n")}.MustRun(t)
}

// newNetwork joins hosts of the given names by Ethernet. Offloads are off, so a fault hits single packets.
func newNetwork(t testbed.TB, names []string) (hosts []*host) {
	for _, p := range testbed.NewNetwork(t, testbed.NetworkOptions{MTU: 1500}, names...).Places {
		hosts = append(hosts, &host{t: t, name: p.Name, ip: p.IP})
	}
	return hosts
}

// start starts the host's process unless it runs.
func (h *host) start() {
	if h.Process == nil || h.Exited() {
		h.Process = testbed.Command{Path: "ip", Args: append([]string{"netns", "exec", h.name}, h.command...), Env: h.env}.Start(h.t)
		h.lives = append(h.lives, h.Process)
	}
}

// enter moves the calling thread into the host's namespace.
func (h *host) enter() error { return testbed.Place{Name: h.name}.Enter() }

func (h *host) nft(script string) { tool(h.t, script, "ip", "netns", "exec", h.name, "nft", "-f", "-") }

// drop discards the packets that match, at the hook "input" or "output", until the result is called.
// A sender learns of a drop at its output, and of none at the receiver's input.
func (h *host) drop(hook, match string) (heal func()) {
	h.nft(fmt.Sprintf("table ip faults { chain %[1]s { type filter hook %[1]s priority 0; %[2]s drop; }; }", hook, match))
	return func() { h.nft("flush ruleset") }
}

func (h *host) ignore(others []*host) (heal func()) {
	var ips []string
	for _, o := range others {
		ips = append(ips, o.ip)
	}
	return h.drop("input", "ip saddr { "+strings.Join(ips, ", ")+" }")
}

func (h *host) lose(percent int) (heal func()) {
	return h.drop("input", fmt.Sprintf("iif eth0 numgen random mod 100 < %d", percent))
}

// each applies a fault to hosts, and returns what heals them all.
func each(hosts []*host, fault func(*host) func()) (heal func()) {
	var heals []func()
	for _, h := range hosts {
		heals = append(heals, fault(h))
	}
	return func() {
		for _, heal := range heals {
			heal()
		}
	}
}
