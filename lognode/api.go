// Package lognode is a log node.
package lognode

import (
	"context"
	"log/slog"
	"time"
)

// Config describes a node. Zero values take the defaults.
type Config struct {
	Store        string // URL
	Listen       string // HOST:PORT to bind, UDP and TCP; worker i takes UDP PORT+i
	Member       string // its address as given to Init, if that differs from Listen
	Dir          string
	Workers      int    // default: one per core, at most 8
	Driver       string // "" (io_uring, else portable, with a log line), "io_uring" or "portable"
	MemoryOnly   bool
	MaxMemory    int64         // default 1 GiB
	MaxLogMemory int64         // default 256 MiB
	MaxDisk      int64         // default 2 GiB
	Preallocate  int64         // WAL written in advance at start; default 256 MiB, least 16 MiB
	FlushAge     time.Duration // default 30 s
	MoveAbove    int           // packets a second above which a worker sheds logs; default 20000
	MTU          int
	Logger       *slog.Logger
}

// Node is a running node.
type Node struct{}

// Start returns once the node answers. It waits out a store outage until ctx ends; ctx governs only the start.
func Start(ctx context.Context, c Config) (*Node, error) { panic("pending") }
func (n *Node) Done() <-chan struct{}                    { panic("pending") } // closed when it stops, as after a failed sync
func (n *Node) Close() error                             { panic("pending") } // stops it; returns what stopped it earlier, if anything
func (n *Node) Stats() Stats                             { panic("pending") } // atomics only; cheap from any goroutine

// Histogram counts durations: Buckets[i] holds those below 2^i microseconds and not in an earlier bucket.
type Histogram struct {
	Buckets [26]uint64
	Sum     time.Duration
}

// Stats is a snapshot.
type Stats struct {
	Driver, Disk                                                   string
	Logs, Subscriptions, Sessions, SuspectedPeers                  int
	WorkerLogs                                                     []int
	MemoryUsed, MemoryLimit, DiskUsed, DiskLimit                   int64
	Records, RecordBytes, DiskWrites, Refused, Rejected, Forwarded uint64
	Uploads, UploadBytes, StoreErrors, Closes, Moves, Filled       uint64
	OldestUnarchived                                               time.Duration
	SyncLatency                                                    Histogram
}
