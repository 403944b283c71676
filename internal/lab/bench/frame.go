package main

import (
	"encoding/binary"

	"golang.org/x/sys/unix"
)

// frame is a struct virtio_net_hdr and an Ethernet frame. It may be a batch: one set of headers, and the
// payloads of several packets, the segments.
type frame []byte

// Offsets in a frame.
const (
	batchKindAt, segmentSizeAt = 1, 4
	etherTypeAt, ipAt          = 10 + 12, 10 + 14

	maxFrame    = ipAt + 1<<16
	maxSegments = 1 << 10
)

var big = binary.BigEndian

func (f frame) isIPv4() bool { return big.Uint16(f[etherTypeAt:]) == unix.ETH_P_IP }
func (f frame) isTCP() bool  { return f[ipAt+9] == unix.IPPROTO_TCP }

// offsets returns where the TCP or UDP header starts, and the payload.
func (f frame) offsets() (transport, payload int) {
	transport = ipAt + int(f[ipAt]&0xf)*4
	if f.isTCP() {
		return transport, transport + int(f[transport+12]>>4)*4
	}
	return transport, transport + 8
}

// segments returns how many packets the frame stands for, and the first one's payload size.
func (f frame) segments() (count, size int) {
	if !f.isIPv4() {
		return 1, 0
	}
	_, payload := f.offsets()
	if f[batchKindAt] == unix.VIRTIO_NET_HDR_GSO_NONE {
		return 1, len(f) - payload
	}
	size = int(binary.NativeEndian.Uint16(f[segmentSizeAt:]))
	return (len(f) - payload + size - 1) / size, size
}

// cut makes a batch of the segments [from, to), as a receiving card would that got just those.
func (f frame) cut(into frame, from, to int) frame {
	count, size := f.segments()
	transport, payload := f.offsets()
	c := append(append(into[:0], f[:payload]...), f[payload+from*size:min(payload+to*size, len(f))]...)
	if to-from == 1 {
		c[batchKindAt] = unix.VIRTIO_NET_HDR_GSO_NONE
	}
	ip, header, length := c[ipAt:transport], c[transport:], uint16(len(c)-transport)
	big.PutUint16(ip[2:], uint16(len(c)-ipAt))
	big.PutUint16(ip[4:], big.Uint16(ip[4:])+uint16(from))
	big.PutUint16(ip[10:], 0)
	big.PutUint16(ip[10:], ^onesSum(0, ip))
	pseudoHeader := onesSum(uint32(ip[9])+uint32(length), ip[12:20]) // the rest of the checksum is left to the card
	if !f.isTCP() {
		big.PutUint16(header[4:], length)
		big.PutUint16(header[6:], pseudoHeader)
		return c
	}
	big.PutUint32(header[4:], big.Uint32(header[4:])+uint32(from*size))
	big.PutUint16(header[16:], pseudoHeader)
	if to < count {
		const fin, push = 1, 8
		header[13] &^= fin | push
	}
	return c
}

func onesSum(sum uint32, words []byte) uint16 {
	for ; len(words) > 0; words = words[2:] {
		sum += uint32(big.Uint16(words))
	}
	sum = sum>>16 + sum&0xffff
	return uint16(sum>>16 + sum)
}
