package replica

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"os"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"
	"github.com/xdg-go/scram"
)

// session is one connection.
type session struct {
	*Follower
	conn      net.Conn
	backend   *pgproto3.Backend
	logger    *slog.Logger
	encrypted bool
	binding   scram.ChannelBinding
	client    *client // nil until it has logged in
}

func (s *session) use(conn net.Conn) {
	s.conn, s.backend = conn, pgproto3.NewBackend(conn, conn)
	s.backend.SetMaxBodyLen(maxMessageSize)
}

// serve runs a connection to its end. It calls loginOver once, whatever came of the login.
func (f *Follower) serve(ctx context.Context, conn net.Conn, loginOver func()) {
	s := &session{Follower: f, logger: f.options.Logger.With("client", conn.RemoteAddr().String())}
	s.use(conn)
	_ = conn.SetDeadline(time.Now().Add(f.options.LoginTimeout))
	defer context.AfterFunc(ctx, func() {
		_ = conn.SetReadDeadline(time.Now())
		time.AfterFunc(shutdownGrace, func() { _ = conn.Close() })
	})()

	err := s.login(ctx)
	if s.client == nil {
		defer loginOver()
	} else {
		loginOver()
		if err == nil {
			err = s.serveCommands(ctx)
		}
		s.slots.releaseAll(s.client)
		s.clients.remove(s.client)
	}
	if ctx.Err() != nil {
		err = fatalf(codeAdminShutdown, "terminating connection because the follower is shutting down")
	}
	s.hangUp(err)
}

func (s *session) hangUp(why error) {
	level := slog.LevelDebug
	_ = s.conn.SetWriteDeadline(time.Now().Add(shutdownGrace))
	if told, ok := errors.AsType[*sqlError](why); ok {
		s.backend.Send(told.response())
		_ = s.backend.Flush()
		// Health checks such as pg_isready end in the first two.
		if told.code != codeCannotConnectNow && told.code != codeNotSupported && told.code != codeAdminShutdown {
			level = slog.LevelWarn
		}
	} else if errors.Is(why, os.ErrDeadlineExceeded) {
		level = slog.LevelWarn
	}
	_ = s.conn.Close()
	s.logger.Log(context.Background(), level, "connection ended", "reason", why)
}

// receive turns what is not an error of the connection into one that the client is told of.
func (s *session) receive() (message pgproto3.FrontendMessage, err error) {
	defer func() {
		// The decoders see strangers' bytes, and one stranger must not stop everybody's replication.
		if recover() != nil {
			message, err = nil, fatalf(codeProtocolViolation, "invalid message format")
		}
	}()
	message, err = s.backend.Receive()
	if _, network := errors.AsType[net.Error](err); err == nil || network || errors.Is(err, io.ErrUnexpectedEOF) {
		return message, err
	}
	return nil, fatalf(codeProtocolViolation, "%s", printable(err.Error()))
}

// receiveBy is receive with a deadline, or none if that is zero. Whoever ends ctx must then set
// the deadline to the past; the order here makes sure that one of the two is noticed.
func (s *session) receiveBy(ctx context.Context, deadline time.Time) (pgproto3.FrontendMessage, error) {
	if err := errors.Join(s.conn.SetReadDeadline(deadline), ctx.Err()); err != nil {
		return nil, err
	}
	return s.receive()
}

func (s *session) flush() error {
	return errors.Join(s.conn.SetWriteDeadline(time.Now().Add(s.options.ClientTimeout)), s.backend.Flush())
}

func (s *session) ready() error {
	s.backend.Send(&pgproto3.ReadyForQuery{TxStatus: 'I'})
	return s.flush()
}

func (s *session) serveCommands(ctx context.Context) error {
	refused := false // an extended query, until its Sync
	for {
		message, err := s.receiveBy(ctx, time.Time{})
		if err != nil {
			return err
		}
		switch m := message.(type) {
		case *pgproto3.Query:
			err = s.query(ctx, m.String)
		case *pgproto3.Parse, *pgproto3.Bind, *pgproto3.Describe, *pgproto3.Execute, *pgproto3.Close:
			if !refused {
				refused = true
				s.backend.Send(errorf(codeProtocolViolation, "extended query protocol not supported in a replication connection").response())
				err = s.flush()
			}
		case *pgproto3.Sync:
			refused = false
			err = s.ready()
		case *pgproto3.CopyData, *pgproto3.CopyDone, *pgproto3.CopyFail, *pgproto3.Flush:
			// Sent before the client saw that its stream had failed.
		case *pgproto3.Terminate:
			return nil
		default:
			return fatalf(codeProtocolViolation, "message type not supported in a replication connection")
		}
		if err != nil {
			return err
		}
	}
}

// query returns an error only if the connection must end.
func (s *session) query(ctx context.Context, text string) error {
	running, cancel := context.WithCancel(ctx)
	defer cancel()
	s.client.update(func() { s.client.cancel = cancel })

	c, err := parseCommand(text)
	if err == nil {
		err = s.execute(running, c)
	}
	if ctx.Err() != nil {
		return ctx.Err()
	}
	if errors.Is(err, context.Canceled) {
		err = errorf(codeQueryCanceled, "canceling statement due to user request")
	}
	if told, ok := errors.AsType[*sqlError](err); ok && !told.fatal {
		s.logger.Debug("command failed", "command", c.verb, "error", err)
		s.backend.Send(told.response())
	} else if err != nil {
		return err
	}
	return s.ready()
}
