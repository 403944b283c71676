package ioloop

import (
	"bytes"
	"errors"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"runtime"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

const patience = time.Minute

type packet struct {
	from netip.AddrPort
	data []byte
}

// recorder is a Handler that keeps everything.
type recorder struct {
	packets []packet
	writes  []error
}

func (r *recorder) Written(err error) { r.writes = append(r.writes, err) }
func (r *recorder) Packet(from netip.AddrPort, p []byte) {
	r.packets = append(r.packets, packet{from, bytes.Clone(p)})
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eachDriver(t *testing.T, test func(t *testing.T, driver string)) {
	for _, driver := range []string{driverUring, driverPortable} {
		t.Run(driver, func(t *testing.T) { test(t, driver) })
	}
}

func localAddr(t testing.TB, fd int, host string) netip.AddrPort {
	name, err := unix.Getsockname(fd)
	check(t, err)
	if v4, ok := name.(*unix.SockaddrInet4); ok {
		return netip.AddrPortFrom(netip.MustParseAddr(host), uint16(v4.Port))
	}
	return netip.AddrPortFrom(netip.MustParseAddr(host), uint16(name.(*unix.SockaddrInet6).Port))
}

func listen(t testing.TB, host, driver string) (Loop, netip.AddrPort) {
	l, err := Listen(netip.AddrPortFrom(netip.MustParseAddr(host), 0), driver)
	check(t, err)
	t.Cleanup(func() { check(t, l.Close()) })
	if u, ok := l.(*uringLoop); ok {
		return l, localAddr(t, u.fd, host)
	}
	return l, localAddr(t, l.(*portableLoop).fd, host)
}

func dial(t testing.TB) *Socket {
	s, err := Dial()
	check(t, err)
	t.Cleanup(func() { check(t, s.Close()) })
	return s
}

func synced(t testing.TB) *os.File {
	f, _, err := OpenSynced(filepath.Join(t.TempDir(), "wal"))
	check(t, err)
	t.Cleanup(func() { _ = f.Close() })
	return f
}

func runUntil(t testing.TB, l Loop, h Handler, done func() bool) {
	t.Helper()
	for start := time.Now(); !done(); {
		if check(t, l.Wait(patience, h)); time.Since(start) >= patience {
			t.Fatal("timed out")
		}
	}
}

func receive(t testing.TB, s *Socket, n int) []packet {
	t.Helper()
	var r recorder
	for len(r.packets) < n {
		packets, _, err := s.Wait(-1, patience)
		if check(t, err); !packets {
			t.Fatalf("got %d packets of %d", len(r.packets), n)
		}
		s.Receive(r.Packet)
	}
	return r.packets
}

func TestEchoKeepsBytesAndAddresses(t *testing.T) {
	eachDriver(t, func(t *testing.T, driver string) {
		for _, host := range []string{"127.0.0.1", "::1"} {
			l, addr := listen(t, host, driver)
			s := dial(t)
			for _, size := range []int{0, 1, 1400, MaxPacket} {
				want := bytes.Repeat([]byte{byte(size)}, size)
				s.Send(addr, make([]byte, MaxPacket+1))
				s.Send(netip.AddrPort{}, want)
				s.Send(netip.AddrPortFrom(addr.Addr(), 0), want) // the kernel refuses this one
				s.Send(addr, want)
				s.Flush()
				var r recorder
				runUntil(t, l, &r, func() bool { return len(r.packets) > 0 })
				got := r.packets[0]
				if got.from != localAddr(t, s.fd, host) || !bytes.Equal(got.data, want) {
					t.Fatalf("%s: sent %d bytes, got %d from %s", host, size, len(got.data), got.from)
				}
				l.Send(netip.AddrPortFrom(addr.Addr(), 0), want)
				l.Send(got.from, got.data)
				clear(got.data)
				l.Flush()
				if back := receive(t, s, 1)[0]; back.from != addr || !bytes.Equal(back.data, want) {
					t.Fatalf("%s: echoed %d bytes, got %d from %s", host, size, len(back.data), back.from)
				}
			}
		}
	})
}

func TestOversizedDatagramIsDropped(t *testing.T) {
	eachDriver(t, func(t *testing.T, driver string) {
		l, addr := listen(t, "127.0.0.1", driver)
		c, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(addr))
		check(t, err)
		defer func() { _ = c.Close() }()
		for _, size := range []int{MaxPacket + 1, 65507, 3} {
			_, err = c.Write(make([]byte, size))
			check(t, err)
		}
		var r recorder
		runUntil(t, l, &r, func() bool { return len(r.packets) > 0 })
		if n := len(r.packets[0].data); n != 3 {
			t.Fatalf("delivered %d bytes", n)
		}
	})
}

// echo flushes from inside the handler, while the loop still holds undelivered packets.
type echo struct {
	Loop
	packets, writes int
}

func (e *echo) Written(error) { e.writes++ }
func (e *echo) Packet(from netip.AddrPort, p []byte) {
	e.Flush()
	e.Send(from, p)
	e.packets++
}

func TestBurstsLargerThanEveryQueue(t *testing.T) {
	eachDriver(t, func(t *testing.T, driver string) {
		l, addr := listen(t, "127.0.0.1", driver)
		s := dial(t)
		const burst = sendBatch + receiveBuffers
		for round := range 400 { // enough to wrap the buffer ring's 16-bit tail
			for i := range burst {
				s.Send(addr, []byte{byte(round), byte(i)})
			}
			s.Flush()
			e := &echo{Loop: l}
			runUntil(t, l, e, func() bool { return e.packets == burst })
			l.Flush()
			seen := map[byte]bool{}
			for _, p := range receive(t, s, burst) {
				if p.data[0] != byte(round) || seen[p.data[1]] {
					t.Fatalf("round %d: stray packet %v", round, p.data)
				}
				seen[p.data[1]] = true
			}
		}
		for range burst {
			l.Send(localAddr(t, s.fd, "127.0.0.1"), nil)
		}
		l.Flush()
		receive(t, s, burst)
	})
}

func TestWriteReportsOutcome(t *testing.T) {
	eachDriver(t, func(t *testing.T, driver string) {
		l, _ := listen(t, "127.0.0.1", driver)
		f := synced(t)
		flags, err := unix.FcntlInt(f.Fd(), unix.F_GETFL, 0)
		if check(t, err); flags&unix.O_DSYNC == 0 {
			t.Fatal("the file is not synced")
		}
		p := Aligned(1 << 20)
		copy(p[len(p)-3:], "end")
		var r recorder
		l.Write(f, p, blockSize)
		runUntil(t, l, &r, func() bool { return len(r.writes) == 1 })
		check(t, r.writes[0])
		got, err := os.ReadFile(f.Name())
		if check(t, err); !bytes.Equal(got[blockSize:], p) {
			t.Fatal("the file differs")
		}

		readOnly, err := os.Open(f.Name())
		check(t, err)
		defer func() { _ = readOnly.Close() }()
		l.Write(readOnly, p, 0)
		runUntil(t, l, &r, func() bool { return len(r.writes) == 2 })
		if !errors.Is(r.writes[1], unix.EBADF) {
			t.Fatalf("a write to a read-only file gave %v", r.writes[1])
		}
	})
}

func TestShortWriteIsNeverSuccess(t *testing.T) {
	eachDriver(t, func(t *testing.T, driver string) {
		l, _ := listen(t, "127.0.0.1", driver)
		f := synced(t)
		var old unix.Rlimit
		check(t, unix.Getrlimit(unix.RLIMIT_FSIZE, &old))
		const limit = 1 << 30
		check(t, unix.Setrlimit(unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: limit, Max: old.Max}))
		defer func() { check(t, unix.Setrlimit(unix.RLIMIT_FSIZE, &old)) }()
		var r recorder
		l.Write(f, Aligned(2*blockSize), limit-blockSize)
		runUntil(t, l, &r, func() bool { return len(r.writes) == 1 })
		if !errors.Is(r.writes[0], unix.EFBIG) {
			t.Fatalf("half a write gave %v", r.writes[0])
		}
	})
}

