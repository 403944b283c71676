package wire

import (
	"bytes"
	"math"
	"reflect"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

type message interface {
	Encode([]byte) []byte
	Decode(*Decoder) bool
}

func newMessage(t Type) message {
	return map[Type]message{
		TypeAppend: new(Append), TypeAck: new(Ack), TypeProbe: new(Probe), TypeState: new(State),
		TypeRead: new(Read), TypeData: new(Data), TypeNotice: new(Notice), TypePending: new(Pending),
	}[t]
}

// decode returns nil for what is not a valid message.
func decode(p []byte) (message, Decoder) {
	t, d := Split(p)
	if m := newMessage(t); m != nil && m.Decode(&d) {
		return m, d
	}
	return nil, d
}

func drawMessages(t *rapid.T) []message {
	between := func(least, most uint64) uint64 { return rapid.Uint64Range(least, most).Draw(t, "number") }
	number := func() uint64 { return between(0, math.MaxUint64) }
	lsn := func() uint64 { return between(0, MaxLSN) }
	flag := func() bool { return between(0, 1) == 1 }
	disk, token := DiskID(between(1, math.MaxUint64)), between(1, MaxLSN)
	var relay []Via
	for range between(0, MaxNodes) {
		relay = append(relay, Via{int(between(0, MaxNodes-1)), number()})
	}
	var held Ranges
	for range between(0, MaxHeld) {
		held.Add(lsn(), lsn())
	}
	var seen []Sighting
	for range between(0, MaxNodes) {
		seen = append(seen, Sighting{uint32(number()), uint16(number()), lsn()})
	}
	health := Health{between(0, MaxWorkers), lsn(), lsn(), lsn(), lsn(), lsn(), flag(), flag(), flag(), flag()}
	return []message{
		&Append{token, number(), Mark{between(0, token), lsn()}, lsn(), lsn(), relay},
		&Ack{token, disk, Mark{lsn(), lsn()}, lsn(), flag(), flag(), flag()},
		&Pending{number(), held},
		&Probe{number(), lsn(), lsn(), lsn()},
		&State{number(), lsn(), disk, Mark{lsn(), lsn()}, Archived{lsn(), lsn()}, lsn(), held, lsn(), lsn(), flag(), flag(), health,
			lsn(), lsn(), lsn(), uint16(number()), seen},
		&Read{number(), between(1, MaxLSN), lsn(), uint32(between(0, MaxRecord)), lsn(), lsn(), flag(), flag()},
		&Data{number(), lsn(), Outcome(between(0, uint64(Gap))), lsn(), Archived{lsn(), lsn()}},
		&Notice{Mark{lsn(), lsn()}, Archived{lsn(), lsn()}},
	}
}

// asFirstRelease returns a message without the fields that the first release did not send.
func asFirstRelease(m message) message {
	s, ok := m.(*State)
	if !ok {
		return nil
	}
	old := *s
	old.Drained, old.Progress, old.Start, old.Life, old.Seen = 0, 0, 0, 0, nil
	return &old
}

func TestMessagesComeBackWholeOrNotAtAll(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		for _, m := range drawMessages(t) {
			p := m.Encode(nil)
			if got, d := decode(p); !reflect.DeepEqual(got, m) || d.More() {
				t.Fatalf("%+v came back as %+v", m, got)
			}
			for n := range p {
				if got, _ := decode(p[:n]); got != nil && !reflect.DeepEqual(got, asFirstRelease(m)) {
					t.Fatalf("%d of the %d bytes of %+v passed as %+v", n, len(p), m, got)
				}
			}
		}
	})
}

