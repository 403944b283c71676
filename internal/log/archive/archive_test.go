package archive

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/bits"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/btrlog/pgbtrlog/internal/log/metadata"
	"github.com/btrlog/pgbtrlog/internal/log/wire"
	"github.com/btrlog/pgbtrlog/internal/sys/store"
)

var testLog = &metadata.Log{Name: "log", ID: wire.LogID{1}, First: 1}

// records is a Source from LSN 1.
type records [][]byte

func (r records) Size(lsn uint64) int                           { return len(r[lsn-1]) }
func (r records) AppendTo(p []byte, lsn uint64) ([]byte, error) { return append(p, r[lsn-1]...), nil }

// makeRecords compresses to about half.
func makeRecords(sizes ...int) (r records) {
	random := rand.NewChaCha8([32]byte{})
	for _, size := range sizes {
		p := make([]byte, size)
		_, _ = random.Read(p[:size/2])
		r = append(r, p)
	}
	return r
}

// oneObject is a store that holds the same bytes under every key.
type oneObject struct {
	store.Store
	data    []byte
	fetched int
}

func (s *oneObject) GetRange(_ context.Context, _ string, offset, n int64) ([]byte, error) {
	p := s.data[min(int(offset), len(s.data)):min(int(offset+n), len(s.data))]
	s.fetched += len(p)
	return p, nil
}

func build(r records) (Object, []byte) {
	o := Object{Key: "the-key", First: 1, Last: uint64(len(r)), Segment: 1, Epoch: 1}
	data := must(encode(testLog.ID, &o, r, blockSize))
	o.Size = int64(len(data))
	return o, data
}

func read(o Object, s *oneObject, from, to uint64) (all [][]byte, err error) {
	blocks, err := o.Fetch(context.Background(), s, testLog.ID, from, to)
	for _, b := range blocks {
		records, err := b.Records()
		if err != nil {
			return nil, err
		}
		all = append(all, records...)
	}
	return all, err
}

func verify(o Object, data []byte) ([][]byte, error) {
	o.Size = int64(len(data))
	return o.Verify(context.Background(), &oneObject{data: data}, testLog.ID)
}

func equal(a, b [][]byte) bool { return slices.EqualFunc(a, b, bytes.Equal) }

// reseal gives a changed header a valid checksum.
func reseal(p []byte) []byte {
	if p = bytes.Clone(p); len(p) >= fixedSize {
		if size := int(binary.LittleEndian.Uint32(p[fixedSize-4:])); size >= fixedSize+4 && size <= len(p) {
			binary.LittleEndian.PutUint32(p[size-4:], wire.Checksum(0, p[:size-4]))
		}
	}
	return p
}

func TestAnyRangeOfAnObjectComesBack(t *testing.T) {
	r := makeRecords(0, 1, blockSize-4, 0, 0, HeadSize, HeadSize+1, blockSize+1, 7, blockSize/2, blockSize/2, 0)
	o, data := build(r)
	if got, err := verify(o, data); err != nil || !equal(got, r) {
		t.Fatalf("verify: %v", err)
	}
	index := must(o.Index(t.Context(), &oneObject{data: data}, testLog.ID))
	for _, b := range index.Blocks {
		if first := r[b.First-1]; !bytes.Equal(b.Head, first[:min(len(first), HeadSize)]) {
			t.Errorf("record %d has the head %x", b.First, b.Head)
		}
	}
	for from := uint64(1); from <= o.Last; from++ {
		for to := from; to <= o.Last; to++ {
			s := &oneObject{data: data}
			if got, err := read(o, s, from, to); err != nil || !equal(got, r[from-1:to]) {
				t.Errorf("records %d to %d: %v", from, to, err)
			}
			if from == to && s.fetched > len(data)/2 {
				t.Errorf("record %d took %d of %d bytes", from, s.fetched, len(data))
			}
		}
	}
}

func TestLargestBlockComesBack(t *testing.T) {
	r := records{make([]byte, blockSize-4), make([]byte, wire.MaxRecord)}
	if got, err := verify(build(r)); err != nil || !equal(got, r) {
		t.Fatal(err)
	}
}

