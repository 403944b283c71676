package uring

import (
	"encoding/binary"
	"os"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	registerBufferRing = 22

	// A filled buffer holds struct io_uring_recvmsg_out, the sender's address, control messages, and the payload.
	nameOffset    = 16
	controlLength = 4
	flagsOffset   = 12
	controlOffset = nameOffset + 32
)

// bufferEntry is struct io_uring_buf. The ring's tail overlays the upper half of the first entry's id.
type bufferEntry struct {
	addr uint64
	len  uint32
	id   atomic.Uint32
}

// Buffers is the memory that the kernel receives datagrams into. A ring has at most one.
type Buffers struct {
	entries []bufferEntry
	memory  []byte
	size    int
	tail    uint16
	layout  unix.Msghdr
}

// NewBuffers provides count buffers (a power of two) for datagrams of up to payload bytes, with their control messages.
// They lie outside Go's heap, and only the pages that datagrams have reached take memory.
func (r *Ring) NewBuffers(count, payload, control int) (*Buffers, error) {
	b := &Buffers{size: (controlOffset + control + payload + 63) &^ 63}
	b.layout.Namelen = controlOffset - nameOffset
	b.layout.SetControllen(control)
	const private = unix.MAP_PRIVATE | unix.MAP_ANONYMOUS
	entries, err := r.mmap(-1, 0, count*int(unsafe.Sizeof(bufferEntry{})), private)
	if err != nil {
		return nil, err
	}
	b.memory, err = r.mmap(-1, 0, count*b.size, private)
	if err != nil {
		return nil, err
	}
	b.entries = unsafe.Slice((*bufferEntry)(unsafe.Pointer(&entries[0])), count)
	reg := struct { // struct io_uring_buf_reg
		addr    uint64
		entries uint32
		_       [7]uint32
	}{addr: address(entries), entries: uint32(count)}
	_, _, errno := unix.Syscall6(unix.SYS_IO_URING_REGISTER, uintptr(r.fd), registerBufferRing, uintptr(unsafe.Pointer(&reg)), 1, 0, 0)
	if errno != 0 {
		return nil, os.NewSyscallError("io_uring_register", errno)
	}
	for id := range count {
		b.provide(uint32(id))
	}
	return b, nil
}

func (b *Buffers) provide(id uint32) {
	e := &b.entries[int(b.tail)&(len(b.entries)-1)]
	e.addr, e.len = address(b.memory[int(id)*b.size:]), uint32(b.size)
	e.id.Store(e.id.Load()&^0xffff | id)
	b.tail++
	first := &b.entries[0].id
	first.Store(first.Load()&0xffff | uint32(b.tail)<<16)
}

// Take returns the datagram of a Receive completion, valid until the ring's next Wait or the submission of
// another Receive. ok is false if the completion has none, or only a truncated one.
func (b *Buffers) Take(c Completion) (sockaddr, control, payload []byte, ok bool) {
	if c.flags&cqeBuffer == 0 {
		return nil, nil, nil, false
	}
	id := c.flags >> cqeBufferShift
	b.provide(id)
	p := b.memory[int(id)*b.size:][:b.size]
	payloadOffset := controlOffset + int32(b.layout.Controllen)
	if c.Result < payloadOffset || binary.NativeEndian.Uint32(p[flagsOffset:])&unix.MSG_TRUNC != 0 {
		return nil, nil, nil, false
	}
	control = p[controlOffset:payloadOffset][:binary.NativeEndian.Uint32(p[controlLength:])]
	return p[nameOffset:controlOffset], control, p[payloadOffset:c.Result:c.Result], true
}
