package failover

import (
	"time"

	"github.com/btrlog/pgbtrlog/internal/pg/pglog"
	"github.com/btrlog/pgbtrlog/internal/pg/pgwal"
)

// Facts are all that a host knows. Times are on its own monotonic clock, and zero means never.
// The time of an answer is when the question was asked.
type Facts struct {
	Now time.Duration
	// Leaving means that the host has been told to stop. Busy means that an action has not ended yet.
	Leaving, Busy bool
	// Reopening means that the host stopped its primary only to start it with other settings.
	Reopening bool
	// Peers means that another host is known that may become the primary.
	Peers     bool
	Directory Directory
	Server    Server
	Pulse     Pulse
	// NewsAt is when the host was last told that the catalog has changed.
	NewsAt time.Duration
	View   View
	// Ticket is that of the host's last claim in this life of its server, whether or not that claim was stored.
	Ticket string
	// Closed is set once the log has been closed under that ticket, and Final is then what the host must replay.
	Closed bool
	Final  pgwal.Pos
}

// Kind says what a data directory can become.
type Kind int

// The kinds.
const (
	Unknown Kind = iota // it has not been inspected since it last changed
	Empty               // or in need of being built again
	Replica             // a standby's, perhaps with a promotion that never got the log
	Former              // it last ran as this log's primary
	Given               // a primary that has never written to this log: a new database, or a recovery's successor
)

// Directory is the data directory of a stopped server.
type Directory struct {
	Kind Kind
	// Timeline is a Former primary's, or 0 if it is known that it cannot go on with that.
	Timeline pgwal.Timeline
}

// Phase is how far a server is on the way to being the primary.
type Phase int

// The phases. Within one life of a server they only rise.
const (
	Down    Phase = iota
	Standby       // it replays the log
	Rising        // it has been started or promoted to be the primary, and is taking the log
	Primary
)

// Server is the host's PostgreSQL.
type Server struct {
	Phase Phase
	// Quorum means that a Primary hears enough nodes to commit, and Orders are what it last read in the catalog.
	Quorum bool
	Orders pglog.Failover
	// Serving means that it has come to take commits.
	Serving bool
	// WellAt is when it last showed no sign of hanging.
	WellAt time.Duration
	// Replayed is how far a Standby was at ReplayedAt.
	Replayed   pglog.Point
	ReplayedAt time.Duration
	// Refused means that a Standby which takes no queries keeps asking for WAL, and is not given it.
	Refused bool
	// StoppedAt is when it was sent a shutdown, and FlushedAt when that had written its last WAL.
	StoppedAt, FlushedAt time.Duration
	// Ending means that a HandOver or Stop has begun, and Killed that a Kill has.
	Ending, Killed bool
}

// Pulse is the nodes' latest word, as in btrlog.Pulse.
type Pulse struct {
	At               time.Duration
	Silent, Writable bool
	Changes          uint64
}

// View is the latest look at the store.
type View struct {
	At      time.Duration
	Changes uint64 // of the Pulse before it
	Catalog pglog.Catalog
	// Sink means that the last writer was a sink. Its silence says nothing about its primary.
	Sink bool
	// Run is the newest timeline that holds WAL, and Needed is the end of its last whole record, as far as
	// the nodes knew. The log has nothing before Floor. All are zero if the log could not be read.
	Run           pglog.Run
	Needed, Floor pgwal.Pos
}

// Action is what a host is to do next.
type Action string

// The actions. Kill, Stop, Renew and Exit come at any time, and the others only while the host is not busy.
const (
	Wait    Action = "wait"
	Inspect Action = "inspect" // renew Directory
	Look    Action = "look"    // renew View
	Create  Action = "create"  // make a new database
	Build   Action = "build"   // make a standby from the store
	Rebuild Action = "rebuild" // stop a standby, and make its directory count as Empty
	Demote  Action = "demote"  // make a Former primary a Replica
	Follow  Action = "follow"  // start as a standby
	Lead    Action = "lead"    // start as the primary
	Claim   Action = "claim"   // pglog.Catalog.ClaimTurn with a new ticket, on the View's catalog
	Renew   Action = "renew"   // pglog.Catalog.RenewTurn
	Close   Action = "close"   // fence the log's writer, unless the claim has been replaced
	Promote Action = "promote" // to a timeline above the View's
	// HandOver tells the other hosts, and shuts the primary down cleanly. Stop only does the second, to any server.
	HandOver Action = "hand over"
	Stop     Action = "stop"
	Kill     Action = "kill" // give up the log, and end the server at once
	Exit     Action = "exit"
)

// Decision is an Action and, for the operator, its reason.
type Decision struct {
	Action Action
	Why    string
}
