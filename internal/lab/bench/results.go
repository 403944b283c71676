package main

import (
	"encoding/json"
	"errors"
	"fmt"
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

func loadResults(path string) (results []result, err error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	for lines := json.NewDecoder(f); lines.More(); {
		var r result
		switch err := lines.Decode(&r); {
		case err != nil:
			return nil, fmt.Errorf("%s: result %d: %w", path, len(results)+1, err)
		case r.Version != resultVersion:
			return nil, fmt.Errorf("%s: result %d has version %d, and this program reads %d", path, len(results)+1, r.Version, resultVersion)
		case len(r.Ours) == 0 || len(r.Ours) != len(r.Theirs):
			return nil, fmt.Errorf("%s: result %d lacks rounds", path, len(results)+1)
		}
		results = append(results, r)
	}
	return results, nil
}
