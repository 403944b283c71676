package conninfo

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgproto3"
	"golang.org/x/sys/unix"

	"github.com/btrlog/pgbtrlog/btrlog"
	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
)

// serve stands in for servers that the testbed cannot start, and shows what PostgreSQL does not.
func serve(t *testing.T, handle func(net.Conn)) (conninfo string) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	testbed.Must(t, err)
	t.Cleanup(func() { listener.Close() })
	go func() {
		for c, err := listener.Accept(); err == nil; c, err = listener.Accept() {
			go func() {
				defer c.Close()
				handle(c)
			}()
		}
	}()
	return fmt.Sprintf("hostaddr=127.0.0.1 port=%d connect_timeout=90 ", listener.Addr().(*net.TCPAddr).Port)
}

func TestAnswersThatRetryingCannotMend(t *testing.T) {
	isolate(t)
	encode := func(message pgproto3.BackendMessage) string {
		data, err := message.Encode(nil)
		testbed.Must(t, err)
		return string(data)
	}
	for _, c := range []struct {
		settings, answer, want string
		wrong                  bool
	}{
		{"sslmode=disable", encode(&pgproto3.AuthenticationGSS{}), "GSSAPI", true},
		{"sslmode=disable", encode(&pgproto3.AuthenticationSASL{AuthMechanisms: []string{"OAUTHBEARER"}}), "OAUTHBEARER", true},
		{"sslmode=prefer", "HTTP/1.1 400 Bad Request\r\n\r\n", "not PostgreSQL's", true},
		{"sslmode=disable", encode(&pgproto3.ErrorResponse{Severity: "FATAL", Code: "57P03", Message: "starting up"}), "starting up", false},
		{"sslmode=prefer", "Ecould not fork\n\x00", "could not fork", false},
		{"sslmode=require", "Ecould not fork\n\x00", "TLS", false},
		{"sslmode=prefer", "", "EOF", false}, // a proxy whose server is down
		{"sslnegotiation=direct", "", "EOF", false},
	} {
		_, err := logIn(t, serve(t, func(conn net.Conn) {
			_, _ = conn.Read(make([]byte, 1<<14))
			_, _ = io.WriteString(conn, c.answer)
			_ = conn.(*net.TCPConn).CloseWrite()
			_, _ = io.Copy(io.Discard, conn)
		})+c.settings)
		if err == nil || !strings.Contains(err.Error(), c.want) || errors.Is(err, btrlog.ErrConfig) != c.wrong {
			t.Errorf("%+v: %v", c, err)
		}
	}
}

func TestTheReasonOfAServerThatHangsUpFirstIsRead(t *testing.T) {
	isolate(t)
	dialed, gone := make(chan struct{}), make(chan struct{})
	servers, _, err := Parse(serve(t, func(c net.Conn) {
		<-dialed
		_, _ = io.WriteString(c, "Ecould not fork\n\x00")
		_ = c.(*net.TCPConn).SetLinger(0)
		c.Close()
		close(gone)
	}) + "sslmode=disable")
	testbed.Must(t, err)
	config, err := servers[0].Config("", "test")
	testbed.Must(t, err)
	conn, err := config.DialFunc(testbed.Context(t), "tcp", servers[0].String())
	testbed.Must(t, err)
	close(dialed)
	<-gone
	config.DialFunc = func(context.Context, string, string) (net.Conn, error) { return conn, nil }
	if _, err := servers[0].Open(testbed.Context(t), config); err == nil || !strings.Contains(err.Error(), "could not fork") {
		t.Error(err)
	}
}

func TestAHostThatStaysSilentIsGivenUpButNotBlamed(t *testing.T) {
	isolate(t)
	_, err := logIn(t, serve(t, func(c net.Conn) { _, _ = io.Copy(io.Discard, c) })+"connect_timeout=1")
	if err == nil || !strings.Contains(err.Error(), "timeout") || errors.Is(err, btrlog.ErrConfig) {
		t.Fatal(err)
	}
}

func TestDirectTLSSendsTheNameLogsKeysAndNeedsALPN(t *testing.T) {
	home, p := isolate(t), newPKI(t)
	pair, err := tls.X509KeyPair([]byte(p.server.pem), []byte(p.server.keyPEM))
	testbed.Must(t, err)
	testbed.Must(t, os.WriteFile(filepath.Join(home, "root"), []byte("\uFEFF"+p.root.pem), 0o600))
	names := make(chan string, 100)
	conninfo := serve(t, func(c net.Conn) {
		_ = tls.Server(c, &tls.Config{GetCertificate: func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
			names <- hello.ServerName
			return &pair, nil
		}}).Handshake()
	}) + fmt.Sprintf("sslnegotiation=direct sslrootcert='%s/root' sslkeylogfile='%[1]s/keys' ", home)
	for settings, want := range map[string]string{"host=db.test": "db.test", "host=db.test sslsni=0": "", "host=127.1": ""} {
		if _, err := logIn(t, conninfo+settings); !errors.Is(err, btrlog.ErrConfig) || !strings.Contains(err.Error(), "ALPN") {
			t.Fatalf("%s: %v", settings, err)
		}
		if got := <-names; got != want {
			t.Errorf("%s: sent the name %q", settings, got)
		}
	}
	if keys, err := os.ReadFile(filepath.Join(home, "keys")); strings.Count(string(keys), "CLIENT_HANDSHAKE_TRAFFIC_SECRET") != 3 {
		t.Errorf("the key log: %q, %v", keys, err)
	}
}

func TestKeepalivesReachTheSocket(t *testing.T) {
	isolate(t)
	conninfo := serve(t, func(c net.Conn) { _, _ = io.Copy(io.Discard, c) })
	for _, c := range []struct {
		settings            string
		level, option, want int
	}{
		{"", unix.SOL_SOCKET, unix.SO_KEEPALIVE, 1},
		{"keepalives=0 keepalives_idle=7", unix.SOL_SOCKET, unix.SO_KEEPALIVE, 0},
		{"keepalives_idle=7", unix.IPPROTO_TCP, unix.TCP_KEEPIDLE, 7},
		{"keepalives_interval=8", unix.IPPROTO_TCP, unix.TCP_KEEPINTVL, 8},
		{"keepalives_count=4", unix.IPPROTO_TCP, unix.TCP_KEEPCNT, 4},
		{"tcp_user_timeout=90000", unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, 90000},
	} {
		servers, _, err := Parse(conninfo + c.settings)
		testbed.Must(t, err)
		config, err := servers[0].Config("", "test")
		testbed.Must(t, err)
		conn, err := config.DialFunc(testbed.Context(t), "tcp", servers[0].String())
		testbed.Must(t, err)
		raw, err := conn.(*net.TCPConn).SyscallConn()
		testbed.Must(t, err)
		testbed.Must(t, raw.Control(func(fd uintptr) {
			if got, err := unix.GetsockoptInt(int(fd), c.level, c.option); err != nil || got != c.want {
				t.Errorf("%q: the option is %d, %v", c.settings, got, err)
			}
		}))
		conn.Close()
	}
}
