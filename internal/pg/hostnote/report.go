package hostnote

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"sync"
	"time"

	"github.com/btrlog/pgbtrlog/internal/pg/pgwal"
)

const (
	// ReportVersion is that of Report's JSON.
	ReportVersion = 1
	// ReportPath is the route that always answers with a Report.
	ReportPath = "/host"
	// newsQuery, added to that, tells the host that the catalog has news. It is a hint, and no order.
	newsQuery = "news"

	askTimeout = 2 * time.Second
	maxReport  = 64 << 10
)

// Role is what a host is doing. The values are part of the routes' interface.
type Role string

// The roles. Only a Primary or a Standby is ready for clients.
const (
	Primary   Role = "primary"
	Standby   Role = "standby"
	Promoting Role = "promoting"
	Starting  Role = "starting"
	Building  Role = "building"
	Waiting   Role = "waiting"
	Stopping  Role = "stopping"
	// Unreachable is what Ask says of a host that gave no report.
	Unreachable Role = "unreachable"
)

// Report is the body of each of a host's routes.
type Report struct {
	Version  int            `json:"version"`
	Name     string         `json:"name"`
	Role     Role           `json:"role"`
	Timeline pgwal.Timeline `json:"timeline,omitempty"`
	// Position is what a primary has flushed, or a standby has replayed.
	Position pgwal.Pos `json:"position,omitzero"`
	// Lag is how far a standby's replay is behind the log. It is nil if the standby cannot tell.
	Lag       *uint64 `json:"lag_bytes,omitempty"`
	NoPromote bool    `json:"no_promote,omitempty"`
	// Problem says what it is waiting for, if that needs saying.
	Problem string `json:"problem,omitempty"`
}

// Address returns the HOST:PORT of a host's routes, or "" if it has none.
func (h Host) Address() string {
	if h.RoutesPort == 0 {
		return ""
	}
	return net.JoinHostPort(h.Machine, strconv.Itoa(h.RoutesPort))
}

// Ask returns each host's report, and waits for them at most two seconds.
func Ask(ctx context.Context, hosts []Host) []Report { return askAll(ctx, hosts, "") }

// Wake has the hosts that it can reach within two seconds read the catalog now, and not only at their next look.
func Wake(ctx context.Context, hosts ...Host) { askAll(ctx, hosts, newsQuery) }

// Wakes reports whether a request is one of Wake's.
func Wakes(request *http.Request) bool {
	return request.URL.Path == ReportPath && request.URL.RawQuery == newsQuery
}

func askAll(ctx context.Context, hosts []Host, query string) []Report {
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	reports := make([]Report, len(hosts))
	var questions sync.WaitGroup
	for i, h := range hosts {
		questions.Go(func() {
			if err := h.ask(ctx, query, &reports[i]); err != nil {
				reports[i] = Report{Version: ReportVersion, Name: h.Name, Role: Unreachable, NoPromote: h.NoPromote, Problem: err.Error()}
			}
		})
	}
	questions.Wait()
	return reports
}

func (h Host) ask(ctx context.Context, query string, report *Report) error {
	if h.Address() == "" {
		return errors.New("it runs without --metrics")
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, (&url.URL{Scheme: "http", Host: h.Address(), Path: ReportPath, RawQuery: query}).String(), nil)
	if err != nil {
		return err
	}
	// No proxy, and no redirection.
	response, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	switch err := json.NewDecoder(io.LimitReader(response.Body, maxReport)).Decode(report); {
	case report.Version > ReportVersion:
		return fmt.Errorf("its report has version %d; upgrade btrlog", report.Version)
	case err != nil || report.Name != h.Name:
		return fmt.Errorf("something else answers at %s", h.Address())
	}
	return nil
}
