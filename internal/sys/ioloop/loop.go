// Package ioloop moves datagrams and disk writes for the protocol's state machines: a Loop for each worker
// of a node, a Socket for each client.
//
// Receiving, writing and replying happen on the caller's thread, with no handoff and no allocation per packet.
// Any datagram may be dropped, but a write is reported as done only when all of it is durable.
package ioloop

import (
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// MaxPacket bounds a datagram. Larger ones are dropped, going out or coming in.
const MaxPacket = 65000

const (
	driverUring    = "io_uring"
	driverPortable = "portable"
)

// ErrNoUring means that io_uring is forbidden or too old here, and the portable driver should be used.
var ErrNoUring = errors.New("io_uring is not available")

// Handler receives a Loop's events. It may call the Loop's Send, Write, Flush and Wake.
type Handler interface {
	// Packet delivers a datagram. p is valid, and may be changed in place, during the call.
	Packet(from netip.AddrPort, p []byte)
	// Written ends a Write. A nil error means whole and durable.
	Written(err error)
}

// Loop is one UDP port and one disk write at a time. All but Wake is for the goroutine that called Listen.
type Loop interface {
	// Send copies and queues a datagram. A full queue is flushed first.
	Send(to netip.AddrPort, p []byte)
	// Write queues the one write allowed in flight, to a file from OpenSynced. p and off are aligned to
	// 4096 bytes; p and f stay valid until Written.
	Write(f *os.File, p []byte, off int64)
	// Flush sends the datagrams that are queued, without waiting.
	Flush()
	// Wait submits what is queued, blocks until an event, Wake or the timeout (not at all if that is not
	// positive), and delivers a bounded number of events. It may return early with none.
	Wait(timeout time.Duration, h Handler) error
	// Wake ends the current or next Wait. It is safe from any goroutine, also after Close.
	Wake()
	// Driver is the name given to Listen.
	Driver() string
	// Close sends what is queued, waits for the write in flight, and frees the port.
	Close() error
}

// Listen binds addr with the driver "io_uring" or "portable". The first locks the calling goroutine to its
// thread until Close. A port in use is retried for two seconds.
func Listen(addr netip.AddrPort, driver string) (Loop, error) {
	switch driver {
	case driverUring:
		return listenUring(addr)
	case driverPortable:
		return listenPortable(addr)
	}
	return nil, fmt.Errorf("unknown driver %q: use %s or %s", driver, driverUring, driverPortable)
}

// diskWrite is what remains of the write in flight; f is nil if there is none.
type diskWrite struct {
	f   *os.File
	p   []byte
	off int64
}

func (w *diskWrite) start(f *os.File, p []byte, off int64) {
	if w.f != nil {
		panic("ioloop: a write is already in flight")
	}
	*w = diskWrite{f, p, off}
}

// advance accounts for one attempt, whose result is a count or a negated errno.
func (w *diskWrite) advance(result int) (done bool, err error) {
	switch {
	case result == -int(unix.EINTR):
		return false, nil
	case result < 0:
		err = unix.Errno(-result)
	case result == 0 && len(w.p) > 0:
		err = io.ErrShortWrite
	case result < len(w.p):
		w.p, w.off = w.p[result:], w.off+int64(result)
		return false, nil
	}
	if err != nil {
		err = &os.PathError{Op: "write", Path: w.f.Name(), Err: err}
	}
	*w = diskWrite{}
	return true, err
}

// port is what the drivers share. Both send with plain calls, since a send never waits.
type port struct {
	udp
	*waker
	out    sendQueue
	closed bool
}

func (l *port) Send(to netip.AddrPort, p []byte) {
	if !l.out.fits(p) {
		l.Flush()
	}
	l.out.add(l.udp, to, p)
}

func (l *port) Flush() {
	if !l.closed {
		l.out.send(l.fd)
	}
}
