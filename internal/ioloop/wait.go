package ioloop

import (
	"encoding/binary"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// waker is an eventfd that any goroutine may signal, even after it was closed.
type waker struct {
	event   int
	pending atomic.Bool // spares repeated wakes their system call
	mu      sync.Mutex  // keeps a late Wake off a reused descriptor
	closed  bool
}

func newWaker() (*waker, error) {
	fd, err := unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	if err != nil {
		return nil, os.NewSyscallError("eventfd", err)
	}
	return &waker{event: fd}, nil
}

// Wake ends the current or next Wait. It is safe from any goroutine, also after Close.
func (w *waker) Wake() {
	if w.pending.Swap(true) {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.closed {
		var one [8]byte
		binary.NativeEndian.PutUint64(one[:], 1)
		_, _ = unix.Write(w.event, one[:]) // fails only if the counter is full, and so readable
	}
}

// clear consumes a wake. Its caller must then return from Wait, which also serves any Wake skipped meanwhile.
func (w *waker) clear() {
	var count [8]byte
	_, _ = unix.Read(w.event, count[:])
	w.pending.Swap(false)
}

func (w *waker) close() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.closed = true
	return unix.Close(w.event)
}

// readiness says what ended a wait.
type readiness struct{ packets, woken, other bool }

func (r readiness) any() bool { return r != readiness{} }

// poll blocks the thread until the socket, the eventfd or other (unless -1) is readable, or a signal comes.
func poll(socket, event, other int, timeout time.Duration) (readiness, error) {
	fds := [...]unix.PollFd{
		{Fd: int32(socket), Events: unix.POLLIN},
		{Fd: int32(event), Events: unix.POLLIN},
		{Fd: int32(other), Events: unix.POLLIN},
	}
	ts := unix.NsecToTimespec(int64(max(timeout, 0)))
	_, _, errno := unix.Syscall6(unix.SYS_PPOLL, uintptr(unsafe.Pointer(&fds)), uintptr(len(fds)), uintptr(unsafe.Pointer(&ts)), 0, 0, 0)
	if errno != 0 && errno != unix.EINTR {
		return readiness{}, os.NewSyscallError("ppoll", errno)
	}
	return readiness{fds[0].Revents != 0, fds[1].Revents != 0, fds[2].Revents != 0}, nil
}

// pacer keeps Go's monitor thread asleep beside a busy loop. The runtime takes a goroutine that has not been
// rescheduled for 10 ms to be hogging its processor, even if it spent that time in system calls. It then takes
// the processor away at every call and polls every 20 µs, which doubles the CPU time of a commit. Yielding a
// little more often than that avoids it. Raw system calls would too, but starve other goroutines.
//
// A quiet loop does not yield: it is better off losing its processor at once, so that the process can sleep.
type pacer struct{ called, yielded time.Time }

// pace is called before each blocking system call.
func (p *pacer) pace() {
	const busy, yieldEvery = 5 * time.Millisecond, 8 * time.Millisecond
	now := time.Now()
	if now.Sub(p.called) < busy && now.Sub(p.yielded) > yieldEvery {
		runtime.Gosched()
		p.yielded = now
	}
	p.called = now
}