func TestCloseFinishesWriteAndFreesPort(t *testing.T) {
	eachDriver(t, func(t *testing.T, driver string) {
		l, addr := listen(t, "127.0.0.1", driver)
		check(t, l.Wait(0, &recorder{}))
		f := synced(t)
		l.Write(f, Aligned(1<<20), 0)
		check(t, l.Close())
		c, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(addr))
		check(t, err)
		info, err := f.Stat()
		if check(t, err); info.Size() != 1<<20 {
			t.Fatalf("wrote %d bytes", info.Size())
		}
		l.Wake()
		if err := l.Wait(0, &recorder{}); !errors.Is(err, net.ErrClosed) {
			t.Fatalf("Wait after Close: %v", err)
		}

		// As after kill -9, the port is still held when the next owner starts.
		time.AfterFunc(20*time.Millisecond, func() { _ = c.Close() })
		l, err = Listen(addr, driver)
		check(t, err)
		check(t, l.Close())
	})
}

// testWakes has another goroutine wake wait again and again, while the collector stops the world.
func testWakes(t *testing.T, wake func(), wait func()) {
	var posted atomic.Int32
	seen := make(chan struct{})
	const rounds = 2000
	go func() {
		for i := range rounds {
			if i%200 == 0 {
				runtime.GC()
			}
			wake()
			posted.Add(1)
			wake()
			<-seen
		}
	}()
	for i := range int32(rounds) {
		for start := time.Now(); posted.Load() == i; {
			if wait(); time.Since(start) >= patience {
				t.Fatalf("wake %d was lost", i)
			}
		}
		seen <- struct{}{}
	}
}

