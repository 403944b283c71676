// Package btrlog is the client of a BtrLog cluster.
package btrlog

import (
	"context"
	"errors"
	"log/slog"
	"time"
)

// LSN numbers a log's records from 1, with no gaps. 0 means none.
type LSN uint64

const (
	// MaxRecordSize bounds a record.
	MaxRecordSize = 16 << 20
	// HeadSize is how much of a record's start Log.Search shows to its predicate.
	HeadSize = 32
	// MaxNoteSize bounds a note.
	MaxNoteSize = 1 << 20
)

// Calls that need the nodes retry until their context ends, then fail with an error that matches both
// ErrUnavailable and the context's error. Calls that only need the store fail with ErrUnavailable at once.
var (
	ErrNotFound    = errors.New("not found")   // no such log, or it was deleted; no such LSN
	ErrExists      = errors.New("exists")      // Create; Init with other members
	ErrConfig      = errors.New("config")      // bad URL, name or option, no cluster there, access denied: retrying cannot help
	ErrUnavailable = errors.New("unavailable") // outage of the store or of a quorum
	ErrFenced      = errors.New("fenced")      // another writer, or Fence, took the log
	ErrTooLarge    = errors.New("too large")
	ErrTrimmed     = errors.New("trimmed") // as a *RangeError
	ErrDamaged     = errors.New("damaged") // a hole or a corrupt object, as a *RangeError
	ErrVersion     = errors.New("version") // a format newer than this release
	ErrClosed      = errors.New("closed")
)

// RangeError names committed records that cannot be read. Scanning can go on at Last+1.
type RangeError struct {
	First, Last LSN
	Err         error // matches ErrTrimmed or ErrDamaged
}

func (e *RangeError) Error() string { return e.Err.Error() }
func (e *RangeError) Unwrap() error { return e.Err }

// Node is a member of a cluster.
type Node struct{ Addr, Zone string }

// Cluster is the members and the write quorum (0: a majority).
type Cluster struct {
	Nodes       []Node
	WriteQuorum int
}

// Options may be nil.
type Options struct {
	Logger *slog.Logger
	Zone   string // the caller's zone; turns on one copy per remote zone
	TCP    bool   // never try UDP; by default TCP is the automatic fall-back
	MTU    int    // 0: the route's
}

// Init writes the cluster into the store, once. Repeating it with the same members succeeds.
func Init(ctx context.Context, storeURL string, c Cluster) error { panic("pending") }

// Client needs no closing.
type Client struct{}

func Connect(ctx context.Context, storeURL string, o *Options) (*Client, error) { panic("pending") }
func (c *Client) Cluster() Cluster                                              { panic("pending") }
func (c *Client) Create(ctx context.Context, name string) (*Log, error)         { panic("pending") }
func (c *Client) Open(ctx context.Context, name string) (*Log, error)           { panic("pending") }
func (c *Client) List(ctx context.Context) ([]string, error)                    { panic("pending") }

// Nodes asks every node, with the nodes' key, until all have answered or ctx ends (2 s at most).
func (c *Client) Nodes(ctx context.Context) ([]NodeStatus, error) { panic("pending") }

// NodeStatus is what one node said. The rest is zero unless Up.
type NodeStatus struct {
	Node
	Up                                           bool
	Disk                                         string // ID
	Driver                                       string // "io_uring" or "portable"
	MemoryOnly, Full, StoreFailing               bool
	Workers, Logs                                int
	MemoryUsed, MemoryLimit, DiskUsed, DiskLimit int64
	RTT                                          time.Duration
	TCP                                          bool // reached only by TCP
	MTU                                          int  // largest packet confirmed
	// Only from Log.Status:
	Member              bool // its disk counts for the log
	Committed, Archived LSN
	WriterLive          bool
	Subscriptions       int
}

// Log is a handle, safe for concurrent use, that needs no closing.
type Log struct{}

