package conninfo

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/btrlog/pgbtrlog/btrlog"
)

// Connect opens a connection for queries, on Go's ordinary sockets.
func (s Server) Connect(ctx context.Context, replication, applicationName string) (*pgconn.PgConn, error) {
	config, err := s.Config(replication, applicationName)
	if err != nil {
		return nil, err
	}
	return s.Open(ctx, config)
}

// Open connects with what Config returned. It tries the host's addresses until a server answers.
func (s Server) Open(ctx context.Context, config *pgconn.Config) (*pgconn.PgConn, error) {
	addrs, err := config.LookupFunc(ctx, config.Host)
	if err != nil {
		return nil, err
	}
	var failures []error
	for _, addr := range addrs {
		pg, wrong, errs := s.tryAddress(ctx, config, addr)
		if pg != nil {
			return pg, nil
		}
		if wrong {
			return nil, configError{loginError{config.User, errs}}
		}
		failures = append(failures, errs...)
	}
	return nil, loginError{config.User, failures}
}

// tryAddress tries with and without TLS, as far as sslmode allows. The settings are wrong only if no
// attempt failed for a reason that may pass.
func (s Server) tryAddress(ctx context.Context, config *pgconn.Config, addr string) (pg *pgconn.PgConn, wrong bool, errs []error) {
	ctx, cancel := context.WithTimeout(ctx, config.ConnectTimeout)
	defer cancel()
	ways := []*tls.Config{config.TLSConfig}
	for _, fallback := range config.Fallbacks {
		ways = append(ways, fallback.TLSConfig)
	}
	wrong = true
	for _, way := range ways {
		a, err := s.try(ctx, config, addr, way)
		if err != nil && way != nil && config.SSLNegotiation == "direct" && a.unanswered() && !isWrong(err) {
			// A second failure rules out a server that merely restarted in between.
			if answer := s.askForTLS(ctx, config, addr); answer == 'S' || answer == 'N' {
				if a, err = s.try(ctx, config, addr, way); err != nil && a.unanswered() && !isTimeout(ctx, err) {
					err = wrongf("the server does not take sslnegotiation=direct, which needs PostgreSQL 17 or later with ssl = on: %w", err)
				}
			}
		}
		if err == nil {
			return a.pg, false, nil
		}
		if strings.Contains(err.Error(), noTLS) {
			if len(ways) > 1 {
				continue
			}
			// pgconn says the same of an error, such as that the server cannot fork.
			if answer := s.askForTLS(ctx, config, addr); answer != 0 && answer != 'E' && answer != 'S' {
				err = wrongf("%v does not offer TLS, which sslmode requires", s)
			}
		}
		wrong = wrong && isWrong(err)
		errs = append(errs, err)
		if !a.mayTryOtherWay(err) || ctx.Err() != nil {
			break
		}
	}
	return nil, wrong && len(errs) > 0, errs
}

func (s Server) try(ctx context.Context, base *pgconn.Config, addr string, way *tls.Config) (*attempt, error) {
	a := &attempt{config: base.Copy()}
	c := a.config
	c.TLSConfig, c.Fallbacks, c.ConnectTimeout = way, nil, 0
	c.LookupFunc = func(context.Context, string) ([]string, error) { return []string{addr}, nil }
	if !s.isSocket() {
		c.Host = addr // pgconn would take a directory in host for a socket, in spite of hostaddr
	}
	c.DialFunc = func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := base.DialFunc(ctx, network, address)
		if err == nil {
			a.dialed.Store(true)
		}
		return conn, err
	}
	c.BuildFrontend = func(r io.Reader, w io.Writer) *pgproto3.Frontend {
		a.from, a.to = r, w
		return base.BuildFrontend(a, a)
	}
	var err error
	a.pg, err = pgconn.ConnectConfig(ctx, c)
	if err == nil {
		return a, nil
	}
	if whole, ok := errors.AsType[*pgconn.ConnectError](err); ok {
		err = whole.Unwrap()
	}
	if own, ok := errors.AsType[configError](err); ok {
		return a, own // without pgconn's account of what it was doing
	}
	if strings.Contains(err.Error(), oldProtocol) {
		return a, wrongf("the server is too old for min_protocol_version=%s", c.MinProtocolVersion)
	}
	if refusal, ok := errors.AsType[*pgconn.PgError](err); ok && a.asked && !a.admitted && strings.HasPrefix(refusal.Code, "28") {
		if remark := s.passwordRemark(c); remark != "" {
			refusal.Message += "; " + remark
		}
		return a, refusal
	}
	return a, err
}

