// Package defaults holds the values that the node, the sink and the follower take for options left at zero.
// The command's flags show the same values, so the two cannot drift apart.
package defaults

import "time"

// SinkTimeout is the sink's patience with a quorum, and with its primary.
const SinkTimeout = 10 * time.Second

// The follower's.
const (
	MaxConnections = 100
	LoginTimeout   = 10 * time.Second
	ClientTimeout  = time.Minute
	ExpireAfter    = 30 * time.Second
	BufferSize     = 32 << 20
)

// The node's.
const (
	MaxMemory    = 1 << 30
	MaxLogMemory = 256 << 20
	MaxDisk      = 2 << 30
	Preallocate  = 256 << 20
	FlushAge     = 30 * time.Second
	IdleAfter    = 30 * time.Second
	MoveAbove    = 20000
)
