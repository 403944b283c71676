package conninfo

import (
	"crypto/x509"
	"encoding/asn1"
	"encoding/pem"
	"maps"
	"net"
	"slices"
	"testing"
	"time"
)

const (
	rootFile = ".postgresql/root.crt"
	listFile = ".postgresql/root.crl"
	certFile = ".postgresql/postgresql.crt"
	keyFile  = ".postgresql/postgresql.key"
)

func (r *rig) modeTrials(t *testing.T, p *pki) {
	root, stranger := files{rootFile: p.root.pem}, files{rootFile: p.stranger.pem}
	direct := trial{conninfo: "sslnegotiation=direct sslmode=require", since: 17}
	if r.Major < 17 {
		direct.refused = "sslnegotiation=direct"
	}
	forServers := []byte{0x30, 12, 0x30, 10, 6, 8, 0x2b, 6, 1, 5, 5, 7, 3, 1}
	notForServers := slices.Concat([]byte{0x30, 12, 0xa0}, forServers[3:])
	r.run(t, []trial{
		{conninfo: "sslmode=allow", session: "unencrypted"},
		{conninfo: "sslmode=allow user=secure", session: "TLS"},
		{conninfo: "user=plain", session: "unencrypted"},
		{conninfo: "sslmode=disable user=secure", refused: "pg_hba.conf"},
		{conninfo: "sslmode=disable sslrootcert=$HOME/absent sslcrl=$HOME/absent"},
		{conninfo: "sslrootcert=$HOME/absent sslcert=$HOME/absent", session: "TLS"},
		{files: stranger, session: "unencrypted"},
		{conninfo: "user=secure", files: stranger, refused: "unknown authority"},
		{conninfo: "sslmode=require", files: stranger, refused: "unknown authority"},
		{conninfo: "sslmode=require", files: files{rootFile: "nothing"}, refused: "no certificate"},
		{conninfo: "sslmode=require sslrootcert=$HOME/absent", refused: "sslrootcert", differs: true},
		{conninfo: "sslmode=verify-ca", refused: "sslrootcert"},
		{conninfo: "sslmode=verify-full", refused: "root.crt is missing"},
		{conninfo: "sslmode=verify-ca host=other.test hostaddr=127.0.0.1", files: root},
		{conninfo: "sslmode=verify-ca", files: files{rootFile: p.root.pem + "text\n" + p.stranger.pem}},
		{conninfo: "sslmode=verify-ca", files: files{rootFile: encodePEM("TRUSTED CERTIFICATE", slices.Concat(p.root.Raw, forServers))}},
		{conninfo: "sslmode=verify-ca", files: files{rootFile: encodePEM("TRUSTED CERTIFICATE", slices.Concat(p.root.Raw, notForServers))}, refused: "sslrootcert"},
		{env: env("PGSSLMODE=verify-full", "PGSSLROOTCERT=$HOME/ca"), files: files{"ca": p.root.pem}, since: 15},
		{conninfo: "sslmode=verify-full host=DB.test hostaddr=127.0.0.1 sslsni=0", files: root},
		{conninfo: "sslmode=verify-full host=a.wild.test hostaddr=127.0.0.1", files: root},
		{conninfo: "sslmode=verify-full host=a.b.wild.test hostaddr=127.0.0.1", files: root, refused: "a.b.wild.test"},
		{conninfo: "sslmode=verify-full host=server hostaddr=127.0.0.1", files: root, refused: "verify-full"},
		{conninfo: "sslmode=verify-full host='' hostaddr=127.0.0.1", files: root, refused: "hostaddr"},
		{conninfo: "sslrootcert=system", files: root, since: 16, refused: "the system's roots"},
		{conninfo: "sslrootcert=system sslmode=require", since: 16, refused: "the system's roots"},
		{conninfo: "ssl_max_protocol_version=tlsv1.2", session: "TLSv1.2"},
		{conninfo: "ssl_max_protocol_version=TLSv1.1", refused: "ssl_max_protocol_version"},
		{conninfo: "sslmode=require ssl_min_protocol_version=TLSv1 ssl_max_protocol_version=TLSv1.1", refused: "protocol version"},
		{env: env("PGSSLMINPROTOCOLVERSION=1.3"), refused: "ssl_min_protocol_version"},
		{conninfo: "sslnegotiation=direct sslmode=allow", since: 17, refused: "sslnegotiation"},
		{conninfo: "sslkeylogfile=$HOME/keys", since: 18, session: "TLS"},
		direct,
	})
}

