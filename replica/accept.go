package replica

import (
	"context"
	"errors"
	"net"
	"sync"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"
)

// shutdownGrace is how long a connection gets to take a last message.
const shutdownGrace = time.Second

// accept returns once every connection has ended.
func (f *Follower) accept(ctx context.Context, listener net.Listener) error {
	var sessions sync.WaitGroup
	defer sessions.Wait()
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	context.AfterFunc(ctx, func() { _ = listener.Close() })
	f.options.Logger.Info("listening for standbys", "address", listener.Addr().String(), "tls", f.certificate != nil)

	// Logins have places of their own, so strangers cannot use up those of the clients.
	logins := make(chan struct{}, max(f.options.MaxConnections, minLogins))
	for {
		conn, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) || ctx.Err() != nil && err != nil {
			return err
		}
		if err != nil { // out of file descriptors, most likely
			f.options.Logger.Warn("cannot accept a connection", "error", err)
			_ = pause(ctx, time.Second)
			continue
		}
		select {
		case logins <- struct{}{}:
			sessions.Go(func() { f.serve(ctx, conn, func() { <-logins }) })
		default:
			refuse(conn, errTooManyClients(f.options.MaxConnections))
		}
	}
}

// minLogins lets a follower with a tiny limit still say why it refuses.
const minLogins = 8

// refuse does not wait: the message fits the empty buffer of a new socket.
func refuse(conn net.Conn, why *sqlError) {
	backend := pgproto3.NewBackend(conn, conn)
	backend.Send(why.response())
	_ = conn.SetDeadline(time.Now().Add(shutdownGrace))
	_ = backend.Flush()
	_ = conn.Close()
}
