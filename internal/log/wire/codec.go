package wire

import (
	"encoding/binary"
	"math"
)

// AppendNumbers appends each number as a varint.
func AppendNumbers(p []byte, numbers ...uint64) []byte {
	for _, n := range numbers {
		p = binary.AppendUvarint(p, n)
	}
	return p
}

// Flags packs booleans, the first into the lowest bit.
func Flags(flags ...bool) (bits uint64) {
	for i, set := range flags {
		if set {
			bits |= 1 << i
		}
	}
	return bits
}

// Decoder reads fields in order. After the first bad one it yields zeros and OK is false.
type Decoder struct {
	Rest []byte
	bad  bool
}

// OK reports whether every field so far was valid.
func (d *Decoder) OK() bool { return !d.bad }

// More reports whether there is anything left to read.
func (d *Decoder) More() bool { return len(d.Rest) > 0 }

// Require fails the decoder unless ok.
func (d *Decoder) Require(ok bool) {
	if !ok {
		d.bad, d.Rest = true, nil
	}
}

// UpTo reads a varint no larger than limit.
func (d *Decoder) UpTo(limit uint64) uint64 {
	n, size := binary.Uvarint(d.Rest)
	if size <= 0 || n > limit {
		d.Require(false)
		return 0
	}
	d.Rest = d.Rest[size:]
	return n
}

// Number reads any varint.
func (d *Decoder) Number() uint64 { return d.UpTo(math.MaxUint64) }

// LSN reads an LSN, epoch or token.
func (d *Decoder) LSN() uint64 { return d.UpTo(MaxLSN) }

// Mark reads a watermark.
func (d *Decoder) Mark() Mark { return Mark{d.LSN(), d.LSN()} }

// Bytes returns the next n bytes without copying them.
func (d *Decoder) Bytes(n uint64) []byte {
	if n > uint64(len(d.Rest)) {
		d.Require(false)
		return nil
	}
	p := d.Rest[:n:n]
	d.Rest = d.Rest[n:]
	return p
}

// Flags unpacks what the function Flags packed.
func (d *Decoder) Flags(flags ...*bool) {
	bits := d.Number()
	for i, f := range flags {
		*f = bits&(1<<i) != 0
	}
}

// MaxFragmentOverhead bounds what AppendFragment adds to the data.
const MaxFragmentOverhead = 48

// AppendFragmentHeader starts a fragment of n bytes, which the caller appends.
func AppendFragmentHeader(p []byte, h *Header, at uint32, n int) []byte {
	p = AppendNumbers(p, h.Epoch, h.LSN, h.LSN-h.Segment, uint64(h.Offset), uint64(h.Size),
		Flags(h.EndsSegment), uint64(at), uint64(n))
	return binary.LittleEndian.AppendUint32(p, h.CRC)
}

// Fit returns how many bytes of a record, from at up to end, go into a packet that has left bytes free
// out of room. It reports false if the packet is full: a record is not split for an eighth of one.
func Fit(h *Header, at, end uint32, left, room int) (n int, ok bool) {
	n = int(end - at)
	if n+MaxFragmentOverhead <= left {
		return n, true
	}
	var header [MaxFragmentOverhead]byte
	most := left - len(AppendFragmentHeader(header[:0], h, at, min(n, room)))
	return min(n, most), n <= most || most > room/8
}

// Pad fills up a message of fragments that another follows at once, since only packets of one size can cross
// the kernel as one buffer. Zeros end the fragments for every release. Large packets gain nothing by it.
func Pad(msg []byte, room int) []byte {
	const large = 16 << 10
	if room >= large {
		return msg
	}
	return append(msg, make([]byte, room-len(msg))...)
}

// Fragment reads the next fragment, and reports false at the end or if it is out of bounds.
func (d *Decoder) Fragment(f *Fragment) bool {
	if !d.More() {
		return false
	}
	f.Epoch, f.LSN = d.LSN(), d.LSN()
	index := d.UpTo(MaxSegmentRecords - 1)
	f.Segment = f.LSN - index
	f.Offset, f.Size = uint32(d.UpTo(MaxSegment)), uint32(d.UpTo(MaxRecord))
	d.Flags(&f.EndsSegment)
	f.At = uint32(d.UpTo(uint64(f.Size)))
	n := d.UpTo(uint64(f.Size - f.At))
	if crc := d.Bytes(4); crc != nil {
		f.CRC = binary.LittleEndian.Uint32(crc)
	}
	f.Data = d.Bytes(n)
	d.Require(f.Epoch > 0 && index < f.LSN)
	return d.OK()
}
