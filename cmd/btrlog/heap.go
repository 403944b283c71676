package main

import (
	"os"
	"runtime/debug"
)

// At these sizes the collector works harder, so that fetching much WAL leaves the memory to the server.
const (
	supervisorHeap = 80 << 20
	readAheadHeap  = 160 << 20
)

// limitHeap sets the collector's soft limit, unless the user has.
func limitHeap(bytes int64) {
	if os.Getenv("GOMEMLIMIT") == "" {
		debug.SetMemoryLimit(bytes)
	}
}
