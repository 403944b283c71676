package wire

import (
	"slices"
	"sort"
)

// Range is the numbers from From up to, but without, To.
type Range struct {
	From uint64 `json:"from"`
	To   uint64 `json:"to"`
}

// Ranges is a set of numbers: sorted ranges that neither overlap nor touch.
type Ranges []Range

// reaching returns the index of the first range that holds n, ends just before it or lies above it.
func (s Ranges) reaching(n uint64) int {
	return sort.Search(len(s), func(i int) bool { return s[i].To >= n })
}

// Add puts from..to-1 into the set.
func (s *Ranges) Add(from, to uint64) {
	if from >= to {
		return
	}
	if last := len(*s) - 1; last >= 0 && (*s)[last].To == from {
		(*s)[last].To = to
		return
	}
	i := s.reaching(from)
	j := i
	for ; j < len(*s) && (*s)[j].From <= to; j++ {
		from, to = min(from, (*s)[j].From), max(to, (*s)[j].To)
	}
	*s = slices.Replace(*s, i, j, Range{from, to})
}

// Missing returns the first number from n on that the set lacks.
func (s Ranges) Missing(n uint64) uint64 {
	if i := s.reaching(n); i < len(s) && s[i].From <= n {
		return s[i].To
	}
	return n
}

// Present returns the first number from n on that the set holds, or limit if that is lower.
func (s Ranges) Present(n, limit uint64) uint64 {
	if i := s.reaching(n + 1); i < len(s) {
		return min(max(s[i].From, n), limit)
	}
	return limit
}

func (s Ranges) encode(p []byte) []byte {
	p = AppendNumbers(p, uint64(len(s)))
	for _, r := range s {
		p = AppendNumbers(p, r.From, r.To-r.From)
	}
	return p
}

func (s *Ranges) decode(d *Decoder) {
	for range d.UpTo(MaxHeld) {
		from := d.LSN()
		s.Add(from, from+d.LSN())
	}
}
