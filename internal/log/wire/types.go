// Package wire is the vocabulary that clients and nodes share, and its encoding.
//
// A writer sends Append, and gets Ack, or Fenced if the node has promised a higher token. Anyone may send
// Probe for a State, or Read for Data. Nodes send each other Notice, and Relay an Append within their zone.
// A later release may add optional fields at a message's end.
//
// Decoders take any bytes: they never panic, and allocate no more than a small
// multiple of their input.
package wire

import (
	"encoding/hex"
	"fmt"
	"hash/crc32"
	"net/netip"
	"strconv"
)

// Bounds that every release must agree on.
const (
	MaxRecord         = 16 << 20
	MaxSegment        = 64 << 20 // a segment's last record may run past it
	MaxSegmentRecords = 1 << 20
	MaxNodes          = 16
	MaxWorkers        = 64
	MaxName           = 63
	// MaxLSN leaves room to add to any valid LSN without overflow.
	MaxLSN = 1 << 62
)

// LogID is random, so a log that is deleted and created again shares nothing with its namesake.
// The zero ID addresses a node itself.
type LogID [16]byte

func (id LogID) String() string { return hex.EncodeToString(id[:]) }

// MarshalText implements encoding.TextMarshaler.
func (id LogID) MarshalText() ([]byte, error) { return []byte(id.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (id *LogID) UnmarshalText(text []byte) error {
	if len(text) != 2*len(id) {
		return fmt.Errorf("ID has %d digits, want %d", len(text), 2*len(id))
	}
	_, err := hex.Decode(id[:], text)
	return err
}

// DiskID names one unbroken history of a node's disk. Zero means none.
type DiskID uint64

// Tag is enough of the ID to tell the disks of one node apart.
func (d DiskID) Tag() uint32 { return uint32(d >> 32) }

func (d DiskID) String() string { return fmt.Sprintf("%016x", uint64(d)) }

// MarshalText implements encoding.TextMarshaler.
func (d DiskID) MarshalText() ([]byte, error) { return []byte(d.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (d *DiskID) UnmarshalText(text []byte) error {
	n, err := strconv.ParseUint(string(text), 16, 64)
	*d = DiskID(n)
	return err
}

// Mark is a watermark: the holder of write token Epoch knew everything up to LSN to be committed.
type Mark struct{ Epoch, LSN uint64 }

// Less orders watermarks, which only rise.
func (m Mark) Less(o Mark) bool { return m.Epoch < o.Epoch || m.Epoch == o.Epoch && m.LSN < o.LSN }

// Addr is where a packet comes from or goes to.
type Addr struct {
	netip.AddrPort
	TCP bool
}

// Header describes a record. It never changes once the writer has sent it.
type Header struct {
	Epoch, LSN  uint64
	Segment     uint64 // the first LSN of its segment
	Offset      uint32 // of its bytes in the segment
	Size, CRC   uint32
	EndsSegment bool
}

// Fragment is the bytes of a record from At on; most records fit in one.
type Fragment struct {
	Header
	At   uint32
	Data []byte
}

// Whole reports whether the fragment is its entire record.
func (f *Fragment) Whole() bool { return len(f.Data) == int(f.Size) }

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Checksum extends a CRC-32C, which starts at zero.
func Checksum(crc uint32, p []byte) uint32 { return crc32.Update(crc, castagnoli, p) }
