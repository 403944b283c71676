// Package uring is the small part of io_uring that a log node needs. It requires Linux 6.1.
//
// A Ring belongs to the OS thread that made it. The kernel runs completion work only inside that thread's
// Wait, so nothing interrupts the thread and receive buffers are never filled while it reads them.
package uring

import (
	"errors"
	"fmt"
	"os"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	setupCQSize       = 1 << 3
	setupSubmitAll    = 1 << 7
	setupSingleIssuer = 1 << 12
	setupDeferTaskrun = 1 << 13

	enterGetEvents = 1 << 0
	enterExtArg    = 1 << 3
	enterNoIOWait  = 1 << 7

	featureNoIOWait = 1 << 17

	offsetSQEs = 0x10000000
)

// params is struct io_uring_params.
type params struct {
	sqEntries, cqEntries, flags uint32
	_                           [2]uint32
	features                    uint32
	_                           [4]uint32
	sq                          struct {
		head, tail, mask, _, _, _, array uint32
		_                                [3]uint32
	}
	cq struct {
		head, tail, mask, _, _, cqes uint32
		_                            [4]uint32
	}
}

// waitArg is struct io_uring_getevents_arg.
type waitArg struct {
	_       [2]uint64
	timeout *unix.Timespec
}

// Ring is a submission queue and a completion queue.
type Ring struct {
	fd                             int
	waitFlags                      uintptr
	maps                           [][]byte
	sqHead, sqTail, cqHead, cqTail *atomic.Uint32
	sqes                           []sqe
	cqes                           []Completion
	arg                            waitArg
	timeout                        unix.Timespec
}

// New makes a ring. Both sizes are powers of two. The caller must have locked its OS thread.
func New(submissions, completions uint32) (*Ring, error) {
	p := params{cqEntries: completions, flags: setupCQSize | setupSubmitAll | setupSingleIssuer | setupDeferTaskrun}
	fd, _, errno := unix.Syscall(unix.SYS_IO_URING_SETUP, uintptr(submissions), uintptr(unsafe.Pointer(&p)), 0)
	if errno == unix.EINVAL {
		return nil, fmt.Errorf("io_uring_setup: %w (Linux 6.1 or later is needed)", errno)
	} else if errno != 0 {
		return nil, os.NewSyscallError("io_uring_setup", errno)
	}
	r := &Ring{fd: int(fd), waitFlags: enterGetEvents | enterExtArg}
	if p.features&featureNoIOWait != 0 { // or an idle node would look like a stuck disk
		r.waitFlags |= enterNoIOWait
	}
	r.arg.timeout = &r.timeout
	size := max(p.sq.array+4*p.sqEntries, p.cq.cqes+p.cqEntries*uint32(unsafe.Sizeof(Completion{})))
	queues, err := r.mmap(r.fd, 0, int(size), unix.MAP_SHARED|unix.MAP_POPULATE)
	if err != nil {
		return nil, errors.Join(err, r.Close())
	}
	sqes, err := r.mmap(r.fd, offsetSQEs, int(p.sqEntries)*int(unsafe.Sizeof(sqe{})), unix.MAP_SHARED|unix.MAP_POPULATE)
	if err != nil {
		return nil, errors.Join(err, r.Close())
	}
	word := func(off uint32) *atomic.Uint32 { return (*atomic.Uint32)(unsafe.Pointer(&queues[off])) }
	r.sqHead, r.sqTail, r.cqHead, r.cqTail = word(p.sq.head), word(p.sq.tail), word(p.cq.head), word(p.cq.tail)
	r.sqes = unsafe.Slice((*sqe)(unsafe.Pointer(&sqes[0])), p.sqEntries)
	r.cqes = unsafe.Slice((*Completion)(unsafe.Pointer(&queues[p.cq.cqes])), p.cqEntries)
	for i := range p.sqEntries {
		word(p.sq.array + 4*i).Store(i)
	}
	return r, nil
}

func (r *Ring) mmap(fd int, off int64, size, flags int) ([]byte, error) {
	m, err := unix.Mmap(fd, off, size, unix.PROT_READ|unix.PROT_WRITE, flags)
	if err != nil {
		return nil, os.NewSyscallError("mmap", err)
	}
	r.maps = append(r.maps, m)
	return m, nil
}

// Queued counts the operations that the kernel has not taken yet.
func (r *Ring) Queued() int { return int(r.sqTail.Load() - r.sqHead.Load()) }

func (r *Ring) push(e sqe) {
	if r.Queued() == len(r.sqes) {
		panic("uring: submission queue overrun")
	}
	tail := r.sqTail.Load()
	r.sqes[int(tail)&(len(r.sqes)-1)] = e
	r.sqTail.Store(tail + 1)
}

// Wait hands the queued operations to the kernel, and waits for a completion, a signal or the timeout.
// A raw call is hidden from Go's scheduler, and must be short.
func (r *Ring) Wait(timeout time.Duration, raw bool) error {
	var want uintptr
	if timeout > 0 {
		want = 1
	}
	r.timeout = unix.NsecToTimespec(int64(max(timeout, 0)))
	call := unix.Syscall6
	if raw {
		call = unix.RawSyscall6
	}
	// r is on the heap, so the address stays good.
	_, _, errno := call(unix.SYS_IO_URING_ENTER, uintptr(r.fd), uintptr(r.Queued()), want,
		r.waitFlags, uintptr(unsafe.Pointer(&r.arg)), unsafe.Sizeof(r.arg))
	return enterError(errno)
}

func enterError(errno unix.Errno) error {
	if errno == 0 || errno == unix.ETIME || errno == unix.EINTR || errno == unix.EAGAIN || errno == unix.EBUSY {
		return nil
	}
	return os.NewSyscallError("io_uring_enter", errno)
}

// Ready counts the completions that Next can return.
func (r *Ring) Ready() int { return int(r.cqTail.Load() - r.cqHead.Load()) }

// Next takes the oldest completion. Ready must be positive.
func (r *Ring) Next() Completion {
	head := r.cqHead.Load()
	c := r.cqes[int(head)&(len(r.cqes)-1)]
	r.cqHead.Store(head + 1)
	return c
}

// Close frees the ring and its Buffers. The kernel ends unfinished operations in the background.
func (r *Ring) Close() error {
	err := unix.Close(r.fd)
	for _, m := range r.maps {
		err = errors.Join(err, unix.Munmap(m))
	}
	r.maps = nil
	return err
}
