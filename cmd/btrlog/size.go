package main

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
)

// byteSize is a flag such as 64MiB. As in PostgreSQL, MB also means 1024 kB.
type byteSize int64

var sizeUnits = []string{"B", "KiB", "MiB", "GiB", "TiB"}

func (*byteSize) Type() string { return "size" }

func (s *byteSize) Set(text string) error {
	text = strings.ToUpper(strings.TrimSpace(text))
	digits := strings.TrimRight(text, "KMGTIB ")
	suffix := strings.TrimSpace(text[len(digits):])
	n, err := strconv.ParseFloat(digits, 64)
	for i, unit := range sizeUnits {
		letter := strings.TrimSuffix(unit[:1], "B")
		if suffix != letter && suffix != letter+"B" && suffix != strings.ToUpper(unit) {
			continue
		}
		if n = math.Ldexp(n, 10*i); err == nil && n >= 0 && n < math.MaxInt64 {
			*s = byteSize(n)
			return nil
		}
	}
	return errors.New("write a size such as 65536, 256MiB or 2GiB")
}

// String rounds to one decimal place.
func (s *byteSize) String() string {
	if *s == 0 {
		return "0"
	}
	n, unit := float64(*s), 0
	for ; n >= 1024 && unit < len(sizeUnits)-1; unit++ {
		n /= 1024
	}
	return strings.TrimSuffix(fmt.Sprintf("%.1f", n), ".0") + sizeUnits[unit]
}
