package main

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"runtime"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// wireCommand makes this program a wire: it carries frames between two TAP devices, late or not at all.
// Many kernels lack netem, and that would lose an offloaded batch whole.
const wireCommand = "serve-wire"

const (
	// wireFrames bounds the frames under way. Further ones wait in the devices' queues.
	wireFrames = 4096
	// largePacket is the least payload that counts as large.
	largePacket = 512
	million     = 1_000_000
)

// wireState is memory that the wire shares with the benchmark.
type wireState struct {
	delay   atomic.Int64  // in each direction, in nanoseconds
	loss    atomic.Uint32 // in a million packets, in each direction
	packets atomic.Uint64 // sent from the first device, as they would be on a cable
	large   atomic.Uint64 // of those
}

func mapWireState(path string) (*wireState, error) {
	const size = unsafe.Sizeof(wireState{})
	f, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	if err := f.Truncate(int64(size)); err != nil {
		return nil, err
	}
	memory, err := unix.Mmap(int(f.Fd()), 0, int(size), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	return (*wireState)(unsafe.Pointer(unsafe.SliceData(memory))), err
}

// openTap offers the offloads of a network card, so that batches reach the wire whole.
func openTap(name string) (int, error) {
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_NONBLOCK, 0)
	if err != nil {
		return 0, fmt.Errorf("open /dev/net/tun: %w", err)
	}
	request, err := unix.NewIfreq(name)
	if err != nil {
		return 0, err
	}
	request.SetUint16(unix.IFF_TAP | unix.IFF_NO_PI | unix.IFF_VNET_HDR)
	if err := unix.IoctlIfreq(fd, unix.TUNSETIFF, request); err != nil {
		return 0, fmt.Errorf("make device %s: %w", name, err)
	}
	if err := unix.IoctlSetInt(fd, unix.TUNSETOFFLOAD, unix.TUN_F_CSUM|unix.TUN_F_TSO4|unix.TUN_F_USO4|unix.TUN_F_USO6); err != nil {
		return 0, fmt.Errorf("offload for both TCP and UDP needs Linux 6.2: %w", err)
	}
	return fd, nil
}

// wire holds the frames under way, in a ring. All have the same delay, so the first is due first.
type wire struct {
	*wireState
	taps         [2]unix.PollFd
	ring         [wireFrames]flight
	first, count int
	spare        []frame
}

type flight struct {
	frame
	to  int32
	due time.Time
}

// serveWire makes raw calls at real-time priority, since a cable does not wait for a core.
func serveWire(statePath, near, far string) error {
	state, err := mapWireState(statePath)
	if err != nil {
		return err
	}
	w := &wire{wireState: state}
	for i, name := range []string{near, far} {
		fd, err := openTap(name)
		if err != nil {
			return err
		}
		w.taps[i] = unix.PollFd{Fd: int32(fd), Events: unix.POLLIN}
	}
	runtime.LockOSThread()
	if unix.SchedSetAttr(0, &unix.SchedAttr{Policy: unix.SCHED_FIFO, Priority: 1}, 0) != nil { // a control group may forbid it
		if err := errors.Join(unix.Setpriority(unix.PRIO_PROCESS, 0, -20), unix.Prctl(unix.PR_SET_TIMERSLACK, 1, 0, 0, 0)); err != nil {
			return fmt.Errorf("raise the wire's priority: %w", err)
		}
	}
	fmt.Println("ready")
	for {
		wait := time.Hour
		if w.count > 0 {
			wait = max(time.Until(w.ring[w.first].due), 0)
		}
		timeout := unix.NsecToTimespec(int64(wait))
		_, _, errno := unix.RawSyscall6(unix.SYS_PPOLL, uintptr(unsafe.Pointer(&w.taps)), 2, uintptr(unsafe.Pointer(&timeout)), 0, 0, 0)
		if errno != 0 && errno != unix.EINTR {
			return os.NewSyscallError("ppoll", errno)
		}
		for from, tap := range w.taps {
			for tap.Revents != 0 && w.count < wireFrames-maxSegments && w.take(from) {
			}
		}
		w.deliver()
	}
}

func (w *wire) buffer() frame {
	if len(w.spare) == 0 {
		return make(frame, maxFrame)
	}
	f := w.spare[len(w.spare)-1]
	w.spare = w.spare[:len(w.spare)-1]
	return f[:maxFrame]
}

// take reads a frame, if there is one, and sends on its way what is not lost of it.
func (w *wire) take(from int) bool {
	f := w.buffer()
	n, _, errno := unix.RawSyscall(unix.SYS_READ, uintptr(w.taps[from].Fd), uintptr(unsafe.Pointer(&f[0])), maxFrame)
	if errno != 0 {
		w.spare = append(w.spare, f)
		return false
	}
	f = f[:n]
	segments, size := f.segments()
	if from == 0 {
		w.packets.Add(uint64(segments))
		if size >= largePacket {
			w.large.Add(uint64(segments))
		}
	}
	due, loss := time.Now().Add(time.Duration(w.delay.Load())), w.loss.Load()
	send := func(f frame) {
		w.ring[(w.first+w.count)%wireFrames] = flight{f, w.taps[1-from].Fd, due}
		w.count++
	}
	start := 0 // of the run of segments since the last lost one
	for i := 0; i < segments && loss > 0 && f.isIPv4(); i++ {
		if rand.Uint32N(million) < loss {
			if start < i {
				send(f.cut(w.buffer(), start, i))
			}
			start = i + 1
		}
	}
	if start == 0 {
		send(f)
		return true
	}
	if start < segments {
		send(f.cut(w.buffer(), start, segments))
	}
	w.spare = append(w.spare, f)
	return true
}

func (w *wire) deliver() {
	for ; w.count > 0 && time.Until(w.ring[w.first].due) <= 0; w.first, w.count = (w.first+1)%wireFrames, w.count-1 {
		f := w.ring[w.first]
		_, _, errno := unix.RawSyscall(unix.SYS_WRITE, uintptr(f.to), uintptr(unsafe.Pointer(&f.frame[0])), uintptr(len(f.frame)))
		if errno != 0 && errno != unix.EIO { // EIO: the device is not up yet
			panic(os.NewSyscallError("write", errno))
		}
		w.spare = append(w.spare, f.frame)
	}
}
