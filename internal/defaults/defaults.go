// Package defaults holds the values that the sink and the follower take for options left at zero.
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
