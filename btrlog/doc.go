// Package btrlog is the client of a BtrLog cluster: durable logs with one writer and any number of readers.
//
// A record is committed when a write quorum of log nodes has it on disk, which takes one round
// trip. The nodes move committed records to an archive in the store, and readers need not know
// where a record is. A committed record is never lost or changed while a read quorum of nodes
// keeps its disks; every reader sees a prefix of one history, and only committed records.
//
// Calls that need the nodes keep trying until their context ends, and then fail with an error
// that matches both [ErrUnavailable] and the context's. Calls that need only the store fail
// with [ErrUnavailable] as soon as it does.
//
// Later releases keep the API of this module. As in Go itself, a struct may gain fields, so name them in literals.
package btrlog

import (
	"github.com/btrlog/pgbtrlog/internal/log/archive"
	"github.com/btrlog/pgbtrlog/internal/log/wire"
)

// LSN numbers a log's records from 1, with no gaps. Zero means none.
type LSN uint64

const (
	// MaxRecordSize bounds a record: 16 MiB.
	MaxRecordSize = wire.MaxRecord
	// HeadSize is how much of a record's start [Log.Search] shows to its predicate.
	HeadSize = archive.HeadSize
	// MaxNoteSize bounds a note.
	MaxNoteSize = 1 << 20
)

// Record is a committed record. Data is the caller's to keep, but not to change.
type Record struct {
	LSN  LSN
	Data []byte
}
