//go:build long

package integration

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"math/big"
	"path/filepath"
	"strconv"
	"testing"
	"time"

	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
)

// The package conninfo is held against psql. This shows that each command goes through it.
func TestLongEveryCommandTakesLibpqsSettings(t *testing.T) {
	t.Parallel()
	p := testbed.NewPostgres(t, testbed.PostgresOptions{Settings: []string{"ssl = on", "wal_keep_size = 1GB"}})
	r := &sinkRig{t: t, cluster: testbed.StartCluster(t, testbed.ClusterOptions{}), primary: p}
	writeRevocableCertificate(t, p)
	p.WriteFile("pg_hba.conf", "host all,replication postgres 127.0.0.1/32 trust\nhostssl all,replication wal 127.0.0.1/32 scram-sha-256\n")
	p.WriteFile("pgpass", "db.test:*:*:wal:\uFB01ne\n") // SASLprep takes this ligature apart
	p.WriteFile("pg_service.conf", "[main]\nhost=db.test\nhostaddr=127.0.0.1\nuser=wal\nkeepalives=1\nkeepalives_idle=30\ngssencmode=prefer\n")
	p.Start()
	p.Exec("create role wal login superuser replication password 'fine'")
	file := func(name string) string { return filepath.Join(p.Dir, name) }
	command := func(name string, server *testbed.Postgres, settings string) testbed.Command {
		conninfo := fmt.Sprintf("port=%d sslrootcert=system channel_binding=require connect_timeout=90 %s", server.Port, settings)
		c := r.command(name, "-d", conninfo)
		if name == "dev" {
			c = testbed.Btrlog(t, name, "--dir", testbed.Dir(t), "--port", strconv.Itoa(testbed.Port(t)), "-d", conninfo+" application_name=dev")
		}
		c.Env = append(c.Env, "PGSERVICE=main", "PGSYSCONFDIR="+p.Dir, "PGPASSFILE="+file("pgpass"), "SSL_CERT_FILE="+file("server.crt"))
		return c
	}

	dev := command("dev", p, "").Start(t)
	p.WaitFor("select count(*) = 1 from pg_stat_replication where application_name = 'dev' and flush_lsn is not null")
	dev.Stop()
	p.WaitFor("select not active from pg_replication_slots")
	p.Exec("select pg_drop_replication_slot('btrlog')")
	r.exits(command("sink", p, "target_session_attrs=standby").Run(t), 2, "target_session_attrs")
	r.exits(command("sink", p, "options='-c no_such=1'").Run(t), 2, "no_such")
	r.sink = command("sink", p, "target_session_attrs=read-write wal_sender_timeout=1min").Start(t)
	r.protect()
	r.mark(p, "kept")
	r.exits(command("doctor", p, "").Run(t), 0, "the role may connect for replication")

	for _, name := range []string{"sink", "dev", "promote", "doctor"} {
		r.exits(command(name, p, "gssencmode=require").Run(t), 2, "gssencmode")
		r.exits(command(name, p, "sslcrl="+file("revoked.crl")).Run(t), 2, "is revoked")
	}

	standby := r.standby("")
	r.exits(command("promote", standby, "target_session_attrs=standby").Run(t), 0)
	r.wantMarks(standby, "kept")
}

// writeRevocableCertificate gives the server a certificate that has only a Common Name, and a list that revokes it.
func writeRevocableCertificate(t *testing.T, p *testbed.Postgres) {
	write := func(name, kind string) func([]byte, error) {
		return func(der []byte, err error) {
			testbed.Must(t, err)
			p.WriteFile(name, string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der})))
		}
	}
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	testbed.Must(t, err)
	from, to, serial := time.Now().Add(-time.Hour), time.Now().Add(time.Hour), big.NewInt(1)
	c := &x509.Certificate{
		Subject: pkix.Name{CommonName: "db.test"}, SerialNumber: serial, NotBefore: from, NotAfter: to, SubjectKeyId: []byte{1},
		IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCRLSign | x509.KeyUsageDigitalSignature,
	}
	write("server.key", "PRIVATE KEY")(x509.MarshalPKCS8PrivateKey(key))
	write("server.crt", "CERTIFICATE")(x509.CreateCertificate(rand.Reader, c, c, key.Public(), key))
	write("revoked.crl", "X509 CRL")(x509.CreateRevocationList(rand.Reader, &x509.RevocationList{
		Number: serial, ThisUpdate: from, NextUpdate: to,
		RevokedCertificateEntries: []x509.RevocationListEntry{{SerialNumber: serial, RevocationTime: from}},
	}, c, key))
}
