package conninfo

import (
	"crypto/tls"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/btrlog/pgbtrlog/btrlog"
	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
)

// A trial is one input, given to psql and to us. Unless it says otherwise, both must get in, as the
// same user, with the same protection and the same settings.
//
// In every text, $HOME is a new directory that holds the files, $PORT and $SOCKETS are the server's,
// and nothing listens on $CLOSED. The environment names the server and the role "anyone".
type trial struct {
	conninfo string
	env      []string
	files    files
	session  string // a part of what the server must say about our session

	refused string // a part of our error, which must be ErrConfig; psql must fail too
	passing bool   // that error may pass, so it must not be ErrConfig
	differs bool   // psql does the opposite, as docs/reference/connections.md or the package comment says
	since   int    // an older psql lacks the keyword, and is not asked
}

// files maps a name, and after a space a mode other than 0600, to the contents.
type files map[string]string

type rig struct {
	*testbed.Postgres
	sockets   string
	closed    int
	psql      testbed.Command
	psqlMajor int
}

const secret = "s3cret"

const rules = `
hostssl   all             certified 127.0.0.1/32 cert
hostssl   all             secure    127.0.0.1/32 trust
hostnossl all             plain     127.0.0.1/32 trust
host      all             certified,secure,plain 127.0.0.1/32 reject
host      all,replication postgres,anyone 127.0.0.1/32 trust
local     all             anyone                 trust
host      all             hashed,hashed_wide 127.0.0.1/32 md5
host      all             clear     127.0.0.1/32 password
host      all,replication all       127.0.0.1/32 scram-sha-256
local     all             all                    scram-sha-256
`

func startRig(t *testing.T, p *pki) *rig {
	r := &rig{Postgres: testbed.NewPostgres(t, testbed.PostgresOptions{}), sockets: testbed.Dir(t), closed: testbed.Port(t)}
	r.Configure("ssl = on", "ssl_ca_file = 'clients.crt'", testbed.Setting("unix_socket_directories", r.sockets+",@"+r.sockets))
	r.WriteFile("pg_hba.conf", rules)
	r.WriteFile("clients.crt", p.root.pem)
	r.WriteFile("server.crt", p.server.pem)
	r.WriteFile("server.key", p.server.keyPEM)
	r.Start()
	r.Exec(fmt.Sprintf(`create role anyone login replication; create role certified login; create role secure login;
		create role plain login; create role scram login replication password '%[1]s'; create role clear login password '%[1]s';
		set password_encryption = md5; create role hashed login password '%[1]s'`, secret))
	// A server that came without clients may be newer than psql, which can then use the server's libpq.
	r.psql = r.Tool("psql")
	if r.Major < 15 { // its own psql would not look in $HOME
		r.psql = testbed.DefaultTool(t, "psql")
	}
	version := testbed.Command{Path: r.psql.Path, Args: []string{"--version"}, Env: r.psql.Env}.MustRun(t)
	if _, err := fmt.Sscanf(version, "psql (PostgreSQL) %d", &r.psqlMajor); err != nil || r.psqlMajor < r.Major {
		r.psql.Env = r.Tool("postgres").Env
	}
	r.psql.Env = slices.DeleteFunc(r.psql.Env, func(v string) bool { return strings.HasPrefix(v, "PG") })
	r.psql.AsPostgres = false
	return r
}

// present makes the server show a certificate, followed by those of its issuers.
func (r *rig) present(t *testing.T, leaf *identity, issuers ...*identity) {
	t.Helper()
	chain := leaf.pem
	for _, issuer := range issuers {
		chain += issuer.pem
	}
	r.WriteFile("server.crt", chain)
	r.WriteFile("server.key", leaf.keyPEM)
	r.Configure()
	isolate(t)
	servers, _, err := Parse(r.ConnInfo() + " sslmode=require")
	testbed.Must(t, err)
	testbed.Retry(t, "the new certificate", func() error {
		pg, err := servers[0].Connect(testbed.Context(t), "", "test")
		if err != nil {
			return err
		}
		defer HangUp(pg)
		if shown := pg.Conn().(*tls.Conn).ConnectionState().PeerCertificates; !shown[0].Equal(leaf.Certificate) || len(shown) < 1+len(issuers) {
			return errors.New("it shows the old one")
		}
		return nil
	})
}