// Info is what the store says about a log.
type Info struct {
	First       LSN    // the oldest record not trimmed
	Closed      bool   // no writer has it open
	WriterToken uint64 // changes whenever a writer or Fence takes the log; 0 if none ever has
	Writer      string // its WriterOptions.Label
}

// Status is Info and the nodes' view. It may lag; End does not.
type Status struct {
	Info
	Committed, Archived LSN
	WriterLive          bool
	Nodes               []NodeStatus
}

// Record is a committed record. Data is the caller's to keep, but not to change.
type Record struct {
	LSN  LSN
	Data []byte
}

func (l *Log) Name() string                           { panic("pending") }
func (l *Log) ID() string                             { panic("pending") } // random; new if the name is recreated
func (l *Log) Info(ctx context.Context) (Info, error) { panic("pending") }

// Status needs only the read key, and waits like Client.Nodes.
func (l *Log) Status(ctx context.Context) (Status, error) { panic("pending") }

// End is the fresh end: committed, and at least every LSN whose Sync returned before the call.
// It fences nobody. It needs a read quorum unless the log is closed.
func (l *Log) End(ctx context.Context) (LSN, error) { panic("pending") }

// ArchiveOnly returns a view that never asks a node. Its End is the last archived LSN, found in
// a logarithmic number of requests, and whatever the archive lacks below that is ErrDamaged.
func (l *Log) ArchiveOnly() *Log { panic("pending") }

// Read returns one record; ErrNotFound if lsn is past a fresh end.
func (l *Log) Read(ctx context.Context, lsn LSN) ([]byte, error) { panic("pending") }

// Scan reads from..to inclusive, waiting for any not yet committed. It reads the archive ahead in
// parallel, never past to, and fetches only the blocks (about 1 MiB each) of an object that it needs.
func (l *Log) Scan(from, to LSN) *Scanner { panic("pending") }

// Tail reads from an LSN on for ever: archive first, then pushed by one node, failing over to others.
func (l *Log) Tail(from LSN) *Scanner { panic("pending") }

// Search returns the first LSN in from..to (all committed) for whose first HeadSize bytes after is true,
// or to+1. after must be false and then true over the range. Store requests grow logarithmically.
// It steps around damage unless the answer may lie inside it, which is a *RangeError.
func (l *Log) Search(ctx context.Context, from, to LSN, after func(head []byte) bool) (LSN, error) {
	panic("pending")
}

// Scanner is for one goroutine. It works only inside Next, so an idle one costs bounded memory.
type Scanner struct{}

// Next returns io.EOF after the last record. After its context ended, it may be called again.
func (s *Scanner) Next(ctx context.Context) (Record, error) { panic("pending") }
func (s *Scanner) Buffered() bool                           { panic("pending") } // Next would not wait
func (s *Scanner) Close() error                             { panic("pending") }

// Fence closes the log with a read quorum and returns its end. The writer fails with ErrFenced
// and does not reopen. With ifWriterToken, it fails with ErrFenced unless Info.WriterToken still equals it.
func (l *Log) Fence(ctx context.Context, ifWriterToken *uint64) (LSN, error) { panic("pending") }

// Trim expires the records before an LSN (at most End+1) and removes the objects wholly below it.
func (l *Log) Trim(ctx context.Context, before LSN) error { panic("pending") }

// Delete fences the log and removes all of it, notes included.
func (l *Log) Delete(ctx context.Context) error { panic("pending") }

// Salvage describes a log that has lost its read quorum.
type Salvage struct {
	End              LSN      // the last record that survives; acknowledged ones above it may be lost
	Members, Needed  int      // members that answered, and the read quorum: Members >= Needed loses nothing
	Silent, Replaced []string // nodes that did not answer; nodes that answered with another disk
}

// Salvage closes the log at what the archive and the answering nodes hold. Unless apply, it only reports.
func (l *Log) Salvage(ctx context.Context, apply bool) (Salvage, error) { panic("pending") }

// ArchiveObject is one object of the archive.
type ArchiveObject struct {
	Key         string
	First, Last LSN
	Size        int64
}