func (r *rig) clientKeyTrials(t *testing.T, p *pki) {
	const login = "user=certified sslmode=require "
	key := func(name string) files { return files{certFile: p.client.pem, keyFile: p.keyFile(name)} }
	expired := p.issue(p.root, "certified", x509.Certificate{NotAfter: time.Now().Add(-24 * time.Hour)})
	r.run(t, []trial{
		{conninfo: login, files: files{certFile: expired.pem, keyFile: expired.keyPEM}, refused: "expired", passing: true},
		{conninfo: login, files: key("pkcs8"), session: "CN=certified"},
		{conninfo: login, files: key("pkcs8-der")},
		{conninfo: login, files: key("traditional-der")},
		{conninfo: login, files: key("with-parameters")},
		{conninfo: login + "sslpassword=sesame", files: key("traditional-aes")},
		{conninfo: login + "sslpassword=sesame", files: key("pkcs8-aes")},
		{conninfo: login + "sslpassword=sesame", files: key("pkcs8-des")},
		{conninfo: "sslpassword=sesame", files: key("pkcs8-scrypt"), refused: "openssl pkcs8", differs: true},
		{conninfo: login + "sslpassword=s3cret", files: key("pkcs8-aes"), refused: "sslpassword"},
		{conninfo: login + "sslpassword=s3cret", files: key("traditional-aes"), refused: "sslpassword"},
		{conninfo: login + "sslcert=$HOME/c", files: files{"c": p.client.pem, keyFile: p.client.keyPEM}},
		{conninfo: login, env: env("PGSSLCERT=$HOME/both", "PGSSLKEY=$HOME/both"), files: files{"both": p.farClient.pem + p.middle.pem + p.client.keyPEM}},
		{conninfo: login, files: files{certFile: p.farClient.pem, keyFile: p.client.keyPEM}, refused: "certificate authority"},
		{conninfo: login, refused: "certificate"},
		{conninfo: login, files: files{certFile: p.client.pem}, refused: "sslkey"},
		{conninfo: login, files: files{certFile: p.root.pem, keyFile: p.client.keyPEM}, refused: "does not match"},
		{conninfo: login, files: files{certFile: p.client.pem, keyFile + " 604": p.client.keyPEM}, refused: "chmod"},
		{files: files{certFile: p.client.pem, keyFile + " 660": p.client.keyPEM}, session: "unencrypted"},
		{conninfo: login + "sslkey=absent:key", files: key("pkcs8"), refused: "engine"},
		{conninfo: login + "sslcertmode=disable", files: key("pkcs8"), since: 16, refused: "certificate"},
		{conninfo: "sslcertmode=require", files: key("pkcs8"), since: 16},
		{conninfo: "sslcertmode=require", since: 16, refused: "sslcertmode"},
	})
}