// isolate hides the settings and files of whoever runs the test, and returns the new home.
func isolate(t *testing.T) string {
	for _, variable := range os.Environ() {
		if name, _, _ := strings.Cut(variable, "="); strings.HasPrefix(name, "PG") {
			t.Setenv(name, "")
		}
	}
	home := t.TempDir()
	t.Setenv("HOME", home)
	t.Setenv("PGSYSCONFDIR", filepath.Join(home, "etc"))
	return home
}

const describeSession = `select concat_ws(' ', current_user, current_database(), coalesce(version, 'unencrypted'), client_dn,
	coalesce(host(inet_server_addr()), 'socket'), current_setting('work_mem'), current_setting('TimeZone'),
	current_setting('DateStyle'), current_setting('geqo'), current_setting('client_encoding'))
	from pg_stat_ssl where pid = pg_backend_pid()`

func (r *rig) run(t *testing.T, trials []trial) {
	for i, c := range trials {
		t.Run(strconv.Itoa(i), func(t *testing.T) {
			t.Logf("%q with %q", c.conninfo, c.env)
			r.compare(t, c)
		})
	}
}

func (r *rig) compare(t *testing.T, c trial) {
	home := isolate(t)
	expand := strings.NewReplacer("$HOME", home, "$PORT", strconv.Itoa(r.Port), "$SOCKETS", r.sockets, "$CLOSED", strconv.Itoa(r.closed)).Replace
	for name, text := range c.files {
		mode := os.FileMode(0o600)
		_, _ = fmt.Sscanf(name, "%s %o", &name, &mode)
		path := filepath.Join(home, name)
		testbed.Must(t, errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(expand(text)), mode), os.Chmod(path, mode)))
	}
	psql := r.psql
	psql.Args, psql.Env = []string{"-XwAt", "-d", expand(c.conninfo), "-c", describeSession}, slices.Clone(psql.Env)
	base := []string{"HOME=$HOME", "PGSYSCONFDIR=$HOME/etc", "PGHOST=127.0.0.1", "PGPORT=$PORT", "PGUSER=anyone", "PGDATABASE=postgres", "PGCONNECT_TIMEOUT=90"}
	for _, variable := range append(base, c.env...) {
		psql.Env = append(psql.Env, expand(variable))
		name, value, _ := strings.Cut(expand(variable), "=")
		t.Setenv(name, value)
	}
	var theirs *testbed.Process
	if c.since <= r.Major {
		theirs = psql.Start(t)
	}

	session, err := logIn(t, expand(c.conninfo))
	switch {
	case c.refused == "" && (err != nil || !strings.Contains(session, c.session)):
		t.Errorf("want a session with %q, got %q, %v", c.session, session, err)
	case c.refused != "" && (err == nil || !strings.Contains(err.Error(), c.refused)):
		t.Errorf("want an error with %q, got %q, %v", c.refused, session, err)
	case err != nil && errors.Is(err, btrlog.ErrConfig) == c.passing:
		t.Errorf("being ErrConfig must be %v for %v", !c.passing, err)
	case err != nil && strings.Contains(err.Error(), secret):
		t.Errorf("the error shows the password: %v", err)
	}
	if theirs == nil {
		return
	}
	result := theirs.Wait()
	if admitted := result.Code == 0; admitted != (c.refused == "" != c.differs) || admitted && err == nil && strings.TrimSpace(result.Stdout) != session {
		t.Errorf("we got %q, %v, but psql %+v", session, err, result)
	}
}

// logIn takes the first host that lets it in.
func logIn(t *testing.T, conninfo string) (string, error) {
	servers, _, err := Parse(conninfo)
	for _, s := range servers {
		pg, failure := s.Connect(testbed.Context(t), "", "test")
		if err = failure; err == nil {
			defer HangUp(pg)
			return QueryValue(testbed.Context(t), pg, describeSession)
		}
	}
	return "", err
}