func TestNoWakeIsLost(t *testing.T) {
	eachDriver(t, func(t *testing.T, driver string) {
		l, _ := listen(t, "127.0.0.1", driver)
		check(t, l.Wait(time.Millisecond, &recorder{}))
		testWakes(t, l.Wake, func() { check(t, l.Wait(patience, &recorder{})) })
	})
}

func TestListenRefusesBadInput(t *testing.T) {
	if _, err := Listen(netip.MustParseAddrPort("127.0.0.1:0"), "epoll"); err == nil {
		t.Error("an unknown driver was accepted")
	}
	eachDriver(t, func(t *testing.T, driver string) {
		if _, err := Listen(netip.AddrPort{}, driver); err == nil || errors.Is(err, ErrNoUring) {
			t.Errorf("no address: %v", err)
		}
	})
}

func TestRouteMTU(t *testing.T) {
	_, addr := listen(t, "127.0.0.1", driverPortable)
	_, addr6 := listen(t, "::1", driverPortable)
	for to, want := range map[netip.AddrPort]int{addr: MaxPacket, addr6: MaxPacket, {}: 1232} {
		if got := RouteMTU(to); got != want {
			t.Errorf("RouteMTU(%s) = %d, want %d", to, got, want)
		}
	}
}

func TestBusyLoopsLeaveAProcessorAndQuietOnesHoldNone(t *testing.T) {
	holds := make([]hold, runtime.GOMAXPROCS(0))
	if holds[0].begin(time.Hour) != 0 {
		t.Fatal("a new loop holds a processor")
	}
	for i := range holds {
		holds[i].streak = busyAfter
		defer holds[i].release()
		if limit := holds[i].begin(time.Hour); limit > maxHold || (limit == 0) != (i == len(holds)-1) {
			t.Errorf("loop %d of %d may hold for %v", i+1, len(holds), limit)
		}
	}
	holds[0].start = time.Now().Add(-maxHold)
	if holds[0].end(); holds[0].begin(time.Hour) != 0 {
		t.Error("a loop that fell quiet still holds")
	}
}
