package main

import (
	"encoding/json"
	"errors"
	"os"
)

const resultVersion = 1

// result is one comparison's rounds, and a line of JSON in the file that -save names.
type result struct {
	Version       int
	Row, Link     string
	Measure, Peer string
	Ours, Theirs  series
}

// compared holds the comparisons of the row that is running.
var compared []result

func saveResults(path, row string, l link, results []result) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	if err != nil {
		return err
	}
	for _, r := range results {
		r.Version, r.Row, r.Link = resultVersion, row, l.String()
		err = errors.Join(err, json.NewEncoder(f).Encode(r))
	}
	return errors.Join(err, f.Close())
}
