package main

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
)

// panel is a part of the headline plot, whose bars share a scale.
type panel struct {
	title, peer string
	pairs       []pair
}

// pair is a bar for btrlog and one for its peer: the last result of a row whose measure has all the words.
type pair struct {
	label, row string
	words      []string
}

var headline = []panel{
	{"Commits a second under btrlog run (more is better)", "PostgreSQL's own quorum", []pair{
		{"loopback, 1 client", "run", []string{"sync on", " 1 client"}},
		{"loopback, 16 clients", "run", []string{"sync on", " 16 clients"}},
		{"1 ms away, 1 client", "zone", []string{"run,", " 1 client"}},
		{"1 ms away, 16 clients", "zone", []string{"run,", " 16 clients"}},
		{"slow disk left out, 1 client", "run-slow", []string{"run,", " 1 client"}},
	}},
	{"Longest gap in commits, in seconds (less is better)", "Patroni", []pair{
		{"primary killed", "failover", []string{"killed"}},
		{"primary frozen", "failover", []string{"frozen"}},
		{"switchover", "switchover", []string{"switchover"}},
	}},
	{"An append's median time, in µs (less is better)", "etcd", []pair{{"one in flight", "etcd", []string{"one in flight"}}}},
	{"Appends a second (more is better)", "etcd", []pair{{"128 in flight", "etcd", []string{"128 in flight"}}}},
}

// find leaves out the runs that flags put on another link.
func (p pair) find(results []result) (result, error) {
	for _, r := range slices.Backward(results) {
		lacks := func(word string) bool { return !strings.Contains(r.Measure, word) }
		if r.Row == p.row && r.Link == (link{}).String() && !slices.ContainsFunc(p.words, lacks) {
			return r, nil
		}
	}
	return result{}, fmt.Errorf("no result for %q: run row %s with -save", p.label, p.row)
}

// drawHeadline writes SVG on a white card, so that it reads the same on a dark page.
func drawHeadline(results []result) (svg string, missing error) {
	const width, barsAt, barsWidth, pairHeight = 760, 205, 330, 38
	var body strings.Builder
	put := func(format string, args ...any) { fmt.Fprintf(&body, format+"\n", args...) }
	y := 0
	for _, panel := range headline {
		var found []result
		var longest float64
		for _, p := range panel.pairs {
			r, err := p.find(results)
			if err != nil {
				missing = errors.Join(missing, err)
				continue
			}
			r.Measure = p.label
			found, longest = append(found, r), max(longest, r.Ours.median(), r.Theirs.median())
		}
		if len(found) == 0 {
			continue
		}
		y += 28
		put(`<text x="16" y="%d" font-size="15" font-weight="bold">%s</text>`, y, panel.title)
		y += 12
		for i, r := range found {
			bar := func(y int, s series, colour, name string) {
				length, text := max(s.median()/longest*barsWidth, 1), number(s.median())
				if i == 0 {
					text += " " + name
				}
				put(`<rect x="%d" y="%d" width="%.1f" height="14" fill="%s"/>`, barsAt, y, length, colour)
				put(`<text x="%.1f" y="%d" font-size="12">%s</text>`, barsAt+length+6, y+11, text)
			}
			put(`<text x="%d" y="%d" text-anchor="end">%s</text>`, barsAt-10, y+19, r.Measure)
			bar(y, r.Ours, "#0072b2", "btrlog")
			bar(y+15, r.Theirs, "#b0b7bf", panel.peer)
			put(`<text x="%d" y="%d" text-anchor="end" font-weight="bold" fill="#0072b2">%s×</text>`, width-16, y+19, number(r.Ours.over(r.Theirs).median()))
			y += pairHeight
		}
	}
	put(`<text x="16" y="%d" font-size="12" fill="#57606a">%s</text>`, y+18, "Medians of rounds that take turns on one machine. On the right: the median of the rounds' ratios.")
	const frame = `<svg xmlns="http://www.w3.org/2000/svg" width="%[1]d" height="%[2]d" viewBox="0 0 %[1]d %[2]d" font-family="sans-serif" font-size="13" fill="#1f2328">
<rect width="%[1]d" height="%[2]d" rx="8" fill="white"/>
%[3]s</svg>
`
	return fmt.Sprintf(frame, width, y+32, body.String()), missing
}

// writeHeadline draws what the file has, and fails if that is not everything.
func writeHeadline(path, resultsPath string) error {
	results, err := loadResults(resultsPath)
	if err != nil {
		return err
	}
	svg, missing := drawHeadline(results)
	return errors.Join(os.WriteFile(path, []byte(svg), 0o644), missing)
}
