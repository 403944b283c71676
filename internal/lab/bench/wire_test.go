package main

import (
	"bytes"
	"encoding/binary"
	"testing"

	"golang.org/x/sys/unix"
)

// batch has segments of 100 bytes, each filled with its number, and a last one of 40.
func batch(protocol byte, headerSize, segments int) frame {
	f := make(frame, ipAt+20+headerSize)
	f[batchKindAt], f[ipAt], f[ipAt+9] = unix.VIRTIO_NET_HDR_GSO_TCPV4, 0x45, protocol
	binary.NativeEndian.PutUint16(f[segmentSizeAt:], 100)
	big.PutUint16(f[etherTypeAt:], unix.ETH_P_IP)
	if protocol == unix.IPPROTO_TCP {
		big.PutUint32(f[ipAt+20+4:], 7000)
		f[ipAt+20+12] = byte(headerSize / 4 << 4)
	}
	for i := range segments {
		f = append(f, bytes.Repeat([]byte{byte(i)}, 100)...)
	}
	return f[:len(f)-60]
}

func TestTheWireLosesSingleSegmentsOfABatch(t *testing.T) {
	for protocol, headerSize := range map[byte]int{unix.IPPROTO_TCP: 32, unix.IPPROTO_UDP: 8} {
		const batches, segments = 1000, 40
		ends, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_DGRAM, 0)
		if err != nil {
			t.Fatal(err)
		}
		defer unix.Close(ends[0])
		defer unix.Close(ends[1])
		w, arrived := &wire{wireState: new(wireState)}, 0
		w.taps[0].Fd = int32(ends[0])
		w.lose(10)
		for range batches {
			if _, err := unix.Write(ends[1], batch(protocol, headerSize, segments)); err != nil || !w.take(0) {
				t.Fatalf("the wire took no frame: %v", err)
			}
			next := 0
			for _, f := range w.ring[:w.count] {
				transport, payload := f.offsets()
				count, _ := f.segments()
				first := int(f.frame[payload])
				whole := batch(protocol, headerSize, segments)[payload+100*first:]
				if first < next || !bytes.Equal(f.frame[payload:], whole[:min(100*count, len(whole))]) {
					t.Fatalf("segments %d to %d are out of order, or altered", first, first+count)
				}
				if count < segments && (onesSum(0, f.frame[ipAt:transport]) != 0xffff || int(big.Uint16(f.frame[ipAt+2:])) != len(f.frame)-ipAt) {
					t.Fatalf("wrong IP header: %x", f.frame[ipAt:transport])
				}
				if sequence := big.Uint32(f.frame[transport+4:]); f.isTCP() && int(sequence) != 7000+100*first {
					t.Fatalf("segment %d has sequence number %d", first, sequence)
				}
				arrived, next = arrived+count, first+count+1
				w.spare = append(w.spare, f.frame)
			}
			w.count = 0
		}
		// The standard deviation is 60.
		if sent := int(w.packets.Load()); sent != batches*segments || arrived < sent*9/10-500 || arrived > sent*9/10+500 {
			t.Errorf("%d of %d packets arrived at 10%% loss", arrived, sent)
		}
	}
}
