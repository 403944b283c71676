package archive

// An object is a header and then blocks, each one zstd frame with its own checksum:
//
//	"BTRA", format version (2 bytes), the header's length (4)
//	log ID (16), SHA-256 (32), then as varints: epoch, segment, first LSN, number of blocks
//	per block: records, bytes before and after compression, the head of its first record
//	the head of the last record, CRC-32C of the header so far (4)
//
// A block is the length of each of its records as a varint, then their bytes. A head
// is a length and a record's first bytes: a search reads headers and only one block.

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"sync"

	"github.com/klauspost/compress/zstd"

	"github.com/btrlog/pgbtrlog/internal/log/metadata"
	"github.com/btrlog/pgbtrlog/internal/log/wire"
)

const (
	magic     = "BTRA"
	format    = 1
	fixedSize = len(magic) + 2 + 4

	// HeadSize bounds a head.
	HeadSize = 32
	// A block ends at the latest with the record that brings it to blockSize.
	blockSize = 1 << 20
	maxBlock  = blockSize + wire.MaxRecord + 2*binary.MaxVarintLen32
	maxBlocks = 128
	// maxHeader is enough for maxBlocks.
	maxHeader = 8 << 10
)

var (
	encoder = sync.OnceValue(func() *zstd.Encoder {
		return must(zstd.NewWriter(nil, zstd.WithWindowSize(2*blockSize), zstd.WithZeroFrames(true),
			zstd.WithEncoderConcurrency(max(1, runtime.NumCPU()/4))))
	})
	decoder = sync.OnceValue(func() *zstd.Decoder {
		return must(zstd.NewReader(nil, zstd.WithDecoderMaxMemory(maxBlock), zstd.WithDecodeAllCapLimit(true)))
	})
)

// must is for constructors that fail only on bad constants.
func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// Source gives an object's records. It must not change while it is read.
type Source interface {
	Size(lsn uint64) int
	// AppendTo fails if the record no longer matches the writer's checksum.
	AppendTo(p []byte, lsn uint64) ([]byte, error)
}

func appendHead(p, record []byte) []byte {
	n := min(len(record), HeadSize)
	return append(append(p, byte(n)), record[:n]...)
}

// scratch is the memory in which a block is built. Fresh memory costs more in page faults than compressing does.
type scratch struct{ raw, packed []byte }

var scratches = sync.Pool{New: func() any { return new(scratch) }}

// encode builds an object whose blocks end at about blockBytes, and fills in its hash.
func encode(log wire.LogID, o *Object, src Source, blockBytes int) ([]byte, error) {
	s := scratches.Get().(*scratch)
	raw, packed := s.raw, s.packed
	defer func() {
		s.raw, s.packed = raw, packed
		scratches.Put(s)
	}()
	object := make([]byte, maxHeader) // the blocks follow, and the header ends where they start
	left := 0                         // the bytes of the records that are in no block yet
	for lsn := o.First; lsn <= o.Last; lsn++ {
		left += src.Size(lsn)
	}
	// Only a small blockBytes is ever raised: the largest segment fits with blocks of blockSize.
	blockBytes = max(blockBytes, (left+int(o.Last-o.First+1)*binary.MaxVarintLen32)/maxBlocks+1)
	var index, lastHead []byte
	hash, count := sha256.New(), 0
	for first := o.First; first <= o.Last; count++ {
		raw = raw[:0]
		end, size := first, 0
		for ; end <= o.Last && size+len(raw) < blockBytes; end++ {
			n := src.Size(end)
			raw, size = binary.AppendUvarint(raw, uint64(n)), size+n
		}
		start := len(raw)
		for lsn := first; lsn < end; lsn++ {
			var err error
			if raw, err = src.AppendTo(raw, lsn); err != nil {
				return nil, err
			}
		}
		hash.Write(raw)
		packed = encoder().EncodeAll(raw, packed[:0])
		if left -= size; len(object)+len(packed) > cap(object) {
			// The rest will probably compress as this block has.
			object = slices.Grow(object, len(packed)+left*len(packed)/max(size, len(packed))*9/8)
		}
		object = append(object, packed...)
		index = wire.AppendNumbers(index, end-first, uint64(len(raw)), uint64(len(packed)))
		index = appendHead(index, raw[start:start+src.Size(first)])
		lastHead = appendHead(lastHead[:0], raw[len(raw)-src.Size(end-1):])
		first = end
	}
	hash.Sum(o.Hash[:0])

	p := binary.LittleEndian.AppendUint16([]byte(magic), format)
	p = append(append(append(p, 0, 0, 0, 0), log[:]...), o.Hash[:]...)
	p = wire.AppendNumbers(p, o.Epoch, o.Segment, o.First, uint64(count))
	p = append(append(p, index...), lastHead...)
	binary.LittleEndian.PutUint32(p[fixedSize-4:], uint32(len(p)+4))
	p = binary.LittleEndian.AppendUint32(p, wire.Checksum(0, p))
	if count > maxBlocks {
		return nil, fmt.Errorf("records %d to %d make %d blocks, too many for an object", o.First, o.Last, count)
	}
	object = object[maxHeader-len(p):]
	copy(object, p)
	return object, nil
}

