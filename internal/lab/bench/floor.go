package main

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
	"github.com/btrlog/pgbtrlog/internal/ops/loadgen"
	"github.com/btrlog/pgbtrlog/internal/sys/ioloop"
)

// floorCommand makes this program one of the floor's servers.
const floorCommand = "serve-floor"

// floor is the least that a quorum commit can cost here: three servers that write a datagram to a synced
// file and echo it, and a client that waits for two. It has no protocol, checksum or encryption.
func (b *bench) floor() side {
	if b.link.loss > 0 {
		b.Fatalf("the floor never resends, so it cannot run with -loss")
	}
	var servers []netip.AddrPort
	for _, place := range b.places {
		addr := place.Addr(b)
		b.startRaw(place, floorCommand, addr, filepath.Join(testbed.Dir(b), "wal"))
		servers = append(servers, netip.MustParseAddrPort(addr))
	}
	socket, err := ioloop.Dial()
	testbed.Must(b, err)
	b.Cleanup(func() { socket.Close() })

	var sequence, echoes uint64
	record := make([]byte, recordSize)
	count := func(_ netip.AddrPort, p []byte) {
		if binary.LittleEndian.Uint64(p) == sequence {
			echoes++
		}
	}
	return func() figures {
		var latency loadgen.Histogram
		for end := time.Now().Add(b.turn); time.Now().Before(end); {
			sequence++
			binary.LittleEndian.PutUint64(record, sequence)
			start := time.Now()
			for _, server := range servers {
				socket.Send(server, record)
			}
			socket.Flush()
			for echoes = 0; echoes < 2; socket.Receive(count) {
				if ready, _, err := socket.Wait(-1, testbed.Patience); !ready {
					b.Fatalf("the floor's servers do not answer: %v", err)
				}
			}
			latency.Add(time.Since(start))
		}
		return percentiles(&latency)
	}
}

// serveFloor makes raw blocking calls, so that Go's scheduler plays no part.
func serveFloor(addr, path string) error {
	const block, fileSize = 4096, 64 << 20
	f, _, err := ioloop.OpenSynced(path)
	if err != nil {
		return err
	}
	defer f.Close()
	buf := ioloop.Aligned(fileSize)
	if _, err := f.WriteAt(buf, 0); err != nil {
		return err
	}
	socket, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM, 0)
	if err != nil {
		return err
	}
	listen := netip.MustParseAddrPort(addr)
	if err := unix.Bind(socket, &unix.SockaddrInet4{Addr: listen.Addr().As4(), Port: int(listen.Port())}); err != nil {
		return err
	}
	fmt.Println("ready")

	var from unix.RawSockaddrInet4
	fromSize := uint32(unix.SizeofSockaddrInet4)
	receive := func(flags uintptr) bool {
		_, _, errno := unix.RawSyscall6(unix.SYS_RECVFROM, uintptr(socket), uintptr(unsafe.Pointer(&buf[0])), recordSize, flags,
			uintptr(unsafe.Pointer(&from)), uintptr(unsafe.Pointer(&fromSize)))
		return errno == 0
	}
	for file, off := f.Fd(), uintptr(0); ; off = (off + block) % fileSize {
		for !receive(0) {
		}
		for receive(unix.MSG_DONTWAIT) { // a server that fell behind catches up in one write, as a node does
		}
		if n, _, errno := unix.RawSyscall6(unix.SYS_PWRITE64, file, uintptr(unsafe.Pointer(&buf[0])), block, off, 0, 0); n != block {
			return os.NewSyscallError("pwrite", errno)
		}
		if _, _, errno := unix.RawSyscall6(unix.SYS_SENDTO, uintptr(socket), uintptr(unsafe.Pointer(&buf[0])), recordSize, 0,
			uintptr(unsafe.Pointer(&from)), uintptr(fromSize)); errno != 0 {
			return os.NewSyscallError("sendto", errno)
		}
	}
}
