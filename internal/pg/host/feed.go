package host

import (
	"context"
	"crypto/rand"
	"log/slog"
	"net"
	"os"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/btrlog/pgbtrlog/btrlog"
	"github.com/btrlog/pgbtrlog/internal/pg/pglog"
	"github.com/btrlog/pgbtrlog/internal/pg/pgwal"
	"github.com/btrlog/pgbtrlog/replica"
)

// feedBuffer is the recent WAL that is kept for the standby. It reads the rest from the log.
const feedBuffer = 4 << 20

// feedSocket is where the host's standby gets WAL from the log. It has an abstract name, which is no file and has no limit
// that a data directory's path could exceed. The host keeps it between servers, so that nobody else can take the name.
type feedSocket struct {
	name string
	file *os.File
}

func newFeedSocket() (*feedSocket, error) {
	name := "@btrlog-" + rand.Text()
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: name + "/.s.PGSQL.5432"})
	if err != nil {
		return nil, err
	}
	defer listener.Close()
	file, err := listener.File()
	return &feedSocket{name, file}, err
}

func (s *feedSocket) close() { _ = s.file.Close() }

// connInfo overrides what the environment may say about connections to other servers.
func (s *feedSocket) connInfo() string {
	return "host=" + s.name + " hostaddr='' port=5432 sslmode=disable gssencmode=disable channel_binding=disable target_session_attrs=any"
}

// ownUser admits only the user of this process, who can read the data directory anyway.
type ownUser struct {
	*net.UnixListener
	admitted atomic.Pointer[time.Time] // the last
}

func (l *ownUser) Accept() (net.Conn, error) {
	for {
		conn, err := l.AcceptUnix()
		if err != nil {
			return nil, err
		}
		var peer *unix.Ucred
		if raw, err := conn.SyscallConn(); err == nil {
			_ = raw.Control(func(fd uintptr) { peer, err = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED) })
			if err == nil && peer != nil && int(peer.Uid) == os.Geteuid() {
				l.admitted.Store(new(time.Now()))
				return conn, nil
			}
		}
		_ = conn.Close()
	}
}

// feed is a follower for one standby.
type feed struct {
	follower *replica.Follower
	listener *ownUser
}

func (s *feedSocket) open(log *btrlog.Log, logger *slog.Logger) (*feed, error) {
	follower, err := replica.New(log, replica.Options{Trust: true, Unlisted: true, BufferSize: feedBuffer, Logger: logger})
	if err != nil {
		return nil, err
	}
	listener, err := net.FileListener(s.file)
	if err != nil {
		return nil, err
	}
	return &feed{follower, &ownUser{UnixListener: listener.(*net.UnixListener)}}, nil
}

func (f *feed) run(ctx context.Context) error { return f.follower.Run(ctx, f.listener) }

// end returns how far the log is known to go, and whether that is being kept up.
func (f *feed) end() (pglog.Point, bool) {
	stats := f.follower.Stats()
	return stats.End, stats.Following
}

// redialled reports whether the standby has just connected. One that is refused its WAL does so every second.
func (f *feed) redialled() bool {
	at := f.listener.admitted.Load()
	return at != nil && time.Since(*at) < 3*time.Second
}

// reported returns what the standby's walreceiver last told the follower. It is zero unless that streams from here.
func (f *feed) reported() (r replay) {
	if stats := f.follower.Stats(); stats.Streaming > 0 {
		r.Point = pglog.Point{Timeline: stats.End.Timeline, Pos: stats.End.Pos - pgwal.Pos(stats.MaxLag)}
		r.received = r.Pos
	}
	return r
}