// Block is one entry of an Index.
type Block struct {
	First, Last  uint64
	Head         []byte // of record First
	offset, size int64
	raw          int
}

// Index is an object's header.
type Index struct {
	Blocks   []Block
	LastHead []byte
}

// parseIndex checks that the header is whole and belongs to the key under which it was found.
func parseIndex(log wire.LogID, o *Object, p []byte) (*Index, error) {
	if len(p) < fixedSize || string(p[:len(magic)]) != magic {
		return nil, errors.New("it does not start like an archive object")
	}
	size := int(binary.LittleEndian.Uint32(p[fixedSize-4:]))
	if size < fixedSize+4 || size > len(p) || wire.Checksum(0, p[:size-4]) != binary.LittleEndian.Uint32(p[size-4:]) {
		return nil, errors.New("its header fails its checksum")
	}
	if v := binary.LittleEndian.Uint16(p[len(magic):]); v != format {
		return nil, metadata.Errorf(metadata.ErrVersion, "%s has format version %d, and this release reads %d: upgrade btrlog", o.Key, v, format)
	}
	d := wire.Decoder{Rest: p[fixedSize : size-4]}
	d.Require(bytes.Equal(d.Bytes(uint64(len(log))), log[:]) && bytes.Equal(d.Bytes(sha256.Size), o.Hash[:]))
	d.Require(d.LSN() == o.Epoch && d.LSN() == o.Segment && d.LSN() == o.First)
	index, next, offset := new(Index), o.First, int64(size)
	for range d.UpTo(maxBlocks) {
		records := d.UpTo(wire.MaxSegmentRecords)
		b := Block{First: next, Last: next + records - 1, offset: offset, raw: int(d.UpTo(maxBlock)), size: int64(d.UpTo(2 * maxBlock))}
		b.Head = d.Bytes(d.UpTo(HeadSize))
		d.Require(records > 0 && records <= uint64(b.raw))
		index.Blocks, next, offset = append(index.Blocks, b), next+records, offset+b.size
	}
	index.LastHead = d.Bytes(d.UpTo(HeadSize))
	if !d.OK() || next != o.Last+1 {
		return nil, errors.New("its header does not match its key")
	}
	if offset != o.Size {
		return nil, fmt.Errorf("it has %d bytes, and its header says %d", o.Size, offset)
	}
	return index, nil
}

// decode fills records, one for each of the block's, and returns the bytes that they share.
func (b *Block) decode(compressed []byte, records [][]byte) ([]byte, error) {
	const slack = 64 // lets the decoder copy in whole words
	raw, err := decoder().DecodeAll(compressed, make([]byte, 0, b.raw+slack))
	if err != nil {
		return nil, fmt.Errorf("the block of records %d to %d: %w", b.First, b.Last, err)
	}
	sizes, data := wire.Decoder{Rest: raw}, wire.Decoder{Rest: raw}
	for range records {
		data.Number()
	}
	for i := range records {
		records[i] = data.Bytes(sizes.UpTo(wire.MaxRecord))
	}
	if len(raw) != b.raw || !sizes.OK() || !data.OK() || data.More() {
		return nil, fmt.Errorf("the block of records %d to %d does not match the header", b.First, b.Last)
	}
	return raw, nil
}
