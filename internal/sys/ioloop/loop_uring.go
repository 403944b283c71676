package ioloop

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"runtime"
	"time"

	"golang.org/x/sys/unix"

	"github.com/btrlog/pgbtrlog/internal/sys/uring"
)

const (
	tagReceive = iota + 1
	tagWake
	tagWrite
	tagIgnore
)

const (
	ringSize       = 8  // room for one of each operation
	receiveBuffers = 64 // bounds the datagrams or trains of one Wait
)

// uringLoop goes on receiving while it writes.
type uringLoop struct {
	port
	ring    *uring.Ring
	buffers *uring.Buffers
	write   diskWrite
	hold    hold

	receiving, polling bool // whether the two standing operations are armed
}

func listenUring(addr netip.AddrPort) (_ Loop, err error) {
	runtime.LockOSThread()
	l := &uringLoop{}
	defer func() {
		if err != nil {
			if l.ring != nil {
				_ = l.ring.Close()
			}
			runtime.UnlockOSThread()
		}
	}()
	l.ring, err = uring.New(ringSize, 4*receiveBuffers)
	if err == nil {
		l.buffers, err = l.ring.NewBuffers(receiveBuffers, maxReceive, controlSize)
	}
	if err == nil {
		err = l.ring.Wait(0, false) // a sandbox may allow the set-up and still forbid this call
	}
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrNoUring, err)
	}
	l.udp, l.waker, err = bind(addr)
	if err != nil {
		return nil, err
	}
	return l, nil
}

func (l *uringLoop) Driver() string { return driverUring }

func (l *uringLoop) Write(f *os.File, p []byte, off int64) {
	l.write.start(f, p, off)
	l.queueWrite()
}

func (l *uringLoop) queueWrite() {
	l.ring.Write(tagWrite, int(l.write.f.Fd()), l.write.p, l.write.off)
}

func (l *uringLoop) Wait(timeout time.Duration, h Handler) error {
	if l.closed {
		return net.ErrClosed
	}
	if !l.receiving {
		l.ring.Receive(tagReceive, l.fd, l.buffers)
	}
	if !l.polling {
		l.ring.Poll(tagWake, l.event)
	}
	l.receiving, l.polling = true, true
	l.Flush()
	err := l.hold.run(timeout, l.ring.Wait)
	return errors.Join(err, l.deliver(h))
}

func (l *uringLoop) deliver(h Handler) (err error) {
	for range l.ring.Ready() {
		switch c := l.ring.Next(); c.Tag {
		case tagReceive:
			l.receiving = c.More()
			if name, cmsg, p, ok := l.buffers.Take(c); ok {
				deliverTrain(decodeAddr(name), p, cmsg, h.Packet)
			} else if errno := unix.Errno(-c.Result); c.Result < 0 && !transient(errno) {
				err = os.NewSyscallError("io_uring recvmsg", errno)
			}
		case tagWake:
			l.polling = c.More()
			l.clear()
		case tagWrite:
			if done, err := l.write.advance(int(c.Result)); done {
				h.Written(err)
			} else {
				l.queueWrite()
			}
		}
	}
	return err
}

func (l *uringLoop) Close() error {
	if l.closed {
		return nil
	}
	l.Flush()
	l.closed = true
	var last lastWrite
	var err error
	for err == nil && (l.receiving || l.write.f != nil) {
		if l.receiving { // it holds the port, and closing the ring would end it only some time later
			l.ring.Cancel(tagIgnore, tagReceive)
		}
		err = l.ring.Wait(time.Second, false)
		_ = l.deliver(&last) // only receiving can fail there
	}
	err = errors.Join(err, last.err, l.ring.Close(), unix.Close(l.fd), l.close())
	runtime.UnlockOSThread()
	return err
}

// lastWrite is the Handler of a loop that is closing.
type lastWrite struct{ err error }

func (*lastWrite) Packet(netip.AddrPort, []byte) {}
func (w *lastWrite) Written(err error)           { w.err = err }
