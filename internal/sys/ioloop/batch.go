package ioloop

import (
	"net/netip"
	"os"
	"slices"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	sendBatch    = 128
	sendBytes    = 256 << 10
	receiveCount = 16 // datagrams or trains per system call
	receiveCalls = 4  // system calls per receive
)

// mmsghdr is struct mmsghdr.
type mmsghdr struct {
	unix.Msghdr
	n uint32
}

func (m *mmsghdr) point(iov *unix.Iovec, name, data []byte) {
	*iov = unix.Iovec{Base: unsafe.SliceData(data), Len: uint64(len(data))}
	m.Msghdr = unix.Msghdr{Name: &name[0], Namelen: uint32(len(name)), Iov: iov, Iovlen: 1}
}

// sendQueue holds copies of outgoing datagrams, joined into trains where they allow it.
type sendQueue struct {
	headers     [sendBatch]mmsghdr
	iovecs      [sendBatch]unix.Iovec
	count, used int
	names       [sendBatch]sockaddr
	controls    [sendBatch]control
	sizes       [sendBatch]int // of each message's first datagram
	lastTo      netip.AddrPort
	data        [sendBytes]byte
}

func (q *sendQueue) fits(p []byte) bool { return q.count < sendBatch && q.used+len(p) <= sendBytes }

// add drops a datagram that is too large, or that the socket cannot address.
func (q *sendQueue) add(u udp, to netip.AddrPort, p []byte) {
	if len(p) > MaxPacket || !q.fits(p) {
		return
	}
	data := q.data[q.used:][:len(p)]
	if last := q.count - 1; u.trains && q.continues(to, len(p)) {
		q.iovecs[last].Len += uint64(len(p))
		q.controls[last].cutAt(&q.headers[last].Msghdr, q.sizes[last])
	} else if name := u.encodeAddr(&q.names[q.count], to); name != nil {
		q.headers[q.count].point(&q.iovecs[q.count], name, data)
		q.sizes[q.count], q.lastTo = len(p), to
		q.count++
	} else {
		return
	}
	q.used += copy(data, p)
}

// continues reports whether a datagram of n bytes can join the last message.
func (q *sendQueue) continues(to netip.AddrPort, n int) bool {
	if q.count == 0 || to != q.lastTo {
		return false
	}
	size, length := q.sizes[q.count-1], int(q.iovecs[q.count-1].Len)
	// That makes fewer than the 64 datagrams that the oldest kernels allow.
	return size > MaxLone && 0 < n && n <= size && length%size == 0 && length+n <= MaxPacket
}

// send empties the queue. A datagram that fails is skipped, so one dead route does not hold up the others.
func (q *sendQueue) send(fd int) {
	for i := 0; i < q.count; {
		n, errno := sendMessages(fd, q.headers[i:q.count])
		if errno != 0 {
			if n = 1; q.headers[i].Control != nil && errno != unix.EAGAIN {
				q.sendApart(fd, i)
			}
		}
		i += n
	}
	q.count, q.used = 0, 0
}

// sendApart sends the datagrams of a train that the kernel has refused, as it does for a device without
// checksum offload, an IPsec route, or datagrams that must be fragmented.
func (q *sendQueue) sendApart(fd, i int) {
	m, iov := &q.headers[i], &q.iovecs[i]
	m.Control, m.Controllen = nil, 0
	for p := range slices.Chunk(unsafe.Slice(iov.Base, iov.Len), q.sizes[i]) {
		*iov = unix.Iovec{Base: &p[0], Len: uint64(len(p))}
		_, _ = sendMessages(fd, q.headers[i:i+1])
	}
}

func sendMessages(fd int, messages []mmsghdr) (int, unix.Errno) {
	n, _, errno := unix.RawSyscall6(unix.SYS_SENDMMSG, uintptr(fd), uintptr(unsafe.Pointer(&messages[0])),
		uintptr(len(messages)), unix.MSG_DONTWAIT, 0, 0)
	return int(n), errno
}

// receiveBatch is room for incoming datagrams.
type receiveBatch struct {
	headers  [receiveCount]mmsghdr
	iovecs   [receiveCount]unix.Iovec
	names    [receiveCount]sockaddr
	controls [receiveCount]control
	data     [receiveCount][maxReceive]byte
}

// receive delivers waiting datagrams, and counts them, without blocking.
func (b *receiveBatch) receive(fd int, deliver func(netip.AddrPort, []byte)) (count int, err error) {
	for range receiveCalls {
		for i := range b.headers {
			b.headers[i].point(&b.iovecs[i], b.names[i][:], b.data[i][:])
			b.headers[i].Control = &b.controls[i].bytes()[0]
			b.headers[i].SetControllen(controlSize)
		}
		n, _, errno := unix.RawSyscall6(unix.SYS_RECVMMSG, uintptr(fd), uintptr(unsafe.Pointer(&b.headers)),
			receiveCount, unix.MSG_DONTWAIT, 0, 0)
		if errno != 0 {
			if !transient(errno) {
				err = os.NewSyscallError("recvmmsg", errno)
			}
			break
		}
		for i := range n {
			if h := &b.headers[i]; h.Flags&unix.MSG_TRUNC == 0 {
				count += deliverTrain(decodeAddr(b.names[i][:]), b.data[i][:h.n], b.controls[i].bytes()[:h.Controllen], deliver)
			}
		}
		if n < receiveCount {
			break
		}
	}
	return count, err
}