func (s Server) passwordRemark(config *pgconn.Config) (remark string) {
	if set, err := resolve(s.conninfo); err == nil {
		_, remark = s.password(set, config.RuntimeParams["replication"])
	}
	return remark
}

// askForTLS asks in the ordinary way, and returns the first byte of the answer, or 0 if none comes.
func (s Server) askForTLS(ctx context.Context, config *pgconn.Config, addr string) byte {
	c, err := config.DialFunc(ctx, "tcp", net.JoinHostPort(addr, strconv.Itoa(int(s.port))))
	if err != nil {
		return 0
	}
	defer c.Close()
	deadline, _ := ctx.Deadline()
	request, _ := new(pgproto3.SSLRequest).Encode(nil)
	if _, err := c.Write(request); err != nil || c.SetDeadline(deadline) != nil {
		return 0
	}
	var answer [1]byte
	_, _ = io.ReadFull(c, answer[:])
	return answer[0]
}

func isTimeout(ctx context.Context, err error) bool {
	return ctx.Err() != nil || pgconn.Timeout(err) || errors.Is(err, os.ErrDeadlineExceeded)
}

// pgconn's own refusals have no types, so they are known by their words.
const (
	noTLS       = "server refused TLS connection"
	oldProtocol = "server protocol version too low"
)

func isOwnRefusal(err error) bool {
	return slices.ContainsFunc([]string{"require_auth check failed", "sslcertmode check failed", "channel binding required"},
		func(words string) bool { return strings.Contains(err.Error(), words) })
}

// isWrong reports whether an attempt would fail again until somebody changes a setting.
func isWrong(err error) bool {
	if refusal, ok := errors.AsType[*pgconn.PgError](err); ok {
		// A bad value, a refused login, no such database, a bad name or no privilege, an unsupported
		// feature, a setting that no session may change.
		return slices.ContainsFunc([]string{"22", "28", "3D", "42", "0A", "55P02"},
			func(class string) bool { return strings.HasPrefix(refusal.Code, class) })
	}
	if alert, ok := errors.AsType[*net.OpError](err); ok && alert.Op == "remote error" {
		if strings.Contains(alert.Err.Error(), "expired certificate") {
			return false // ours, which may be about to be renewed
		}
		return slices.ContainsFunc([]string{"certificate", "protocol version", "handshake failure", "security", "decrypting message"},
			func(words string) bool { return strings.Contains(alert.Err.Error(), words) })
	}
	return errors.Is(err, btrlog.ErrConfig) || isOwnRefusal(err) || strings.Contains(err.Error(), "tls: failed to parse certificate")
}

// loginError lists the failed attempts on one line. Only Open says whether they add up to ErrConfig.
type loginError struct {
	user     string
	attempts []error
}

func (e loginError) Error() string {
	var texts []string
	for _, err := range e.attempts {
		if text := err.Error(); !slices.Contains(texts, text) {
			texts = append(texts, text)
		}
	}
	return fmt.Sprintf("cannot connect as %s: %s", e.user, strings.Join(texts, "; then "))
}

func (e loginError) Unwrap() []error {
	return slices.DeleteFunc(slices.Clone(e.attempts), func(err error) bool { return errors.Is(err, btrlog.ErrConfig) })
}

// checkSession applies target_session_attrs. It lets a standby pass for a primary, because the sink
// and doctor tell one themselves and have something to say about it.
func checkSession(want string) pgconn.ValidateConnectFunc {
	return func(_ context.Context, pg *pgconn.PgConn) error {
		if pg.ParameterStatus("in_hot_standby") == "on" {
			return nil
		}
		readOnly := pg.ParameterStatus("default_transaction_read_only") == "on"
		switch {
		case want == "standby", want == "read-only" && !readOnly:
			return wrongf("target_session_attrs is %s, but the server is a primary", want)
		case want == "read-write" && readOnly:
			return wrongf("target_session_attrs is read-write, but default_transaction_read_only is on")
		}
		return nil
	}
}
