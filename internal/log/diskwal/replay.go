package diskwal

import (
	"cmp"
	"errors"
	"io/fs"
	"slices"
)

// found is a valid batch, wherever it lies.
type found struct {
	header
	file, offset int
	plain        bool // it has format 1, and so no seals
}

func (b *found) length(g Geometry) int {
	if b.plain {
		return g.roundUp(b.size)
	}
	return g.onDisk(b.size)
}

// read puts a file into o.buf, with zeros for what it lacks, and returns its length.
func (o *opener) read(file int) (int, error) {
	n, err := o.disk.Read(file, o.buf)
	clear(o.buf[n:])
	o.buffered = file
	return n, err
}

// parse returns the batch at an offset of o.buf, and its bytes. It goes by the batch's own
// checksum, so a broken seal alone costs no record.
func (o *opener) parse(offset int, salt uint64, mayBePlain bool) (found, []byte, bool) {
	p := o.buf[offset:]
	if mayBePlain {
		if h, ok := parseBatch(p, salt); ok {
			return found{h, o.buffered, offset, true}, p, true
		}
	}
	o.batch = gather(o.batch[:0], p, claimedSize(p, salt))
	h, ok := parseBatch(o.batch, salt)
	return found{h, o.buffered, offset, false}, o.batch, ok
}

// scan checks every seal, and finds every valid batch, by ring and in order.
func (o *opener) scan() (rings [][]found, err error) {
	for file := range o.m.Files {
		n, err := o.read(file)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
		sealedFrom := o.m.Plain[file]
		if n < len(o.buf) {
			o.lose("WAL file %d is missing or cut short", file)
			o.broken = append(o.broken, file)
		} else if at := (sealer{o.m.Salt, file}).firstBroken(o.buf, sealedFrom); at >= 0 {
			o.lose("WAL file %d is damaged at byte %d", file, at)
			o.broken = append(o.broken, file)
		}
		for offset := 0; offset < n; {
			b, _, ok := o.parse(offset, o.m.Salt, offset < sealedFrom)
			if !ok {
				offset += o.m.Geometry.Block
				continue
			}
			for len(rings) <= b.ring {
				rings = append(rings, nil)
			}
			rings[b.ring] = append(rings[b.ring], b)
			offset += b.length(o.m.Geometry)
		}
	}
	for _, batches := range rings {
		slices.SortFunc(batches, func(a, b found) int { return cmp.Compare(a.seq, b.seq) })
	}
	return rings, nil
}

// replay rebuilds one ring from its batches, hands on the entries that it still needs, and returns what it lacks.
func (o *opener) replay(index int, batches []found, to Replayer) (ringCheck, error) {
	r := &Ring{pool: o.Pool, geo: o.m.Geometry, index: index, keep: 1, maxQueued: o.Bounds.OrDefault().QueuedBatches}
	o.WAL.Rings = append(o.WAL.Rings, r)
	if len(batches) > 0 {
		last := batches[len(batches)-1]
		r.tail, r.keep, r.unproven = last.seq, last.keep, last.size > headerSize
	}
	before, now := o.m.Rings[index], ringCheck{Tail: r.tail}
	if r.resumeAt(before.skipFrom(now.Tail)); r.tail < before.Tail {
		o.lose("ring %d ends at batch %d, but once reached batch %d", index, now.Tail, before.Tail)
	} else if o.m.Format > 1 && r.tail > before.Tail+unwitnessed { // format 1 did not follow its rings
		o.lose("ring %d is at batch %d, far beyond the manifest's %d, so a file is an old copy", index, r.tail, before.Tail)
	}
	gap := func(from, to uint64) {
		now.Gaps = append(now.Gaps, [2]uint64{from, to})
		if !before.excuses([2]uint64{from, to}) {
			o.lose("batch %d of ring %d is damaged or missing, and is not the last", to-1, index)
		}
	}

	next := r.keep
	for i, b := range batches {
		if b.seq < next {
			continue
		}
		if b.seq > next {
			gap(next, b.seq)
		}
		next = b.seq + 1
		if o.buffered != b.file {
			if _, err := o.read(b.file); err != nil && !errors.Is(err, fs.ErrNotExist) {
				return now, err
			}
		}
		if again, p, ok := o.parse(b.offset, o.m.Salt, b.plain); !ok || again != b || !replayBatch(b.header, p, to) {
			gap(b.seq, next)
		} else if before.excuses([2]uint64{b.seq, next}) { // so that it could go again unnoticed
			o.lose("batch %d of ring %d was missing and is back, so a file is an old copy", b.seq, index)
		}
		if n := len(r.used); n == 0 || r.used[n-1].n != b.file || b.offset < r.offset {
			r.used = append(r.used, usedFile{n: b.file})
		}
		end := b.offset + b.length(r.geo)
		r.used[len(r.used)-1].last, r.offset = b.seq, end
		if b.plain {
			o.plain[b.file] = max(o.plain[b.file], end)
		}
		// The last batch may be only in a cache, even one that has given up on writing it.
		if i == len(batches)-1 {
			return now, o.disk.Write(b.file, int64(b.offset), o.buf[b.offset:end])
		}
	}
	return now, nil
}
