package node

import (
	"bytes"
	"fmt"
	"slices"
	"sync"
	"unsafe"

	"github.com/btrlog/pgbtrlog/internal/log/wire"
)

type presence uint8

const (
	absent presence = iota
	partial
	whole
)

// entry is one LSN of a segment.
type entry struct {
	offset, size, crc uint32
	presence          presence
	endsSegment       bool
	ring              uint8  // during recovery, whose WAL the batch is in
	batch             uint64 // the first in this worker's WAL that holds it; zero if none does
}

const entrySize = int(unsafe.Sizeof(entry{}))

// segment holds records at the offsets that their writer gave them, so pieces can arrive in any
// order. Pages exist only where there are records. The bytes of a whole record never change,
// which lets an upload read them from another goroutine.
type segment struct {
	epoch, start uint64
	base         uint64 // the LSN of entries[0]
	entries      []entry
	pages        [][]byte
	pageSize     int
	pageCount    int
	pieces       map[uint64]wire.Ranges // what has arrived of the partial records
	lent         bool                   // an upload may be reading the pages
}

// sparePages are reused as they are: no byte of a page is read before a record has been written there.
var sparePages sync.Pool

func newPage(size int) []byte {
	if p, ok := sparePages.Get().(*[]byte); ok && len(*p) == size {
		return *p
	}
	return make([]byte, size)
}

func (s *segment) memory() int { return s.pageCount*s.pageSize + cap(s.entries)*entrySize }

func (s *segment) end() uint64 { return s.base + uint64(len(s.entries)) }

// entry returns nil outside the LSNs that the segment has room for.
func (s *segment) entry(lsn uint64) *entry {
	if lsn < s.base || lsn >= s.end() {
		return nil
	}
	return &s.entries[lsn-s.base]
}

func (s *segment) has(lsn uint64) bool {
	e := s.entry(lsn)
	return e != nil && e.presence == whole
}

func (s *segment) header(lsn uint64) wire.Header {
	e := s.entry(lsn)
	return wire.Header{Epoch: s.epoch, LSN: lsn, Segment: s.start, Offset: e.offset, Size: e.size, CRC: e.crc, EndsSegment: e.endsSegment}
}

// begin makes room for a record.
func (s *segment) begin(h *wire.Header) *entry {
	switch {
	case len(s.entries) == 0:
		s.base = h.LSN
	case h.LSN < s.base:
		s.entries = slices.Insert(s.entries, 0, make([]entry, s.base-h.LSN)...)
		s.base = h.LSN
	}
	for s.end() <= h.LSN {
		if n := len(s.entries); n == cap(s.entries) {
			s.entries = slices.Grow(s.entries, n) // append would copy a large table five times as often
		}
		s.entries = append(s.entries, entry{})
	}
	for page := int(h.Offset) / s.pageSize; h.Size > 0 && page*s.pageSize < int(h.Offset+h.Size); page++ {
		for len(s.pages) <= page {
			s.pages = append(s.pages, nil)
		}
		if s.pages[page] == nil {
			s.pages[page] = newPage(s.pageSize)
			s.pageCount++
		}
	}
	e := s.entry(h.LSN)
	*e = entry{offset: h.Offset, size: h.Size, crc: h.CRC, presence: partial, endsSegment: h.EndsSegment}
	return e
}

// piece returns the bytes of a record from at on, as far as they lie in one page.
func (s *segment) piece(e *entry, at uint32) []byte {
	if at == e.size {
		return nil
	}
	offset := int(e.offset + at)
	p := s.pages[offset/s.pageSize][offset%s.pageSize:]
	return p[:min(len(p), int(e.size-at))]
}

// write copies a fragment in, and reports whether all of its record is there now.
// Beyond maxPieces separate pieces of a record, it counts only those that make no new one.
func (s *segment) write(e *entry, f *wire.Fragment, maxPieces int) bool {
	for at, data := f.At, f.Data; len(data) > 0; {
		n := copy(s.piece(e, at), data)
		at, data = at+uint32(n), data[n:]
	}
	if !f.Whole() {
		have := s.pieces[f.LSN]
		if len(have) < maxPieces || have.Missing(uint64(f.At)) > uint64(f.At) || have.Missing(0) == uint64(f.At) {
			have.Add(uint64(f.At), uint64(f.At)+uint64(len(f.Data)))
		}
		if have.Missing(0) < uint64(e.size) {
			if s.pieces == nil {
				s.pieces = map[uint64]wire.Ranges{}
			}
			s.pieces[f.LSN] = have
			return false
		}
	}
	delete(s.pieces, f.LSN)
	return true
}

func (s *segment) intact(e *entry) bool {
	var crc uint32
	for at := uint32(0); at < e.size; {
		p := s.piece(e, at)
		crc, at = wire.Checksum(crc, p), at+uint32(len(p))
	}
	return crc == e.crc
}

func (s *segment) agrees(e *entry, f *wire.Fragment) bool {
	for at, data := f.At, f.Data; len(data) > 0; {
		p := s.piece(e, at)
		n := min(len(p), len(data))
		if !bytes.Equal(p[:n], data[:n]) {
			return false
		}
		at, data = at+uint32(n), data[n:]
	}
	return true
}

// appendRange appends n bytes of a record.
func (s *segment) appendRange(p []byte, e *entry, at uint32, n int) []byte {
	for n > 0 {
		piece := s.piece(e, at)
		piece = piece[:min(n, len(piece))]
		p, at, n = append(p, piece...), at+uint32(len(piece)), n-len(piece)
	}
	return p
}

// keepOnly drops the records outside from..to-1, and the pages that only they used.
func (s *segment) keepOnly(from, to uint64) {
	from, to = max(from, s.base), min(to, s.end())
	if from == s.base && to == s.end() {
		return
	}
	kept := segment{epoch: s.epoch, start: s.start, base: from, pageSize: s.pageSize, lent: s.lent}
	if from < to {
		kept.entries, kept.pages = slices.Clone(s.entries[from-s.base:to-s.base]), make([][]byte, len(s.pages))
	}
	for i, e := range kept.entries {
		for page := int(e.offset) / s.pageSize; e.size > 0 && page*s.pageSize < int(e.offset+e.size); page++ {
			if kept.pages[page] == nil {
				kept.pages[page] = s.pages[page]
				kept.pageCount++
			}
		}
		if lsn := from + uint64(i); e.presence == partial {
			if kept.pieces == nil {
				kept.pieces = map[uint64]wire.Ranges{}
			}
			kept.pieces[lsn] = s.pieces[lsn]
		}
	}
	for page, p := range s.pages {
		if p != nil && !s.lent && (kept.pages == nil || kept.pages[page] == nil) {
			sparePages.Put(&p)
		}
	}
	*s = kept
}

// snapshot is the whole records of a segment at one moment, for an upload.
type snapshot struct{ segment }

func (s *segment) snapshot() *snapshot {
	return &snapshot{segment{base: s.base, entries: slices.Clone(s.entries), pages: slices.Clone(s.pages), pageSize: s.pageSize}}
}

// Size implements archive.Source.
func (s *snapshot) Size(lsn uint64) int { return int(s.entry(lsn).size) }

// AppendTo implements archive.Source.
func (s *snapshot) AppendTo(p []byte, lsn uint64) ([]byte, error) {
	e, start := s.entry(lsn), len(p)
	p = s.appendRange(p, e, 0, int(e.size))
	if wire.Checksum(0, p[start:]) != e.crc {
		return nil, fmt.Errorf("record %d was damaged in this node's memory: restart the node", lsn)
	}
	return p, nil
}
