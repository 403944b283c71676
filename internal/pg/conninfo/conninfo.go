// Package conninfo connects to the hosts of a libpq connection string one by one, as libpq would.
//
// It reads the string, the environment and the user's files itself, and leaves only the wire protocol
// to pgconn, which parts from libpq in many ways. docs/reference/connections.md lists where we do,
// but for these, in which we are more lenient:
//
//   - A session's server settings may be keywords. database, servicefile and PGSSLPASSWORD work too.
//   - An empty variable, or an empty sslmode or other mode, counts as unset.
//   - sslrootcert=system raises any sslmode to verify-full; sslnegotiation=direct raises prefer to require.
//   - Without revocation lists, the root file may hold only an intermediate certificate.
//   - A service file may have spaces around "=". Files may begin with a byte-order mark.
//   - In .pgpass, localhost serves for every socket, and replication and dbname stand in for each other.
//
// An error that retrying cannot mend matches btrlog.ErrConfig. No error holds a password.
package conninfo

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"golang.org/x/sys/unix"

	"github.com/btrlog/pgbtrlog/btrlog"
)

const defaultConnectTimeout = 5 * time.Second

// Server is one host of a connection string. The string and its files are read anew for each
// connection, so that rotated passwords and certificates take effect.
type Server struct {
	conninfo string
	host     string // a name, an address or a socket's directory; may be empty if hostaddr is not
	hostaddr string // if set, where to connect; host then serves only for certificates and passwords
	port     uint16
}

// Parse returns the hosts of a connection string, and its application name if it has one. It finds
// every mistake that shows without a server.
func Parse(conninfo string) (servers []Server, applicationName string, err error) {
	set, err := resolve(conninfo)
	if err != nil {
		return nil, "", err
	}
	if servers, err = set.servers(conninfo); err != nil {
		return nil, "", err
	}
	for _, s := range servers {
		if _, err := s.config(set, "", ""); err != nil {
			return nil, "", err
		}
	}
	balance(set, servers)
	return servers, set["application_name"], nil
}

func balance[T any](set settings, choices []T) {
	if set["load_balance_hosts"] == "random" {
		rand.Shuffle(len(choices), func(i, j int) { choices[i], choices[j] = choices[j], choices[i] })
	}
}

// WantsStandby reports whether target_session_attrs rules out a primary that takes writes.
func (s Server) WantsStandby() bool {
	set, err := resolve(s.conninfo)
	return err == nil && slices.Contains([]string{"standby", "read-only"}, set["target_session_attrs"])
}

// Config returns the settings for this host alone, which the caller may adjust and then give to Open.
// replication is "true", "database" or empty.
func (s Server) Config(replication, applicationName string) (*pgconn.Config, error) {
	set, err := resolve(s.conninfo)
	if err != nil {
		return nil, err
	}
	return s.config(set, replication, applicationName)
}

func (s Server) config(set settings, replication, applicationName string) (*pgconn.Config, error) {
	config, err := protocolConfig(set)
	if err != nil {
		return nil, err
	}
	config.Host, config.Port = cmp.Or(s.host, s.hostaddr), s.port
	config.User, config.Database = set["user"], set["dbname"]
	config.Password, _ = s.password(set, replication)
	config.RuntimeParams = set.forServer()
	config.RuntimeParams["application_name"] = applicationName
	if replication != "" {
		config.RuntimeParams["replication"] = replication
	}
	config.ConnectTimeout = cmp.Or(set.duration("connect_timeout", time.Second), defaultConnectTimeout)
	config.LookupFunc, config.DialFunc = s.lookUp(set), s.dial(set)
	config.ValidateConnect = checkSession(set["target_session_attrs"])
	return config, s.secure(config, set)
}

// protocolConfig has pgconn make a Config, as it insists on doing, from the settings that it treats
// as libpq does. The others get values that keep it from reading the environment and the user's files.
func protocolConfig(set settings) (*pgconn.Config, error) {
	text := "host=/ port=1 user=- password=- sslmode=disable connect_timeout=0 target_session_attrs=any"
	for _, key := range []string{"channel_binding", "require_auth", "min_protocol_version", "max_protocol_version", "sslcertmode", "sslnegotiation"} {
		text += fmt.Sprintf(" %s='%s'", key, strings.NewReplacer(`\`, `\\`, `'`, `\'`).Replace(set[key]))
	}
	// Only another service overrides PGSERVICE, which pgconn would not find in the system's file.
	if os.Getenv("PGSERVICE") != "" {
		fd, err := unix.MemfdCreate("service", unix.MFD_CLOEXEC)
		if err != nil {
			return nil, wrongf("PGSERVICE cannot be used here (memfd_create: %w); put service=NAME into the connection string instead", err)
		}
		file := os.NewFile(uintptr(fd), "service")
		defer file.Close()
		if _, err := file.WriteString("[empty]\n"); err != nil {
			return nil, err
		}
		text += fmt.Sprint(" service=empty servicefile=/proc/self/fd/", fd)
	}
	config, err := pgconn.ParseConfig(text)
	if err != nil {
		_, cause, _ := strings.Cut(err.Error(), "`: ") // before it stands our own text
		return nil, wrongf("the connection settings: %s", cmp.Or(cause, err.Error()))
	}
	return config, nil
}

// configError matches btrlog.ErrConfig, and says only its cause.
type configError struct{ error }

func (e configError) Unwrap() []error { return []error{btrlog.ErrConfig, e.error} }

func wrongf(format string, args ...any) error { return configError{fmt.Errorf(format, args...)} }