func TestObjectHasFewEnoughBlocksHoweverSmallTheyShouldBe(t *testing.T) {
	for _, size := range []int{0, 1, 127, 128, 3000} {
		r := makeRecords(slices.Repeat([]int{size}, 3*maxBlocks+1)...)
		o := Object{First: 1, Last: uint64(len(r)), Segment: 1, Epoch: 1}
		data, err := encode(testLog.ID, &o, r, 1)
		if err != nil {
			t.Fatalf("records of %d bytes: %v", size, err)
		}
		if got, err := verify(o, data); err != nil || !equal(got, r) {
			t.Errorf("records of %d bytes do not come back: %v", size, err)
		}
	}
}

func TestNoDamageChangesARecord(t *testing.T) {
	r := makeRecords(40, 0, 200, 3)
	o, data := build(r)
	for i := range data {
		if _, err := verify(o, data[:i]); !errors.Is(err, metadata.ErrDamaged) {
			t.Fatalf("cut to %d bytes: %v", i, err)
		}
		for bit := range 8 {
			p := bytes.Clone(data)
			p[i] ^= 1 << bit
			// A read has only the checksums, and not the hash. zstd has a few bits that mean nothing.
			got, err := read(o, &oneObject{data: p}, o.First, o.Last)
			if err == nil && !equal(got, r) || err != nil && (!errors.Is(err, metadata.ErrDamaged) || !strings.Contains(err.Error(), o.Key)) {
				t.Fatalf("bit %d of byte %d: %v", bit, i, err)
			}
		}
	}
	if _, err := o.Verify(t.Context(), &oneObject{data: data}, wire.LogID{2}); !errors.Is(err, metadata.ErrDamaged) {
		t.Errorf("as another log's object: %v", err)
	}
	_, other := build(makeRecords(40, 0, 200, 4))
	if _, err := verify(o, other); !errors.Is(err, metadata.ErrDamaged) {
		t.Errorf("with another object's bytes: %v", err)
	}
}

func TestLaterFormatIsRefusedByName(t *testing.T) {
	o, data := build(makeRecords(10))
	data[len(magic)] = format + 1
	if _, err := verify(o, reseal(data)); !errors.Is(err, metadata.ErrVersion) || !strings.Contains(err.Error(), "the-key has format version 2") {
		t.Error(err)
	}
}

func FuzzObject(f *testing.F) {
	r := makeRecords(40, 0, 200, 3)
	o, data := build(r)
	f.Add(data)
	f.Fuzz(func(t *testing.T, p []byte) {
		if got, err := verify(o, reseal(p)); err == nil && !equal(got, r) || err != nil && !metadata.Permanent(err) {
			t.Errorf("got %x, %v", got, err)
		}
	})
}

// FuzzBlock gets past the checksum of the compression.
func FuzzBlock(f *testing.F) {
	f.Add([]byte("\x01\x00\x02abc"), uint8(3))
	f.Fuzz(func(t *testing.T, raw []byte, count uint8) {
		got := make([][]byte, count)
		if _, err := (&Block{raw: len(raw)}).decode(encoder().EncodeAll(raw, nil), got); err == nil && !bytes.HasSuffix(raw, slices.Concat(got...)) {
			t.Errorf("got %x", got)
		}
	})
}

func FuzzName(f *testing.F) {
	f.Add((&Object{First: 5, Last: 9, Segment: 3, Epoch: 2}).name())
	f.Fuzz(func(t *testing.T, name string) {
		if o, ok := parseName(name); ok && (o.name() != name || o.First == 0 || o.First > o.Last || o.Last > wire.MaxLSN) {
			t.Errorf("took %+v", o)
		}
	})
}

// listing is a store that has only keys, and counts what it is asked.
type listing struct {
	store.Store
	keys     []string
	requests int
}

func (s *listing) add(segment, first, last uint64) {
	s.keys = append(s.keys, testLog.ArchiveDir()+(&Object{First: first, Last: last, Segment: segment, Epoch: 1}).name())
}