// Senders fill packets by these bounds.
func TestLargestEncodingsKeepTheirBounds(t *testing.T) {
	const lsn, number = MaxLSN, math.MaxUint64
	h := Header{Epoch: lsn, LSN: lsn, Segment: lsn - MaxSegmentRecords + 1, Offset: MaxSegment, Size: MaxRecord, EndsSegment: true}
	for name, c := range map[string]struct {
		p     []byte
		bound int
	}{
		"fragment": {AppendFragmentHeader(nil, &h, MaxRecord/2, MaxRecord/2), MaxFragmentOverhead},
		"receipt":  {(&Receipt{number, lsn, Range{lsn / 2, lsn}, true, true}).Encode(nil), MaxReceipt},
		"data":     {(&Data{number, lsn, Gap, lsn, Archived{lsn, lsn}}).Encode(nil), MaxData},
		"relay":    {EncodeRelay(nil, number, nil), RelayOverhead},
	} {
		if len(c.p) > c.bound {
			t.Errorf("a %s takes up to %d bytes, and its bound is %d", name, len(c.p), c.bound)
		}
	}
}

func FuzzMessage(f *testing.F) {
	for _, m := range rapid.Custom(drawMessages).Example(1) {
		f.Add(m.Encode(nil))
	}
	f.Fuzz(func(t *testing.T, p []byte) {
		m, _ := decode(p)
		if s, ok := m.(*State); m == nil || ok && slices.ContainsFunc(s.Held, func(r Range) bool { return r.To > MaxLSN }) {
			return // ranges may merge into one that is too long to send
		}
		if again, _ := decode(m.Encode(nil)); !reflect.DeepEqual(again, m) {
			t.Fatalf("%+v came back as %+v", m, again)
		}
	})
}

func FuzzReceipt(f *testing.F) {
	f.Add((&Receipt{7, 2, Range{5, 9}, true, false}).Encode(nil))
	f.Fuzz(func(t *testing.T, p []byte) {
		var r, again Receipt
		for d := (Decoder{Rest: p}); r.Decode(&d); {
			if !again.Decode(&Decoder{Rest: r.Encode(nil)}) || again != r || r.Durable.To < r.Durable.From {
				t.Fatalf("%+v came back as %+v", r, again)
			}
		}
	})
}

func FuzzFragment(f *testing.F) {
	f.Add(append(AppendFragmentHeader(nil, &Header{2, 9, 5, 100, 8, 77, true}, 3, 4), "data"...))
	f.Fuzz(func(t *testing.T, p []byte) {
		var got, again Fragment
		for d := (Decoder{Rest: p}); d.Fragment(&got); {
			if int(got.At)+len(got.Data) > int(got.Size) || got.Size > MaxRecord || got.Epoch == 0 || got.Segment == 0 || got.Segment > got.LSN {
				t.Fatalf("took %+v", got)
			}
			encoded := Decoder{Rest: append(AppendFragmentHeader(nil, &got.Header, got.At, len(got.Data)), got.Data...)}
			if !encoded.Fragment(&again) || again.Header != got.Header || again.At != got.At || !bytes.Equal(again.Data, got.Data) {
				t.Fatalf("%+v came back as %+v", got, again)
			}
		}
	})
}

func TestRangesAreASet(t *testing.T) {
	const size = 60
	rapid.Check(t, func(t *rapid.T) {
		var s Ranges
		var model [size + 2]bool
		first := func(from uint64, value bool) uint64 {
			if i := slices.Index(model[from:], value); i >= 0 {
				return from + uint64(i)
			}
			return math.MaxUint64
		}
		number := rapid.Uint64Range(0, size)
		for range rapid.IntRange(1, 20).Draw(t, "adds") {
			from := number.Draw(t, "from")
			to := min(from+number.Draw(t, "length")/6, size)
			s.Add(from, to)
			for n := from; n < to; n++ {
				model[n] = true
			}
			limit := number.Draw(t, "limit")
			for n := range uint64(size + 1) {
				if s.Missing(n) != first(n, false) || s.Present(n, limit) != min(first(n, true), limit) {
					t.Fatalf("in %v from %d: missing %d, present %d with limit %d", s, n, s.Missing(n), s.Present(n, limit), limit)
				}
			}
			for i, r := range s {
				if r.From >= r.To || i > 0 && s[i-1].To >= r.From {
					t.Fatalf("%v has ranges that are empty, touch or are out of order", s)
				}
			}
		}
	})
}
