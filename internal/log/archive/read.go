package archive

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"

	"github.com/btrlog/pgbtrlog/internal/log/bounds"
	"github.com/btrlog/pgbtrlog/internal/log/metadata"
	"github.com/btrlog/pgbtrlog/internal/log/wire"
	"github.com/btrlog/pgbtrlog/internal/sys/store"
)

func (o *Object) damaged(cause error) error {
	if errors.Is(cause, metadata.ErrVersion) {
		return cause
	}
	return metadata.Errorf(metadata.ErrDamaged, "archive object %s is damaged: %v", o.Key, cause)
}

// fetch fails with store.ErrNotFound if the object was trimmed since it was listed.
func (o *Object) fetch(ctx context.Context, s store.Store, offset, n int64) ([]byte, error) {
	if n == 0 {
		return nil, nil
	}
	p, err := s.GetRange(ctx, o.Key, offset, n)
	if err != nil {
		return nil, fmt.Errorf("read %s: %w", o.Key, err)
	}
	if int64(len(p)) != n {
		return nil, o.damaged(errors.New("it is shorter than listed"))
	}
	return p, nil
}

// open reads the first n bytes, which must include the header.
func (o *Object) open(ctx context.Context, s store.Store, log wire.LogID, n int64) (*Index, []byte, error) {
	if o.Size > 2*(wire.MaxSegment+wire.MaxRecord) {
		return nil, nil, o.damaged(errors.New("it is larger than any segment"))
	}
	p, err := o.fetch(ctx, s, 0, min(n, o.Size))
	if err != nil {
		return nil, nil, err
	}
	index, err := parseIndex(log, o, p)
	if err != nil {
		return nil, nil, o.damaged(err)
	}
	return index, p, nil
}

// Index reads the header alone.
func (o *Object) Index(ctx context.Context, s store.Store, log wire.LogID) (*Index, error) {
	index, _, err := o.open(ctx, s, log, maxHeader)
	return index, err
}

// Packed is a block as it is stored. It takes little memory until its records are wanted.
type Packed struct {
	block    Block
	object   *Object
	data     []byte
	from, to uint64 // the records that were asked for
}

// Fetch returns the blocks that hold the records from..to.
func (o *Object) Fetch(ctx context.Context, s store.Store, log wire.LogID, from, to uint64) ([]Packed, error) {
	first := int64(maxHeader)
	if o.Size <= int64(bounds.Of(ctx).WholeBytes) || 2*(to-from) >= o.Last-o.First {
		first = o.Size
	}
	index, p, err := o.open(ctx, s, log, first)
	if err != nil {
		return nil, err
	}
	blocks := slices.DeleteFunc(index.Blocks, func(b Block) bool { return b.Last < from || b.First > to })
	start, last := blocks[0].offset, blocks[len(blocks)-1]
	if end := last.offset + last.size; end <= int64(len(p)) {
		p = p[start:]
	} else if p, err = o.fetch(ctx, s, start, end-start); err != nil {
		return nil, err
	}
	packed := make([]Packed, len(blocks))
	for i, b := range blocks {
		packed[i] = Packed{b, o, p[b.offset-start:][:b.size], max(from, b.First), min(to, b.Last)}
	}
	return packed, nil
}

// Records returns those of the block's records that Fetch was asked for.
func (p Packed) Records() ([][]byte, error) {
	records, _, err := p.unpack()
	return records, err
}

func (p Packed) unpack() (records [][]byte, raw []byte, err error) {
	b := &p.block
	records = make([][]byte, b.Last-b.First+1)
	raw, err = b.decode(p.data, records)
	if err != nil {
		return nil, nil, p.object.damaged(err)
	}
	return records[p.from-b.First : p.to-b.First+1], raw, nil
}

// Verify returns all records, after checking them against the hash in the key.
func (o *Object) Verify(ctx context.Context, s store.Store, log wire.LogID) (all [][]byte, err error) {
	blocks, err := o.Fetch(ctx, s, log, o.First, o.Last)
	if err != nil {
		return nil, err
	}
	hash := sha256.New()
	for _, b := range blocks {
		records, raw, err := b.unpack()
		if err != nil {
			return nil, err
		}
		hash.Write(raw)
		all = append(all, records...)
	}
	if [sha256.Size]byte(hash.Sum(nil)) != o.Hash {
		return nil, o.damaged(errors.New("its contents do not match the SHA-256 in its key"))
	}
	return all, nil
}