func (s *listing) List(_ context.Context, _, after string, limit int) (page []store.Object, err error) {
	s.requests++
	from, _ := slices.BinarySearch(s.keys, after+"\x00")
	for _, key := range s.keys[from:min(from+limit, len(s.keys))] {
		page = append(page, store.Object{Key: key})
	}
	return page, nil
}

func holding(objects []Object, lsn uint64) bool {
	return slices.ContainsFunc(objects, func(o Object) bool { return o.First <= lsn && lsn <= o.Last })
}

func TestFindAndEndAgreeWithAFullListing(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := &listing{keys: []string{testLog.ArchiveDir() + "0000000000000005-stray", testLog.ArchiveDir() + "README"}}
		var stored wire.Ranges
		between := func(least, most uint64) uint64 { return rapid.Uint64Range(least, most).Draw(t, "number") }
		next, end := uint64(1), uint64(0)
		for range between(0, 8) {
			segment := next
			next += between(1, 40)
			for range between(0, 60) { // they overlap, and leave holes
				first := between(segment, next-1)
				last := between(first, next-1)
				s.add(segment, first, last)
				stored.Add(first, last+1)
				end = max(end, last)
			}
		}
		slices.Sort(s.keys)
		s.keys = slices.Compact(s.keys)
		if got := must(End(context.Background(), s, testLog)); got != end {
			t.Fatalf("the end is %d, not %d", end, got)
		}
		for range 20 {
			lsn := between(1, next)
			if found := must(Find(context.Background(), s, testLog, lsn, 1)); holding(found, lsn) != (stored.Missing(lsn) > lsn) || (len(found) == 0) != (lsn > end) {
				t.Fatalf("for record %d of %v, found %+v", lsn, stored, found)
			}
		}
	})
}

func TestRequestsGrowWithTheLogarithmOfTheArchive(t *testing.T) {
	for _, shape := range []struct{ perObject, perSegment uint64 }{{1, 1}, {2000, 1}, {3, 10000}} {
		for _, objects := range []uint64{10, 1000, 50000} {
			s, end := new(listing), objects*shape.perObject
			for i := range objects {
				s.add((i-i%shape.perSegment)*shape.perObject+1, i*shape.perObject+1, (i+1)*shape.perObject)
			}
			name := fmt.Sprintf("%d objects of %+v", objects, shape)
			if got := must(End(t.Context(), s, testLog)); got != end || s.requests > 2*bits.Len64(end) {
				t.Errorf("%s: End gave %d in %d requests", name, got, s.requests)
			}
			for _, lsn := range []uint64{1, end / 3, end} {
				s.requests = 0
				if !holding(must(Find(t.Context(), s, testLog, lsn, 1)), lsn) || s.requests > 1 {
					t.Errorf("%s: Find of %d failed, or took %d requests", name, lsn, s.requests)
				}
			}
		}
	}
}

func TestObjectWhoseKeyClaimsMoreRecordsIsDamaged(t *testing.T) {
	o, data := build(makeRecords(40, 3))
	o.Last++
	if _, err := o.Index(t.Context(), &oneObject{data: data}, testLog.ID); !errors.Is(err, metadata.ErrDamaged) {
		t.Errorf("got %v", err)
	}
}

func TestKeyHasOneSpelling(t *testing.T) {
	o, _ := build(makeRecords(1))
	for name, want := range map[string]bool{o.name(): true, strings.Replace(o.name(), "-1-", "-01-", 1): false} {
		if _, ok := parseName(name); ok != want {
			t.Errorf("%s is an object's name: %t", name, ok)
		}
	}
}

func TestSweepLeavesWhatIsNoObject(t *testing.T) {
	s := must(store.Make(t.Context(), store.FileURL(t.TempDir())))
	o, data := build(makeRecords(1))
	stray := testLog.ArchiveDir() + "0000000000000001.txt"
	if err := errors.Join(s.Create(t.Context(), stray, data), s.Create(t.Context(), testLog.ArchiveDir()+o.name(), data), Sweep(t.Context(), s, testLog, 5)); err != nil {
		t.Fatal(err)
	}
	if left := must(s.List(t.Context(), testLog.ArchiveDir(), "", 9)); len(left) != 1 || left[0].Key != stray {
		t.Errorf("it leaves %v", left)
	}
}
