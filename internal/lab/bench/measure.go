package main

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"time"
)

// A side takes one turn, and returns its figures by name.
type (
	side    func() figures
	figures map[string]float64
)

// series is one figure over the rounds.
type series []float64

// interleave gives each side a turn in each round, each round starting with the next side.
func (b *bench) interleave(rounds int, sides ...side) []map[string]series {
	results := make([]map[string]series, len(sides))
	for i := range results {
		results[i] = map[string]series{}
	}
	for round := range rounds {
		for turn := range sides {
			i := (round + turn) % len(sides)
			b.settle()
			for name, value := range sides[i]() {
				results[i][name] = append(results[i][name], value)
			}
		}
	}
	return results
}

// pair is interleave for two sides.
func (b *bench) pair(rounds int, first, second side) (map[string]series, map[string]series) {
	results := b.interleave(rounds, first, second)
	return results[0], results[1]
}

// warmup comes before a turn, for btrlog and its peers alike.
func (s settings) warmup() time.Duration { return s.turn / 10 }

func (s settings) fewRounds() int { return (s.rounds + 2) / 3 }

func (s series) median() float64 { return (s.quantile(0.5) + s.sorted()[len(s)/2]) / 2 }
func (s series) sorted() series  { return slices.Sorted(slices.Values(s)) }

func (s series) quantile(q float64) float64 {
	return s.sorted()[max(int(math.Ceil(q*float64(len(s)))), 1)-1]
}

// with combines two series round by round.
func (s series) with(other series, f func(a, b float64) float64) series {
	result := make(series, len(s))
	for i := range s {
		result[i] = f(s[i], other[i])
	}
	return result
}

func (s series) over(other series) series {
	return s.with(other, func(a, b float64) float64 { return a / b })
}

func (s series) minus(other series) series {
	return s.with(other, func(a, b float64) float64 { return a - b })
}

// interval is a confidence interval of the median, of at least 90%, that assumes no distribution: the median lies
// below the k-th least value only if fewer than k rounds fell below it. With under five rounds it is the range.
func (s series) interval() (low, high float64) {
	n, k := len(s), 0
	term := math.Pow(0.5, float64(n)) // the chance that exactly k rounds fall below the median
	for chance := term; chance <= 0.05 && k < n/2; chance += term {
		k++
		term *= float64(n-k+1) / float64(k)
	}
	sorted, k := s.sorted(), max(k, 1)
	return sorted[k-1], sorted[n-k]
}

func (s series) String() string {
	if len(s) == 1 {
		return number(s[0])
	}
	low, high := s.interval()
	return fmt.Sprintf("%s (%s–%s)", number(s.median()), number(low), number(high))
}

// number shows three significant digits, and no exponent.
func number(x float64) string {
	rounded, _ := strconv.ParseFloat(strconv.FormatFloat(x, 'g', 3, 64), 64)
	return strconv.FormatFloat(rounded, 'f', -1, 64)
}

// target bounds a median. The zero value is no target.
type target struct {
	sign  string
	bound float64
}

func atLeast(bound float64) target { return target{"≥", bound} }
func atMost(bound float64) target  { return target{"≤", bound} }

func (t target) holds(x float64) bool {
	return t.sign == "≥" && x >= t.bound || t.sign == "≤" && x <= t.bound
}

// judge calls a target met only if all of the median's interval meets it.
func (t target) judge(s series) string {
	if t == (target{}) {
		return ""
	}
	verdict := "**missed**"
	if low, high := s.interval(); t.holds(low) && t.holds(high) {
		verdict = "met"
	} else if t.holds(low) || t.holds(high) {
		verdict = "**within the noise**"
	}
	return fmt.Sprintf("%s %v, %s", t.sign, t.bound, verdict)
}

const tableHeader = "| Measure | btrlog | Beside | Ratio | Target |\n|---|---|---|---|---|\n"

// compare prints a line of the table whose target is for the ratio.
func compare(measure string, ours series, peer string, theirs series, t target) {
	ratio := ours.over(theirs)
	compared = append(compared, result{Measure: measure, Peer: peer, Ours: ours, Theirs: theirs})
	fmt.Printf("| %s | %v | %s: %v | %v | %s |\n", measure, ours, peer, theirs, ratio, t.judge(ratio))
}

// report prints a line of the table with nothing beside it.
func report(measure string, ours series, t target) {
	fmt.Printf("| %s | %v | | | %s |\n", measure, ours, t.judge(ours))
}
