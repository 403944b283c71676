package ioloop

import (
	"errors"
	"net"
	"net/netip"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// portableLoop uses only calls that every sandbox allows. While it writes, packets wait in the socket and
// so form the next batch.
type portableLoop struct {
	port
	in    receiveBatch
	write diskWrite
	hold  hold
}

func listenPortable(addr netip.AddrPort) (Loop, error) {
	u, w, err := bind(addr)
	if err != nil {
		return nil, err
	}
	return &portableLoop{port: port{udp: u, waker: w}}, nil
}

func (l *portableLoop) Driver() string { return driverPortable }

func (l *portableLoop) Write(f *os.File, p []byte, off int64) { l.write.start(f, p, off) }

func (l *portableLoop) Wait(timeout time.Duration, h Handler) error {
	if l.closed {
		return net.ErrClosed
	}
	l.Flush()
	if l.write.f != nil {
		h.Written(l.finishWrite())
	} else {
		var ready readiness
		err := l.hold.run(timeout, func(timeout time.Duration, raw bool) (err error) {
			ready, err = poll(l.fd, l.event, -1, timeout, raw)
			return err
		})
		if ready.woken {
			l.clear()
		}
		if !ready.packets {
			return err
		}
	}
	_, err := l.in.receive(l.fd, h.Packet)
	return err
}

func (l *portableLoop) finishWrite() error {
	for {
		n, err := unix.Pwrite(int(l.write.f.Fd()), l.write.p, l.write.off)
		if errno, ok := errors.AsType[unix.Errno](err); ok {
			n = -int(errno)
		}
		if done, err := l.write.advance(n); done {
			return err
		}
	}
}

func (l *portableLoop) Close() (err error) {
	if l.closed {
		return nil
	}
	l.Flush()
	l.closed = true
	if l.write.f != nil {
		err = l.finishWrite()
	}
	return errors.Join(err, unix.Close(l.fd), l.close())
}
