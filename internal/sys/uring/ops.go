package uring

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// The methods in this file queue one operation each; the caller keeps Queued below the ring's size.
// The kernel is given bare addresses, so their memory must be on the heap and kept alive by the caller.

const (
	opPollAdd = 6
	opRecvMsg = 10
	opCancel  = 14
	opWrite   = 23

	sqeBufferSelect = 1 << 5

	pollMultishot = 1 << 0
	recvMultishot = 1 << 1

	cqeBuffer      = 1 << 0
	cqeMore        = 1 << 1
	cqeBufferShift = 16
)

// sqe is struct io_uring_sqe.
type sqe struct {
	op, flags    uint8
	ioprio       uint16
	fd           int32
	off, addr    uint64
	len, opFlags uint32
	tag          uint64
	_            [12]uint16
}

// Completion is struct io_uring_cqe.
type Completion struct {
	Tag    uint64
	Result int32 // a count, or a negated errno
	flags  uint32
}

// More reports whether the operation goes on and will complete again.
func (c Completion) More() bool { return c.flags&cqeMore != 0 }

func address(p []byte) uint64 { return uint64(uintptr(unsafe.Pointer(unsafe.SliceData(p)))) }

// Write writes p at off. p is in use until the completion.
func (r *Ring) Write(tag uint64, fd int, p []byte, off int64) {
	r.push(sqe{op: opWrite, tag: tag, fd: int32(fd), addr: address(p), len: uint32(len(p)), off: uint64(off)})
}

// Receive completes once for each datagram, until b runs out.
func (r *Ring) Receive(tag uint64, fd int, b *Buffers) {
	r.push(sqe{
		op: opRecvMsg, tag: tag, fd: int32(fd), flags: sqeBufferSelect, ioprio: recvMultishot,
		addr: uint64(uintptr(unsafe.Pointer(&b.layout))), len: 1,
	})
}

// Poll completes each time fd becomes readable.
func (r *Ring) Poll(tag uint64, fd int) {
	r.push(sqe{op: opPollAdd, tag: tag, fd: int32(fd), len: pollMultishot, opFlags: unix.POLLIN})
}

// Cancel ends the operation tagged target.
func (r *Ring) Cancel(tag, target uint64) {
	r.push(sqe{op: opCancel, tag: tag, fd: -1, addr: target})
}
