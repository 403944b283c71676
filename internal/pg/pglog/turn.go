package pglog

import (
	"errors"
	"fmt"
)

// ErrTurnOver means that a host's claim stands in the way, or that an operator's fence or lift has replaced the server's own.
var ErrTurnOver = fmt.Errorf("a failover among the log's hosts, or an operator's fence, has overtaken this server: %w", ErrEnded)

// ErrChanged means that the catalog no longer is what a host had based its claim on.
var ErrChanged = errors.New("the log's catalog has changed")

// Failover is what the hosts of btrlog run --failover, and their operator, have agreed on. It is part of
// the catalog, so one conditional write settles every race among a claim, a fence, a pause and a new writer.
type Failover struct {
	// Host is the last one that claimed or took the log. It is empty if that was no such host.
	Host string `json:"host,omitempty"`
	// Ticket names the only claim that may still take the log.
	Ticket string `json:"ticket,omitempty"`
	// Claims counts those since a primary last began. While it is not zero, the fence is the hosts' own.
	Claims int `json:"claims,omitempty"`
	// Renewals counts the times that the claim's host has said that it is getting on.
	Renewals int `json:"renewals,omitempty"`
	// Wanted is the host to which the operator has asked the primary to hand over.
	Wanted string `json:"wanted,omitempty"`
	// Vacant means that the primary has said that it is going.
	Vacant bool `json:"vacant,omitempty"`
	Paused bool `json:"paused,omitempty"`
}

// Turn is the right by which a server takes the log. It has a Ticket only if a claim gave it that right.
type Turn struct{ Host, Ticket string }

// Fenced reports whether the newest timeline has been fenced.
func (c *Catalog) Fenced() bool { return len(c.Runs) > 0 && c.Ended >= c.Newest() }

// Held reports whether the log is under an operator's fence, which no host may act on.
func (c *Catalog) Held() bool { return c.Fenced() && c.Failover.Claims == 0 }

// ClaimTurn marks the newest timeline as fenced, for one successor. It fails with ErrChanged
// unless the writer and the agreement are still as seen, and so allow it.
func (c *Catalog) ClaimTurn(turn Turn, seen Catalog) error {
	f := &c.Failover
	switch {
	case f.Ticket == turn.Ticket:
		return nil // our own write, whose reply was lost
	case *f != seen.Failover, c.Token != seen.Token, c.Ended != seen.Ended, f.Paused, c.Held(), len(c.Runs) == 0:
		return ErrChanged
	}
	c.Ended, c.HeirName, c.HeirSlot, c.Rewind = max(c.Ended, c.Newest()), "", "", Rewind{}
	*f = Failover{Host: turn.Host, Ticket: turn.Ticket, Claims: f.Claims + 1}
	return nil
}

// RenewTurn asks the other hosts for more time. It does nothing unless the claim is the one that is pending.
func (c *Catalog) RenewTurn(ticket string) {
	if f := &c.Failover; f.Claims > 0 && f.Ticket == ticket {
		f.Renewals++
	}
}

// CheckTurn fails with ErrTurnOver if a turn rests on a claim that has been replaced, or would use a fence that a host made for itself.
func (c *Catalog) CheckTurn(turn Turn) error {
	if (turn.Ticket != "" || c.Failover.Claims > 0) && turn.Ticket != c.Failover.Ticket {
		return ErrTurnOver
	}
	return nil
}

// VoidClaims is part of an operator's fence or lift. A successor that has not yet begun then never will.
func (c *Catalog) VoidClaims() {
	c.Failover = Failover{Host: c.Failover.Host, Paused: c.Failover.Paused}
}

// enterTurn notes who has begun to write.
func (c *Catalog) enterTurn(turn Turn) {
	entered := Failover{Host: turn.Host, Ticket: turn.Ticket, Paused: c.Failover.Paused}
	if turn.Ticket != "" && c.Fenced() {
		entered.Claims = c.Failover.Claims // it is only completing the fenced timeline so far
	}
	c.Failover = entered
}
