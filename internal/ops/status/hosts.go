package status

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/btrlog/pgbtrlog/btrlog"
	"github.com/btrlog/pgbtrlog/internal/pg/hostnote"
	"github.com/btrlog/pgbtrlog/internal/pg/pglog"
	"github.com/btrlog/pgbtrlog/internal/pg/pgwal"
)

// Host is one of btrlog run --failover, as it describes itself.
type Host struct {
	Name      string         `json:"name"`
	Address   string         `json:"address"` // of its routes
	Role      hostnote.Role  `json:"role"`
	Timeline  pgwal.Timeline `json:"timeline,omitempty"`
	Lag       *uint64        `json:"lag_bytes,omitempty"` // a standby's, if it can tell
	NoPromote bool           `json:"no_promote,omitempty"`
	Problem   string         `json:"problem,omitempty"`
}

func (d *Database) gatherHosts(ctx context.Context, log *btrlog.Log, catalog pglog.Catalog) error {
	d.FailoverPaused = catalog.Failover.Paused
	if catalog.Failover.Claims > 0 {
		d.heir = catalog.Failover.Host
	}
	hosts, err := hostnote.List(ctx, log)
	slices.SortFunc(hosts, func(a, b hostnote.Host) int { return strings.Compare(a.Name, b.Name) })
	for i, r := range hostnote.Ask(ctx, hosts) {
		d.Hosts = append(d.Hosts, Host{r.Name, hosts[i].Address(), r.Role, r.Timeline, r.Lag, r.NoPromote, r.Problem})
	}
	return err
}

func (h Host) describe() string {
	text := fmt.Sprintf("%s: %s", h.Name, h.Role)
	if h.Lag != nil {
		text += fmt.Sprintf(", %s behind", size(int64(*h.Lag)))
	}
	if h.NoPromote {
		text += ", never promoted"
	}
	if h.Problem != "" {
		text += fmt.Sprintf(" (%s)", h.Problem)
	}
	return text
}

func (d *Database) judgeHosts(log string) (found problems) {
	if d.FailoverPaused {
		found.add(Degraded, "failover of log %s is paused; btrlog failover resume ends that", log)
	}
	if len(d.Hosts) > 0 && d.Backups != nil && d.Backups.Count == 0 {
		found.addRisk(Degraded, "log %s has no base backup yet, so no host can be built, and its commits depend on the primary's disk", log)
	}
	for _, h := range d.Hosts {
		switch {
		case h.Address == "": // it has chosen not to be asked
		case h.Role == hostnote.Unreachable:
			found.add(Degraded, "host %s of log %s does not answer at %s; if it is gone for good, run btrlog failover forget", h.Name, log, h.Address)
		case h.Role == hostnote.Standby && h.Lag == nil:
			found.add(Degraded, "host %s of log %s does not reach the log, so it could not take over", h.Name, log)
		case (h.Role == hostnote.Primary || h.Role == hostnote.Standby) && h.Problem != "":
			found.add(Degraded, "host %s of log %s: %s", h.Name, log, flat(h.Problem))
		case h.Role != hostnote.Primary && h.Role != hostnote.Standby:
			found.add(Degraded, "host %s of log %s is %s", h.Name, log, flat(string(h.Role)))
		}
	}
	return found
}