func (r *rig) revocationTrials(t *testing.T, p *pki) {
	const mode = "sslmode=verify-ca "
	trusting := func(more files) files {
		all := files{rootFile: p.root.pem}
		maps.Copy(all, more)
		return all
	}
	clean, revoking := p.list(p.root, p.client), p.list(p.root, p.server)
	expired := p.signList(p.root, func(list *revocationList) { list.TBSCertList.NextUpdate = time.Now().UTC().Add(-24 * time.Hour) })
	forged := p.list(p.authority(nil, "root"))
	der, _ := pem.Decode([]byte(revoking))
	hashed, scope := "lists/"+hashedName(p.root), asn1.ObjectIdentifier{2, 5, 29, 28}
	ofLeaves, ofIssuers := p.listWith(p.root, scope, 0x30, 3, 0x81, 1, 0xff), p.listWith(p.root, scope, 0x30, 3, 0x82, 1, 0xff)
	r.run(t, []trial{
		{conninfo: mode, files: trusting(files{listFile: p.list(p.stranger, p.server) + clean})},
		{conninfo: "sslmode=verify-full host=db.test hostaddr=127.0.0.1", files: trusting(files{listFile: revoking}), refused: "revoked"},
		{conninfo: "sslmode=require", env: env("PGSSLCRL=$HOME/f"), files: trusting(files{"f": revoking, listFile: clean}), refused: "revoked"},
		{conninfo: mode + "sslcrldir=$HOME/lists", files: trusting(files{hashed: clean, listFile: revoking})},
		{conninfo: mode, env: env("PGSSLCRLDIR=$HOME/lists"), files: trusting(files{hashed: revoking}), refused: "revoked"},
		{conninfo: mode + "sslcrldir=$HOME/lists", files: trusting(files{"lists/root.crl": clean}), refused: "rehash"},
		{conninfo: mode, files: trusting(files{listFile: expired}), refused: "valid only", passing: true},
		{conninfo: mode, files: trusting(files{listFile: forged}), refused: "no revocation list"},
		{conninfo: mode, files: trusting(files{listFile: ofIssuers}), refused: "no revocation list"},
		{conninfo: mode, files: trusting(files{listFile: p.listWith(p.root, asn1.ObjectIdentifier{1, 2, 3}, 5, 0)}), refused: "no revocation list"},
		{conninfo: mode, files: trusting(files{listFile: ofLeaves + ofIssuers})},
		// libpq passes over a list that it cannot use.
		{conninfo: "sslcrl=$HOME/absent", files: trusting(nil), refused: "sslcrl", differs: true},
		{conninfo: mode, files: trusting(files{listFile: "nothing"}), refused: "not a revocation list", differs: true},
		{conninfo: mode, files: trusting(files{listFile: string(der.Bytes)}), refused: "revoked", differs: true},
		{conninfo: "sslmode=require sslcrl=$HOME/f", files: files{"f": revoking}, refused: "sslcrl", differs: true},
	})

	far := p.issue(p.middle, "db.test", x509.Certificate{})
	r.present(t, far, p.middle)
	both := p.root.pem + p.middle.pem
	r.run(t, []trial{
		{conninfo: mode, files: trusting(files{listFile: clean + p.list(p.middle)})},
		{conninfo: mode, files: trusting(files{listFile: p.list(p.middle)}), refused: "no revocation list"},
		{conninfo: mode, files: trusting(files{listFile: clean + p.list(p.middle, far)}), refused: "revoked"},
		{conninfo: mode, files: files{rootFile: both, listFile: p.list(p.root, p.middle) + p.list(p.middle)}, refused: `"CN=middle" is revoked`},
		{conninfo: mode, files: files{rootFile: p.middle.pem, listFile: p.list(p.middle)}, refused: "unknown authority"},
		{conninfo: mode, files: files{rootFile: p.middle.pem}, differs: true},
	})
}

func (r *rig) certificateTrials(t *testing.T, p *pki) {
	named := func(host string, root *identity, refused string) trial {
		return trial{conninfo: "sslmode=verify-full hostaddr=127.0.0.1 host=" + host, files: files{rootFile: root.pem}, refused: refused, since: 15}
	}
	r.present(t, p.issue(p.root, "*.db.test", x509.Certificate{IPAddresses: []net.IP{{127, 0, 0, 2}}}))
	r.run(t, []trial{named("a.db.test", p.root, ""), named("db.test", p.root, "verify-full"), named("127.0.0.1", p.root, "127.0.0.2")})

	own := p.issue(nil, "127.0.0.1", x509.Certificate{DNSNames: []string{"db.test"}})
	r.present(t, own)
	r.run(t, []trial{named("127.0.0.1", own, ""), named("db.test", p.root, "unknown authority")})

	limited := p.authority(p.root, "limited", "other.test")
	r.present(t, p.issue(limited, "db.test", x509.Certificate{}), limited)
	r.run(t, []trial{named("db.test", p.root, "may not vouch")})

	r.present(t, p.issue(p.root, "db.test", x509.Certificate{NotAfter: time.Now().Add(-24 * time.Hour)}))
	expired := named("db.test", p.root, "expired")
	expired.passing = true
	r.run(t, []trial{expired, {conninfo: "sslmode=require"}})
}

func (r *rig) trialsWithoutTLS(t *testing.T) {
	r.Configure("ssl = off")
	r.WaitFor("select current_setting('ssl') = 'off'")
	r.Exec("alter role anyone connection limit 0")
	r.run(t, []trial{
		{conninfo: "user=plain"},
		{conninfo: "sslmode=require", refused: "does not offer TLS"},
		{conninfo: "sslmode=require sslnegotiation=direct", since: 17, refused: "sslnegotiation"},
		{refused: "too many connections", passing: true},
	})
}
