package transport

import (
	"testing"
	"time"
)

// pass keeps the link in use for a time, and lets the node welcome every Hello.
func (c *client) pass(d time.Duration) {
	for end := c.now + d; c.now < end; c.now += 100 * time.Millisecond {
		c.sent = nil
		c.Connect(0)
		if c.Step(); c.sent != nil {
			_, welcome := c.accept()
			c.Receive(c.sentTo, welcome)
		}
	}
}

func (c *client) expectPath(t *testing.T, when string, want path) {
	t.Helper()
	if got := c.peer(0).path; got != want {
		t.Fatalf("%s the link is on path %d, want %d", when, got, want)
	}
}

// loseBursts doubts the link once for each path that it should then be on.
func (c *client) loseBursts(t *testing.T, paths ...path) {
	t.Helper()
	for _, want := range paths {
		c.Doubt(0)
		c.pass(time.Second)
		c.expectPath(t, "after a doubt", want)
	}
}

func TestLinkThatLosesBurstsStepsDownAndTriesAgainEverLater(t *testing.T) {
	c := newClient()
	c.pass(time.Second)
	staysFor := func(d time.Duration) {
		t.Helper()
		c.pass(d - 2*time.Second)
		c.expectPath(t, "just before "+d.String(), overTCP)
		c.pass(2 * time.Second)
		c.expectPath(t, "after "+d.String(), fullUDP)
	}
	c.loseBursts(t, fullUDP, smallUDP, overTCP)
	staysFor(leastShun)
	c.loseBursts(t, smallUDP, overTCP) // a path on trial gets no second chance
	staysFor(2 * leastShun)
	c.pass(mostShun)
	c.loseBursts(t, fullUDP, smallUDP, overTCP)
	staysFor(leastShun)
}

func TestDoubtsFarApartChangeNoPath(t *testing.T) {
	c := newClient()
	for range 3 {
		c.pass(doubtAgain)
		c.loseBursts(t, fullUDP)
	}
}

func TestSlowHandshakeRemembersItsDoubt(t *testing.T) {
	c := newClient()
	c.pass(time.Second)
	c.Doubt(0)
	for _, size := range []int{MinPacket, 1452} { // as they are sent, once the first Hellos had no answer
		c.sent = c.appendHello(nil, 0, size, c.peer(0).nonce[:], true)
		_, welcome := c.accept()
		c.Receive(udp, welcome)
	}
	c.expectPath(t, "after both Welcomes", fullUDP)
	c.loseBursts(t, smallUDP)
}
