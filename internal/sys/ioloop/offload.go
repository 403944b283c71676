package ioloop

import (
	"encoding/binary"
	"net/netip"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A train is datagrams for one address, of one size but for a shorter last one, that cross the kernel as one
// buffer. The sender's kernel or card cuts it up (UDP_SEGMENT, Linux 4.18), and the receiver's joins what
// arrives in a row (UDP_GRO, Linux 5.0). The wire carries ordinary datagrams, so either end may do without.
const (
	// MaxLone is the size up to which a datagram starts no train, so that a path that loses trains can still be used.
	MaxLone = 1200
	// maxReceive holds the longest train that a kernel makes.
	maxReceive = 1 << 16
)

// control is room for the one control message that gives the size of a train's datagrams.
type control struct {
	unix.Cmsghdr
	value [8]byte
}

const controlSize = int(unsafe.Sizeof(control{}))

// enableOffload reports whether trains may be sent. A kernel that lacks the option
// would ignore the control message too, and send one large datagram.
func enableOffload(fd int) bool {
	_ = unix.SetsockoptInt(fd, unix.SOL_UDP, unix.UDP_GRO, 1) // without it, datagrams come one by one
	return unix.SetsockoptInt(fd, unix.SOL_UDP, unix.UDP_SEGMENT, 0) == nil
}

// cutAt makes a message a train.
func (c *control) cutAt(m *unix.Msghdr, size int) {
	c.Level, c.Type = unix.SOL_UDP, unix.UDP_SEGMENT
	c.SetLen(unix.CmsgLen(2))
	binary.NativeEndian.PutUint16(c.value[:], uint16(size))
	m.Control = &c.bytes()[0]
	m.SetControllen(controlSize)
}

func (c *control) bytes() []byte { return (*[controlSize]byte)(unsafe.Pointer(c))[:] }

// deliverTrain hands over each datagram of what one receive gave, and counts them.
func deliverTrain(from netip.AddrPort, p, cmsg []byte, deliver func(netip.AddrPort, []byte)) (count int) {
	size := len(p)
	var c control
	if copy(c.bytes(), cmsg) >= unix.CmsgLen(4) && c.Level == unix.SOL_UDP && c.Type == unix.UDP_GRO {
		size = max(int(binary.NativeEndian.Uint32(c.value[:])), 1)
	}
	for size <= MaxPacket && (len(p) > 0 || count == 0) {
		n := min(size, len(p))
		deliver(from, p[:n:n])
		p = p[n:]
		count++
	}
	return count
}
