package ioloop

import (
	"bytes"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"
	"pgregory.net/rapid"
)

// drawBurst returns datagrams, many of them in runs of one size.
func drawBurst(t *rapid.T) (burst [][]byte) {
	for range rapid.IntRange(1, 4).Draw(t, "runs") {
		size := rapid.SampledFrom([]int{0, 1, 100, MaxLone, MaxLone + 1, 1471, 1472, 9000}).Draw(t, "size")
		for range rapid.IntRange(1, min(100, 100_000/(size+1))).Draw(t, "count") {
			burst = append(burst, bytes.Repeat([]byte{byte(len(burst))}, size))
		}
	}
	return burst
}

func sameData(p packet, data []byte) bool { return bytes.Equal(p.data, data) }

func TestBurstsArriveAsTheyWereSent(t *testing.T) {
	for name, change := range map[string]func(*testing.T, *udp){
		"with offload": func(t *testing.T, u *udp) {
			if !u.trains {
				t.Fatal("this kernel should be able to send trains")
			}
		},
		"on an old kernel": func(t *testing.T, u *udp) {
			u.trains = false
			check(t, unix.SetsockoptInt(u.fd, unix.SOL_UDP, unix.UDP_GRO, 0))
		},
		// The kernel refuses trains without checksums, as it does for a device that cannot add them.
		"where trains are refused": func(t *testing.T, u *udp) { check(t, unix.SetsockoptInt(u.fd, unix.SOL_SOCKET, unix.SO_NO_CHECK, 1)) },
	} {
		t.Run(name, func(t *testing.T) {
			eachDriver(t, func(t *testing.T, driver string) {
				l, addr := listen(t, "127.0.0.1", driver)
				s := dial(t)
				change(t, &s.udp)
				rapid.Check(t, func(rt *rapid.T) {
					for burst := range slices.Chunk(drawBurst(rt), 100) { // which fits the default socket buffer
						for _, p := range burst {
							s.Send(addr, p)
						}
						s.Flush()
						var r recorder
						runUntil(t, l, &r, func() bool { return len(r.packets) >= len(burst) })
						for _, p := range r.packets {
							l.Send(p.from, p.data)
						}
						l.Flush()
						if !slices.EqualFunc(receive(t, s, len(burst)), burst, sameData) {
							rt.Fatal("other datagrams came back")
						}
					}
				})
			})
		})
	}
}

func TestTrainReachesAPlainSocketAsDatagrams(t *testing.T) {
	plain, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.MustParseAddrPort("127.0.0.1:0")))
	check(t, err)
	defer func() { _ = plain.Close() }()
	check(t, plain.SetDeadline(time.Now().Add(patience)))
	s, sizes := dial(t), []int{1472, 1472, 1472, 10}
	for _, size := range sizes {
		s.Send(plain.LocalAddr().(*net.UDPAddr).AddrPort(), make([]byte, size))
	}
	if s.out.count != 1 {
		t.Fatalf("the datagrams make %d messages, and not one train", s.out.count)
	}
	s.Flush()
	for _, size := range sizes {
		if n, err := plain.Read(make([]byte, MaxPacket)); n != size {
			t.Fatalf("got %d bytes and %v, want %d", n, err, size)
		}
	}
}
