package ioloop

import (
	"errors"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// A process may hold thousands of sockets, so they borrow their buffers.
var (
	sendQueues     = sync.Pool{New: func() any { return new(sendQueue) }}
	receiveBatches = sync.Pool{New: func() any { return new(receiveBatch) }}
)

// Socket is a client's unconnected UDP socket. Wake, and one Wait at a time, may run beside any other
// method; the caller serialises the rest.
type Socket struct {
	udp
	*waker
	out    *sendQueue
	closed atomic.Bool

	waiting sync.Mutex // held during Wait; guards the rest
	parker  parker
	hold    hold
}

// Dial opens a socket for IPv4 and, where the host has it, IPv6.
func Dial() (*Socket, error) {
	u, err := openUDP(true)
	if err != nil {
		if u, err = openUDP(false); err != nil {
			return nil, err
		}
	}
	w, err := newWaker()
	if err != nil {
		return nil, errors.Join(err, unix.Close(u.fd))
	}
	return &Socket{udp: u, waker: w}, nil
}

// Send copies and queues a datagram. A full queue is flushed first.
func (s *Socket) Send(to netip.AddrPort, p []byte) {
	if s.out != nil && !s.out.fits(p) {
		s.Flush()
	}
	if s.closed.Load() {
		return
	}
	if s.out == nil {
		s.out = sendQueues.Get().(*sendQueue)
	}
	s.out.add(s.udp, to, p)
}

// Flush sends what is queued, without blocking.
func (s *Socket) Flush() {
	if s.out != nil {
		s.out.send(s.fd)
		sendQueues.Put(s.out)
		s.out = nil
	}
}

// Receive delivers up to 64 waiting datagrams or trains without blocking, and counts the datagrams.
// p is valid, and may be changed in place, during the call. deliver may call Send and Flush.
func (s *Socket) Receive(deliver func(from netip.AddrPort, p []byte)) int {
	if s.closed.Load() {
		return 0
	}
	b := receiveBatches.Get().(*receiveBatch)
	defer receiveBatches.Put(b)
	n, _ := b.receive(s.fd, deliver) // to the caller, a socket that cannot receive is a silent network
	return n
}

// Wait blocks until datagrams are waiting, fd (-1 for none) is readable or hung up, Wake is called, or the
// timeout passes (at once if it is not positive). It does not flush. After Close it returns net.ErrClosed.
func (s *Socket) Wait(fd int, timeout time.Duration) (packets, fdReady bool, err error) {
	s.waiting.Lock()
	defer s.waiting.Unlock()
	if s.closed.Load() {
		return false, false, net.ErrClosed
	}
	ready, err := s.wait(fd, timeout)
	if ready.woken {
		s.clear()
	}
	return ready.packets, ready.other, err
}

// wait holds its thread only while busy. Otherwise it parks, so that many sockets need few threads.
func (s *Socket) wait(fd int, timeout time.Duration) (readiness, error) {
	if timeout <= 0 {
		return poll(s.fd, s.event, fd, 0, true)
	}
	limit := s.hold.begin(timeout)
	defer s.hold.end()
	for left := limit; left > 0; left = limit - time.Since(s.hold.start) {
		if ready, err := poll(s.fd, s.event, fd, left, true); err != nil || ready.any() {
			return ready, err
		}
	}
	if s.hold.release(); limit == timeout {
		return readiness{}, nil
	}
	return s.parker.park(s.fd, s.event, fd, s.hold.start.Add(timeout))
}

// Close sends what is queued, ends a Wait in progress, and frees the socket.
func (s *Socket) Close() error {
	if s.closed.Swap(true) {
		return nil
	}
	s.Flush()
	s.Wake()
	s.waiting.Lock()
	defer s.waiting.Unlock()
	return errors.Join(s.parker.close(), unix.Close(s.fd), s.close())
}