// Archive calls visit for each object, ordered by Last. With check it first reads the object whole and
// passes an ErrDamaged error if its hash is wrong or it disagrees with an overlapping one.
func (l *Log) Archive(ctx context.Context, check bool, visit func(ArchiveObject, error) error) error {
	panic("pending")
}

// Note returns a small value kept in the store beside the log, or nil. Notes survive Trim.
// Keys are 1 to 200 of [A-Za-z0-9._-], not starting with a dot. They need no node and no key.
func (l *Log) Note(ctx context.Context, key string) ([]byte, error) { panic("pending") }

// UpdateNote atomically replaces a note (nil if absent) by what change returns; nil removes it, an error
// is passed on, and the same bytes write nothing. change may run again, also on its own earlier result.
func (l *Log) UpdateNote(ctx context.Context, key string, change func(old []byte) ([]byte, error)) error {
	panic("pending")
}

// Notes returns the notes whose keys start with prefix.
func (l *Log) Notes(ctx context.Context, prefix string) (map[string][]byte, error) { panic("pending") }

// WriterOptions may be nil.
type WriterOptions struct {
	Label         string  // shown in Info.Writer
	IfWriterToken *uint64 // fail with ErrFenced, disturbing nobody, unless Info.WriterToken still equals it
	Window        int     // uncommitted records, and how many committed ones the nodes retain; default 1024
	WindowBytes   int     // uncommitted bytes; default 8 MiB; one record of any size always fits an empty window
	SegmentSize   int     // default 16 MiB
	CacheBytes    int     // recent records kept for Writer.Read; default 256 KiB
	Pipeline      int     // small batches in flight; default 1, or 4 across zones
}

// OpenWriter is the whole takeover. Afterwards Committed is the log's exact end.
func (l *Log) OpenWriter(ctx context.Context, o *WriterOptions) (*Writer, error) { panic("pending") }

// Writer is safe for concurrent use. It never gives up in an outage, and reopens by itself a log that
// the nodes closed. Whoever waits in Append, Sync or Poll runs its I/O; a goroutine covers the gaps.
type Writer struct{}

// Append copies and sends a record. It waits only while the window is full. On error nothing was appended.
func (w *Writer) Append(ctx context.Context, record []byte) (LSN, error) { panic("pending") }

// Queue is Append without the send or the wait: the next Append, Sync or Poll sends what is queued as
// one batch. The record is the parts joined. It returns 0 and no error if the window is full.
func (w *Writer) Queue(parts ...[]byte) (LSN, error) { panic("pending") }

// Sync waits until lsn is committed.
func (w *Writer) Sync(ctx context.Context, lsn LSN) error { panic("pending") }

// Poll joins the writer's loop: it runs the I/O on the calling goroutine, without allocating, until
// Committed exceeds seen, fd (-1 for none) is readable or hung up, timeout passes, or Wake is called.
func (w *Writer) Poll(seen LSN, fd int, timeout time.Duration) (committed LSN, readable bool, err error) {
	panic("pending")
}
func (w *Writer) Wake()                                             { panic("pending") } // ends the current or next Poll
func (w *Writer) Committed() LSN                                    { panic("pending") }
func (w *Writer) Token() uint64                                     { panic("pending") } // its Info.WriterToken
func (w *Writer) Read(ctx context.Context, lsn LSN) ([]byte, error) { panic("pending") } // cache first
func (w *Writer) Stats() WriterStats                                { panic("pending") }

// Close waits for what was appended, then marks the log closed, so readers need no quorum.
// If ctx ends first (or has already), it still frees everything and the nodes close the log.
func (w *Writer) Close(ctx context.Context) error { panic("pending") }

// WriterStats is a snapshot.
type WriterStats struct {
	Appended, Committed, Archived LSN
	Quorum                        bool // a write quorum of members answered in the last 3 s
	Nodes                         []WriterNodeStats
}

// WriterNodeStats is the writer's view of one node.
type WriterNodeStats struct {
	Node
	Up, Member                   bool
	BytesSent, Resends, Refusals uint64
}
