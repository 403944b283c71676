// Package pglog lays PostgreSQL's WAL onto a log: the records, the catalog note that describes
// them, and the search from a WAL position to a record. record.go and note.go give the formats.
//
// It keeps one invariant: (timeline, position) rises with the log's LSN, and jumps only where
// the catalog, written beforehand, says that a run starts. So a binary search finds a position.
// A run begins with the log, with a new timeline (in the segment where it forks), and after a gap.
// One with no records is ignored, and the next writer removes it. The note has room for over 5,000.
//
// A byte is missing if it was trimmed or damaged, or if no run holds it although a later run descends
// from it. Any other byte that no run holds is absent, and only absence is the end of the WAL.
package pglog

import (
	"cmp"
	"encoding/binary"
	"fmt"

	"github.com/btrlog/pgbtrlog/btrlog"
	"github.com/btrlog/pgbtrlog/internal/pg/pgwal"
)

// A record is a header and at least one byte of WAL, all within one segment. The header is the
// letter W, the version, the timeline (4 bytes) and the position (8), big-endian so that the
// bytes that change come last. With the letter Z, a count (4 bytes) stands for that many zeros.
const (
	HeaderSize = 14
	// MaxZeros bounds the count of a Zeros record.
	MaxZeros = 1 << 20

	recordTag     = 'W'
	zerosTag      = 'Z'
	recordVersion = 1
)

// Point is a place in the WAL. The zero Point is before every other.
type Point struct {
	Timeline pgwal.Timeline
	Pos      pgwal.Pos
}

// Compare orders points as the log does.
func (p Point) Compare(q Point) int {
	return cmp.Or(cmp.Compare(p.Timeline, q.Timeline), cmp.Compare(p.Pos, q.Pos))
}

func (p Point) String() string { return fmt.Sprintf("%v on timeline %d", p.Pos, p.Timeline) }

// Header is the first part of a record; the WAL is the second.
type Header [HeaderSize]byte

// Set makes h the header of the WAL that starts at p.
func (h *Header) Set(p Point) {
	h[0], h[1] = recordTag, recordVersion
	binary.BigEndian.PutUint32(h[2:], uint32(p.Timeline))
	binary.BigEndian.PutUint64(h[6:], uint64(p.Pos))
}

// Zeros is a whole record that stands for zeros. They fill the rest of a segment after a WAL
// switch, and later commits would have to wait while they were sent and written.
type Zeros [HeaderSize + 4]byte

// Set makes z the record of n zeros, 1 to MaxZeros, that start at p.
func (z *Zeros) Set(p Point, n int) {
	(*Header)(z[:HeaderSize]).Set(p)
	z[0] = zerosTag
	binary.BigEndian.PutUint32(z[HeaderSize:], uint32(n))
}

var zeros [MaxZeros]byte

// Piece is the content of a record: WAL, cut anywhere, and where it starts.
type Piece struct {
	Timeline pgwal.Timeline
	Pos      pgwal.Pos
	Data     []byte
}

// Start returns the point of the first byte.
func (p Piece) Start() Point { return Point{p.Timeline, p.Pos} }

// End returns the point after the last byte.
func (p Piece) End() Point { return Point{p.Timeline, p.Pos + pgwal.Pos(len(p.Data))} }

// Decode reads a record, or its head. The piece shares the record's memory.
func Decode(record []byte) (Piece, error) {
	// Versions stay below the space character, so that text is never taken for a newer format.
	if len(record) >= 2 && (record[0] == recordTag || record[0] == zerosTag) && record[1] > recordVersion && record[1] < ' ' {
		return Piece{}, fmt.Errorf("WAL record of format %d; upgrade btrlog: %w", record[1], btrlog.ErrVersion)
	}
	if len(record) <= HeaderSize || record[1] != recordVersion {
		return Piece{}, errForeign
	}
	p := Piece{
		Timeline: pgwal.Timeline(binary.BigEndian.Uint32(record[2:])),
		Pos:      pgwal.Pos(binary.BigEndian.Uint64(record[6:])),
		Data:     record[HeaderSize:],
	}
	switch {
	case record[0] == zerosTag && len(record) == len(Zeros{}):
		n := binary.BigEndian.Uint32(p.Data)
		if n == 0 || n > MaxZeros {
			return Piece{}, errForeign
		}
		p.Data = zeros[:n:n]
	case record[0] != recordTag:
		return Piece{}, errForeign
	}
	if p.Timeline == 0 || p.End().Pos < p.Pos {
		return Piece{}, errForeign
	}
	return p, nil
}

var errForeign = fmt.Errorf("the log holds a record that is not PostgreSQL's WAL: %w", btrlog.ErrConfig)
