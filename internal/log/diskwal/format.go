// Package diskwal is a node's local write-ahead log, shared by all its logs.
//
// It keeps one invariant: a disk that keeps its ID still has every batch that it reported durable.
// A disk that may have lost one gets a new ID, and with that loses its vote.
//
// Each worker writes one ring of batches, one batch at a time, into files of a fixed size that are
// reused. Every 512-byte sector of every file ends with a seal, a CRC-32C of the sector and its place,
// from the moment the file is made. A power cut leaves each sector old or new, and sealed either way.
// That is how a start tells a crash from damage, without a second write for each commit:
//
//	a broken seal, anywhere                       damage: a new ID
//	a batch is missing before a later one         likewise, since the later one proves it durable
//	a ring ends before the manifest says it did   likewise: the files were rolled back
//	a batch that was missing is back              likewise
//	a ring is far beyond what the manifest says   likewise
//	the last batch is incomplete, all seals hold  a torn write, of which nobody was told
//
// A batch starts on a block boundary, and runs through the sectors around their seals:
//
//	"BTRW", CRC-32C of the rest (4), salt (8), sequence number (8),
//	oldest sequence number still needed (8), ring (4), length (4), entries
//
// The salt is random and never leaves the disk, so no record's bytes can pose as a batch.
// An entry is its kind, a log ID, and a record's fragment or the log's State.
// The manifest holds the format version, the disk ID and the number of files.
//
// Format 1 had the same batches, but no seals. A start upgrades it in place: the batches
// that are still needed stay as they are until their file is reused, and all else is sealed.
package diskwal

import (
	"encoding/binary"

	"github.com/btrlog/pgbtrlog/internal/log/wire"
)

const (
	batchMagic = "BTRW"
	headerSize = 40

	kindRecord  = 1
	kindState   = 2
	kindSettled = 3 // a State whose Settled is set

	// RecordOverhead and StateSize bound the entries, for Reserve.
	RecordOverhead = 1 + len(wire.LogID{}) + wire.MaxFragmentOverhead
	StateSize      = 1 + len(wire.LogID{}) + 5*9 + 1 + wire.MaxName
)

// Geometry is fixed when a disk is formatted.
type Geometry struct {
	Block    int `json:"block"`     // the unit of a write; a torn one must not reach into its neighbours
	FileSize int `json:"file_size"` // a multiple of Block
	MaxBatch int `json:"max_batch"` // likewise
}

// DefaultGeometry suits devices with sectors of up to 4 KiB.
var DefaultGeometry = Geometry{Block: 4096, FileSize: 8 << 20, MaxBatch: 1 << 20}

func (g Geometry) roundUp(n int) int { return (n + g.Block - 1) / g.Block * g.Block }

// State is what a node must remember of a log besides its records. The promise is not part
// of it: after a restart a node takes the write token in the store, which is never lower.
type State struct {
	Log      wire.LogID
	Name     string
	Mark     wire.Mark
	Archived wire.Archived
	Evicted  uint64 // records up to here, of epochs up to Archived.Epoch, are no longer needed
	// Settled means that Mark covers all of its epoch that was committed with this disk's help under format 1.
	Settled bool
}

func (s *State) encode(p []byte) []byte {
	kind := byte(kindState)
	if s.Settled {
		kind = kindSettled
	}
	p = append(append(p, kind), s.Log[:]...)
	p = wire.AppendNumbers(p, s.Mark.Epoch, s.Mark.LSN, s.Archived.Epoch, s.Archived.LSN, s.Evicted, uint64(len(s.Name)))
	return append(p, s.Name...)
}

type header struct {
	salt, seq, keep uint64
	ring, size      int
}

// seal writes the header into a batch.
func (h header) seal(p []byte) {
	copy(p, batchMagic)
	binary.LittleEndian.PutUint64(p[8:], h.salt)
	binary.LittleEndian.PutUint64(p[16:], h.seq)
	binary.LittleEndian.PutUint64(p[24:], h.keep)
	binary.LittleEndian.PutUint32(p[32:], uint32(h.ring))
	binary.LittleEndian.PutUint32(p[36:], uint32(len(p)))
	binary.LittleEndian.PutUint32(p[4:], wire.Checksum(0, p[8:]))
}

// claimedSize returns the length of the batch that seems to start p, or zero. A salt of zero matches any.
func claimedSize(p []byte, salt uint64) int {
	if len(p) < headerSize || string(p[:4]) != batchMagic || salt != 0 && binary.LittleEndian.Uint64(p[8:]) != salt {
		return 0
	}
	return int(binary.LittleEndian.Uint32(p[36:]))
}

// parseBatch reports whether p starts with a whole batch.
func parseBatch(p []byte, salt uint64) (header, bool) {
	size := claimedSize(p, salt)
	if size < headerSize || size > len(p) {
		return header{}, false
	}
	h := header{
		salt: binary.LittleEndian.Uint64(p[8:]), seq: binary.LittleEndian.Uint64(p[16:]), keep: binary.LittleEndian.Uint64(p[24:]),
		ring: int(binary.LittleEndian.Uint32(p[32:])), size: size,
	}
	return h, h.ring < wire.MaxWorkers && 0 < h.keep && h.keep <= h.seq && h.seq < wire.MaxLSN &&
		wire.Checksum(0, p[8:h.size]) == binary.LittleEndian.Uint32(p[4:])
}

// Replayer receives a disk's entries, each ring's in order. The arguments are valid only during the call.
type Replayer interface {
	Record(ring int, seq uint64, log wire.LogID, f *wire.Fragment)
	State(ring int, seq uint64, s *State)
}

// Replay shows what a write holds, for a checker that follows what is durable where.
func (w Write) Replay(to Replayer) bool {
	p := gather(nil, w.Data, claimedSize(w.Data, 0))
	h, ok := parseBatch(p, 0)
	return ok && replayBatch(h, p, to)
}

func replayBatch(h header, p []byte, to Replayer) bool {
	d := wire.Decoder{Rest: p[headerSize:h.size]}
	var f wire.Fragment
	for d.More() {
		head := d.Bytes(uint64(1 + len(wire.LogID{})))
		if head == nil {
			return false
		}
		switch log := wire.LogID(head[1:]); {
		case head[0] == kindRecord && d.Fragment(&f):
			to.Record(h.ring, h.seq, log, &f)
		case head[0] == kindState || head[0] == kindSettled:
			s := State{Log: log, Mark: d.Mark(), Archived: wire.Archived(d.Mark()), Evicted: d.LSN(), Settled: head[0] == kindSettled}
			s.Name = string(d.Bytes(d.UpTo(wire.MaxName)))
			if !d.OK() {
				return false
			}
			to.State(h.ring, h.seq, &s)
		default:
			return false
		}
	}
	return true
}
