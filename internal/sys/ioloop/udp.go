package ioloop

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strconv"
	"sync"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	socketBuffer = 4 << 20
	// After kill -9 the kernel takes a ring down in the background, and holds its port until then.
	bindPatience = 2 * time.Second
)

// udp is a non-blocking socket. An IPv6 one also speaks IPv4.
type udp struct {
	fd     int
	v6     bool
	trains bool // whether it can send them
}

func openUDP(v6 bool) (udp, error) {
	family := unix.AF_INET
	if v6 {
		family = unix.AF_INET6
	}
	fd, err := unix.Socket(family, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return udp{}, os.NewSyscallError("socket", err)
	}
	if v6 {
		if err := unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_V6ONLY, 0); err != nil {
			return udp{}, errors.Join(os.NewSyscallError("setsockopt", err), unix.Close(fd))
		}
	}
	for _, o := range [][2]int{{unix.SO_RCVBUFFORCE, unix.SO_RCVBUF}, {unix.SO_SNDBUFFORCE, unix.SO_SNDBUF}} {
		if unix.SetsockoptInt(fd, unix.SOL_SOCKET, o[0], socketBuffer) != nil {
			_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, o[1], socketBuffer) // a small buffer only costs resends
		}
	}
	return udp{fd, v6, enableOffload(fd)}, nil
}

func bind(addr netip.AddrPort) (udp, *waker, error) {
	u, err := openUDP(addr.Addr().Unmap().Is6())
	if err != nil {
		return udp{}, nil, fmt.Errorf("listen on UDP %s: %w", addr, err)
	}
	for start := time.Now(); ; time.Sleep(5 * time.Millisecond) {
		if err = u.call(unix.SYS_BIND, addr); !errors.Is(err, unix.EADDRINUSE) || time.Since(start) > bindPatience {
			break
		}
	}
	var w *waker
	if err == nil {
		w, err = newWaker()
	}
	if err != nil {
		_ = unix.Close(u.fd)
		return udp{}, nil, fmt.Errorf("listen on UDP %s: %w", addr, err)
	}
	return u, w, nil
}

// call is bind or connect.
func (u udp) call(trap uintptr, addr netip.AddrPort) error {
	var buf sockaddr
	name := u.encodeAddr(&buf, addr)
	if name == nil {
		return unix.EAFNOSUPPORT
	}
	if _, _, errno := unix.Syscall(trap, uintptr(u.fd), uintptr(unsafe.Pointer(&buf)), uintptr(len(name))); errno != 0 {
		return errno
	}
	return nil
}

// RouteMTU returns the largest UDP payload, up to MaxPacket, that the route to an address carries in one
// piece. It sends nothing. With no route it returns what every IPv6 path must carry.
func RouteMTU(to netip.AddrPort) int {
	const fallback = 1280 - 48
	level, option, headers := unix.IPPROTO_IP, unix.IP_MTU, 28
	v6 := to.Addr().Unmap().Is6()
	if v6 {
		level, option, headers = unix.IPPROTO_IPV6, unix.IPV6_MTU, 48
	}
	u, err := openUDP(v6)
	if err != nil {
		return fallback
	}
	defer func() { _ = unix.Close(u.fd) }()
	if u.call(unix.SYS_CONNECT, to) != nil {
		return fallback
	}
	mtu, err := unix.GetsockoptInt(u.fd, level, option)
	if err != nil {
		return fallback
	}
	return min(mtu-headers, MaxPacket)
}

// transient reports whether a failed receive leaves the socket usable.
func transient(errno unix.Errno) bool {
	return errno != unix.EBADF && errno != unix.ENOTSOCK && errno != unix.EINVAL && errno != unix.EFAULT &&
		errno != unix.EPERM && errno != unix.EACCES && errno != unix.ENOSYS
}

// sockaddr holds a struct sockaddr_in or sockaddr_in6.
type sockaddr [unix.SizeofSockaddrInet6]byte

// encodeAddr returns the part of b that it filled, or nil if this socket cannot reach such an address.
func (u udp) encodeAddr(b *sockaddr, addr netip.AddrPort) []byte {
	*b = sockaddr{}
	binary.BigEndian.PutUint16(b[2:], addr.Port())
	switch ip := addr.Addr().Unmap(); {
	case u.v6 && ip.IsValid():
		binary.NativeEndian.PutUint16(b[:], unix.AF_INET6)
		*(*[16]byte)(b[8:]) = ip.As16()
		if zone := ip.Zone(); zone != "" {
			binary.NativeEndian.PutUint32(b[24:], zoneIndex(zone))
		}
		return b[:]
	case ip.Is4():
		binary.NativeEndian.PutUint16(b[:], unix.AF_INET)
		*(*[4]byte)(b[4:]) = ip.As4()
		return b[:unix.SizeofSockaddrInet4]
	}
	return nil
}

func decodeAddr(b []byte) netip.AddrPort {
	port := binary.BigEndian.Uint16(b[2:])
	if binary.NativeEndian.Uint16(b) == unix.AF_INET {
		return netip.AddrPortFrom(netip.AddrFrom4([4]byte(b[4:])), port)
	}
	ip := netip.AddrFrom16([16]byte(b[8:])).Unmap()
	if index := binary.NativeEndian.Uint32(b[24:]); index != 0 {
		ip = ip.WithZone(zoneName(index))
	}
	return netip.AddrPortFrom(ip, port)
}

// interfaces names the zones of link-local addresses. Later interfaces go by their number.
var interfaces = sync.OnceValue(func() []net.Interface {
	all, _ := net.Interfaces()
	return all
})

func zoneIndex(name string) uint32 {
	for _, i := range interfaces() {
		if i.Name == name {
			return uint32(i.Index)
		}
	}
	index, _ := strconv.ParseUint(name, 10, 32)
	return uint32(index)
}

func zoneName(index uint32) string {
	for _, i := range interfaces() {
		if uint32(i.Index) == index {
			return i.Name
		}
	}
	return strconv.FormatUint(uint64(index), 10)
}
