package conninfo

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"sync/atomic"
	"syscall"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"
)

// maxLoginMessage is libpq's bound on what a server may say before it has admitted a client.
const maxLoginMessage = 30000

// attempt is one try to log in. It reads the server's messages on their way to pgconn until the
// login is over, because pgconn tells neither which method the server chose nor how far it got.
type attempt struct {
	config *pgconn.Config
	pg     *pgconn.PgConn
	from   io.Reader
	to     io.Writer
	held   []byte // the start of a message

	dialed   atomic.Bool // pgconn dials again, in the background, to cancel
	heard    bool        // the server has sent a message
	asked    bool        // for a password
	admitted bool
}

func (a *attempt) Read(p []byte) (int, error) {
	n, err := a.from.Read(p)
	if a.admitted {
		return n, err
	}
	const header = 5
	a.held = append(a.held, p[:n]...)
	for !a.admitted && len(a.held) >= header {
		kind, size := a.held[0], binary.BigEndian.Uint32(a.held[1:])
		if size < header-1 || size > maxLoginMessage {
			if kind == 'E' { // in the form of protocol 2, as when the server cannot fork
				return 0, errors.New("the server said: " + string(bytes.Trim(a.held[1:], "\x00\n")))
			}
			return 0, wrongf("the answer is not PostgreSQL's; check host and port")
		}
		if len(a.held) <= int(size) {
			break
		}
		body := a.held[header : 1+size]
		a.held, a.heard = a.held[1+size:], true
		if kind == 'R' && len(body) >= 4 {
			if err := a.follow(binary.BigEndian.Uint32(body), body[4:]); err != nil {
				return 0, err
			}
		}
	}
	return n, err
}

// Write hides from the login that the server has hung up, so that the next read finds its reason.
// A TLS 1.3 server, for one, refuses a certificate while the client is already writing.
func (a *attempt) Write(p []byte) (int, error) {
	n, err := a.to.Write(p)
	if !a.admitted && (errors.Is(err, syscall.ECONNRESET) || errors.Is(err, syscall.EPIPE)) {
		return len(p), nil
	}
	return n, err
}

// follow sees an authentication request just before pgconn answers it.
func (a *attempt) follow(request uint32, body []byte) error {
	const cure = ", which btrlog lacks; give the role a line with scram-sha-256 or cert in pg_hba.conf"
	switch request {
	case pgproto3.AuthTypeOk:
		a.admitted = true
	case pgproto3.AuthTypeCleartextPassword, pgproto3.AuthTypeMD5Password:
		a.asked = true
	case pgproto3.AuthTypeGSS, pgproto3.AuthTypeSSPI:
		return wrongf("the server asks for GSSAPI or SSPI authentication" + cure)
	case pgproto3.AuthTypeSASL:
		if !bytes.Contains(body, []byte("SCRAM-SHA-256")) {
			return wrongf("the server asks for %q authentication"+cure, bytes.Trim(body, "\x00"))
		}
		a.asked = true
		a.config.Password = scramPassword(a.config.Password)
	}
	return nil
}

// unanswered reports whether something took the connection, but sent no message.
func (a *attempt) unanswered() bool { return a.dialed.Load() && !a.heard }

// mayTryOtherWay reports whether libpq would go on from TLS to none, or the reverse. It does after a
// failure of TLS and after the server's refusal of the login, but not after a refusal of its own.
func (a *attempt) mayTryOtherWay(err error) bool {
	if refusal, ok := errors.AsType[*pgconn.PgError](err); ok {
		const startingUp = "57P03"
		return !a.admitted && refusal.Code != startingUp && (!a.asked || a.config.Password != "")
	}
	return a.unanswered()
}
