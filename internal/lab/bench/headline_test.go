package main

import (
	"encoding/xml"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
)

func TestTheHeadlineShowsTheLastResultsOfSeparateRuns(t *testing.T) {
	dir := t.TempDir()
	saved, plot := filepath.Join(dir, "results"), filepath.Join(dir, "plot.svg")
	save := func(l link, ours float64) {
		testbed.Must(t, saveResults(saved, "etcd", l, []result{{Measure: "128 in flight, appends/s", Ours: series{ours}, Theirs: series{100}}}))
	}
	save(link{}, 1100)
	save(link{}, 2200)
	save(nextZone, 3300)
	if err := writeHeadline(plot, saved); err == nil || !strings.Contains(err.Error(), "run row failover") {
		t.Errorf("with rows missing: %v", err)
	}
	svg, err := os.ReadFile(plot)
	testbed.Must(t, err)
	testbed.Must(t, xml.Unmarshal(svg, new(struct{})))
	if !strings.Contains(string(svg), ">22×<") || strings.Contains(string(svg), "Patroni") {
		t.Errorf("the plot:\n%s", svg)
	}

	testbed.Must(t, os.WriteFile(saved, []byte(`{"Version": 2}`), 0o600))
	if err := writeHeadline(plot, saved); err == nil || !strings.Contains(err.Error(), "version 2") {
		t.Errorf("with an unknown version: %v", err)
	}
}
