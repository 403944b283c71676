package testbed

import (
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"time"
)

// Host is a server under a supervisor that fails over by itself, and that has the routes /primary and /replica.
type Host struct {
	*Postgres
	Name string
}

// Hosts serve one database.
type Hosts []*Host

// NewHosts returns first and two servers without a data directory, named db1 to db3, and starts nothing.
func NewHosts(first *Postgres) (hosts Hosts) {
	first.t.Helper()
	for i, p := range []*Postgres{first, first.Blank(), first.Blank()} {
		hosts = append(hosts, &Host{p, fmt.Sprint("db", i+1)})
	}
	return hosts
}

// StartFailover starts each under btrlog run --failover, with any further flags, and waits until all serve.
// The first begins the log with its database.
func (hosts Hosts) StartFailover(storeURL, log string, flags ...string) {
	t := hosts[0].t
	t.Helper()
	for _, h := range hosts {
		h.UnderRun(storeURL, log, append([]string{"--failover", "--name", h.Name, "--metrics", h.Routes()}, flags...)...)
	}
	later := hosts[0].Run
	hosts[0].Run = append(slices.Clip(later), "--create")
	hosts[0].Configure(Setting("unix_socket_directories", Dir(t)))
	hosts[0].Launch()
	hosts[0].Run = later
	hosts[:1].Primary()
	hosts.Revive()
	hosts.WaitHealthy()
}

// Revive launches those that do not run.
func (hosts Hosts) Revive() {
	for _, h := range hosts {
		if !h.running() {
			h.Launch()
		}
	}
}

// ConnInfo names them all.
func (hosts Hosts) ConnInfo() string {
	var servers []*Postgres
	for _, h := range hosts {
		servers = append(servers, h.Postgres)
	}
	return ConnInfo(servers...)
}

// Addr is PostgreSQL's address, as in Ack.Server.
func (h *Host) Addr() string { return fmt.Sprint(h.ip(), ":", h.Port) }

// Routes is the supervisor's address.
func (h *Host) Routes() string { return fmt.Sprint(h.ip(), ":", h.Port+1) }

// HostState is a supervisor's answer. It is zero if none came within a second.
type HostState struct {
	OK       bool `json:"-"`
	Role     string
	Timeline int
}

var prober = http.Client{Timeout: time.Second, Transport: &http.Transport{DisableKeepAlives: true}}

// Probe asks one route.
func (h *Host) Probe(route string) (s HostState) {
	response, err := prober.Get("http://" + h.Routes() + route)
	if err != nil {
		return s
	}
	defer response.Body.Close()
	s.OK = json.NewDecoder(response.Body).Decode(&s) == nil && response.StatusCode == http.StatusOK
	return s
}

// Primary waits until one of them is the primary.
func (hosts Hosts) Primary() *Host {
	hosts[0].t.Helper()
	return hosts.await("a primary", 0)
}

// WaitHealthy waits until one is the primary and all others follow it on its timeline, and returns the primary.
func (hosts Hosts) WaitHealthy() *Host {
	hosts[0].t.Helper()
	return hosts.await("a primary and its standbys", len(hosts)-1)
}

func (hosts Hosts) await(what string, standbys int) (primary *Host) {
	t := hosts[0].t
	t.Helper()
	Retry(t, what, func() error {
		var timeline int
		following, states := map[int]int{}, ""
		primary = nil
		for _, h := range hosts {
			if h.Exited() {
				t.Fatalf("waiting for %s: %s ended with %v", what, h.Name, h.cmd.ProcessState)
			}
			s := h.Probe("/primary")
			if s.OK {
				primary, timeline = h, s.Timeline
			} else if s = h.Probe("/replica"); s.OK {
				following[s.Timeline]++
			}
			states += fmt.Sprintf(" %s %+v", h.Name, s)
		}
		if primary == nil || following[timeline] < standbys {
			return fmt.Errorf("they say:%s", states)
		}
		return nil
	})
	return primary
}
