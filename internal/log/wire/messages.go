package wire

import "math"

// A message is its type's byte, then its fields as varints in the order of the struct.
// Messages travel only inside the sealed packets of package transport, which name the log.

// Type is a message's first byte.
type Type byte

// The messages. Append, Probe, Read, Notice, Relay and Inquiry go to a node; the rest come back.
const (
	TypeAppend Type = iota + 1
	TypeAck
	TypeFenced
	TypeProbe
	TypeState
	TypeRead
	TypeData
	TypeNotice
	TypeRelay
	TypeInquiry
	TypePending
)

// Split returns a message's type and a decoder for its fields.
func Split(msg []byte) (Type, Decoder) {
	if len(msg) == 0 {
		return 0, Decoder{}
	}
	return Type(msg[0]), Decoder{Rest: msg[1:]}
}

// Append carries fragments of consecutive records, which follow it, or only a watermark.
type Append struct {
	Token  uint64
	Packet uint64 // named in the Ack; zero asks for none
	Mark   Mark
	Flush  uint64 // archive up to here without waiting for size or age
	Retain uint64 // keep this many committed records for tail readers
	Relay  []Via  // pass a copy on to these nodes
}

// Via names a node, and the writer's session with it, on which it is to acknowledge a relayed Append.
type Via struct {
	Slot    int
	Session uint64
}

// Encode appends the message to p.
func (m *Append) Encode(p []byte) []byte {
	p = AppendNumbers(append(p, byte(TypeAppend)), m.Token, m.Packet, m.Mark.Epoch, m.Mark.LSN, m.Flush, m.Retain, uint64(len(m.Relay)))
	for _, v := range m.Relay {
		p = AppendNumbers(p, uint64(v.Slot), v.Session)
	}
	return p
}

// Decode leaves the fragments in d.
func (m *Append) Decode(d *Decoder) bool {
	*m = Append{d.LSN(), d.Number(), d.Mark(), d.LSN(), d.LSN(), m.Relay[:0]}
	for range d.UpTo(MaxNodes) {
		m.Relay = append(m.Relay, Via{int(d.UpTo(MaxNodes - 1)), d.Number()})
	}
	d.Require(m.Token > 0 && m.Mark.Epoch <= m.Token)
	return d.OK()
}

// RelayOverhead bounds what EncodeRelay adds.
const RelayOverhead = 11

// EncodeRelay wraps an Append for the node that knows the writer by the given session.
func EncodeRelay(p []byte, session uint64, appendMsg []byte) []byte {
	return append(AppendNumbers(append(p, byte(TypeRelay)), session), appendMsg...)
}

// Ack answers Appends of one token. Receipts follow it.
type Ack struct {
	Token    uint64
	Disk     DiskID
	Mark     Mark
	Archived uint64
	Watched  bool // a reader waits on this node for the watermark
	// Sealed means that the node cannot lose what it acknowledges and keep its disk ID. One of the first release can.
	Sealed bool
	// Lists means that the node answers an Inquiry. One of the first release does not.
	Lists bool
}

// Encode appends the message to p.
func (m *Ack) Encode(p []byte) []byte {
	return AppendNumbers(append(p, byte(TypeAck)), m.Token, uint64(m.Disk), m.Mark.Epoch, m.Mark.LSN, m.Archived, Flags(m.Watched, m.Sealed, m.Lists))
}

// Decode leaves the receipts in d.
func (m *Ack) Decode(d *Decoder) bool {
	*m = Ack{Token: d.LSN(), Disk: DiskID(d.Number()), Mark: d.Mark(), Archived: d.LSN()}
	d.Flags(&m.Watched, &m.Sealed, &m.Lists)
	d.Require(m.Disk != 0)
	return d.OK()
}

// Receipt says that a packet arrived, and which whole records of an epoch are now durable.
type Receipt struct {
	Packet, Epoch uint64
	Durable       Range
	Full          bool // the rest was refused for now
	Conflict      bool // the next record differs from the one held
}

// MaxReceipt bounds an encoded Receipt.
const MaxReceipt = 40

// Encode appends the receipt to p.
func (r *Receipt) Encode(p []byte) []byte {
	return AppendNumbers(p, r.Packet, r.Epoch, r.Durable.From, r.Durable.To-r.Durable.From, Flags(r.Full, r.Conflict))
}

// Decode reads the next receipt, if there is one.
func (r *Receipt) Decode(d *Decoder) bool {
	if !d.More() {
		return false
	}
	r.Packet, r.Epoch, r.Durable.From = d.Number(), d.LSN(), d.LSN()
	r.Durable.To = r.Durable.From + d.LSN()
	d.Flags(&r.Full, &r.Conflict)
	return d.OK()
}

// EncodeInquiry appends the question which of the session's Appends, of those numbered below a limit, wait for the disk.
func EncodeInquiry(p []byte, below uint64) []byte {
	return AppendNumbers(append(p, byte(TypeInquiry)), below)
}

// Pending answers an Inquiry at once. An Append that it leaves out was lost, or has had its Receipt.
// It only says what to send again: nothing is committed on its word.
type Pending struct {
	Below   uint64 // the list is complete below this number
	Packets Ranges // at most MaxHeld
}

// Encode appends the message to p.
func (m *Pending) Encode(p []byte) []byte {
	return m.Packets.encode(AppendNumbers(append(p, byte(TypePending)), m.Below))
}

// Decode reads the fields.
func (m *Pending) Decode(d *Decoder) bool {
	m.Below, m.Packets = d.Number(), m.Packets[:0]
	m.Packets.decode(d)
	return d.OK()
}

// EncodeFenced appends the answer to a token below the node's promise.
func EncodeFenced(p []byte, promise uint64) []byte {
	return AppendNumbers(append(p, byte(TypeFenced)), promise)
}

// Probe asks for a node's State. With a Token it fences first.
type Probe struct {
	ID, Token uint64
	Epoch     uint64 // whose records to report; the newest that the asker knows to have begun
	From      uint64 // list held records from here; zero lists none
}

// Encode appends the message to p.
func (m *Probe) Encode(p []byte) []byte {
	return AppendNumbers(append(p, byte(TypeProbe)), m.ID, m.Token, m.Epoch, m.From)
}

// Decode reads the fields.
func (m *Probe) Decode(d *Decoder) bool {
	*m = Probe{d.Number(), d.LSN(), d.LSN(), d.LSN()}
	return d.OK()
}

// Archived says that the archive has no hole up to LSN, as seen by a node whose spans end at Epoch.
type Archived struct{ Epoch, LSN uint64 }

// MaxHeld bounds the ranges in one State or Pending.
const MaxHeld = 40

// State answers a Probe.
type State struct {
	ID, Promise uint64
	Disk        DiskID
	Mark        Mark
	Archived    Archived
	Highest     uint64 // the last LSN of the asked epoch that is held or known committed
	Held        Ranges // above the watermark
	Listed      uint64 // Held is complete below this LSN
	Subscribers uint64
	WriterLive  bool
	// Unsure means that the node restarted during the asked epoch from a disk of format 1, and has not heard the
	// writer since. Damage to its last write would have passed for a crash, so it may lack a record that it acknowledged.
	Unsure bool
	Node   Health

	// The rest is optional: a node of the first release does not send it, and a client of that release ignores it.

	Drained uint64 // the node holds nothing up to here that it has yet to archive
	// Progress is how many batches the node's disk has ever made durable, and Start how many of those were there
	// when the node started. Life is random, and tells one start from another.
	Progress, Start uint64
	Life            uint16
	Seen            []Sighting // by slot
}

// Sighting is the most progress that a node has heard a peer's disk report.
type Sighting struct {
	Tag      uint32 // of the disk; a whole ID for every node would not fit the smallest packet
	Life     uint16
	Progress uint64
}

// Exposes reports whether a node has since started with less, and so was rolled back.
func (s Sighting) Exposes(disk DiskID, life uint16, start uint64) bool {
	return s.Tag == disk.Tag() && s.Life != life && s.Progress > start
}

// Health is the part of State that is about the whole node.
type Health struct {
	Workers, Logs, MemoryUsed, MemoryLimit, DiskUsed, DiskLimit uint64
	Uring, MemoryOnly, Full, StoreFailing                       bool
}

// Encode appends the message to p.
func (m *State) Encode(p []byte) []byte {
	n := &m.Node
	p = AppendNumbers(append(p, byte(TypeState)), m.ID, m.Promise, uint64(m.Disk), m.Mark.Epoch, m.Mark.LSN,
		m.Archived.Epoch, m.Archived.LSN, m.Highest)
	p = AppendNumbers(m.Held.encode(p), m.Listed, m.Subscribers, n.Workers, n.Logs, n.MemoryUsed, n.MemoryLimit, n.DiskUsed, n.DiskLimit,
		Flags(m.WriterLive, n.Uring, n.MemoryOnly, n.Full, n.StoreFailing, m.Unsure))
	p = AppendNumbers(p, m.Drained, m.Progress, m.Start, uint64(m.Life), uint64(len(m.Seen)))
	for _, s := range m.Seen {
		p = AppendNumbers(p, uint64(s.Tag)<<16|uint64(s.Life), s.Progress)
	}
	return p
}

// Decode reads the fields.
func (m *State) Decode(d *Decoder) bool {
	*m = State{ID: d.Number(), Promise: d.LSN(), Disk: DiskID(d.Number()), Mark: d.Mark(), Archived: Archived(d.Mark()), Highest: d.LSN()}
	m.Held.decode(d)
	m.Listed, m.Subscribers = d.LSN(), d.LSN()
	m.Node = Health{Workers: d.UpTo(MaxWorkers), Logs: d.LSN(), MemoryUsed: d.LSN(), MemoryLimit: d.LSN(), DiskUsed: d.LSN(), DiskLimit: d.LSN()}
	d.Flags(&m.WriterLive, &m.Node.Uring, &m.Node.MemoryOnly, &m.Node.Full, &m.Node.StoreFailing, &m.Unsure)
	if d.More() {
		m.Drained, m.Progress, m.Start, m.Life = d.LSN(), d.LSN(), d.LSN(), uint16(d.UpTo(math.MaxUint16))
		for range d.UpTo(MaxNodes) {
			who := d.UpTo(1<<48 - 1)
			m.Seen = append(m.Seen, Sighting{uint32(who >> 16), uint16(who), d.LSN()})
		}
	}
	d.Require(m.Disk != 0)
	return d.OK()
}

// Read asks for records as a series of Data messages.
type Read struct {
	ID       uint64
	From, To uint64 // inclusive
	At       uint32 // skip this much of the first record
	Budget   uint64 // bytes, after which the reader must ask again
	Epoch    uint64 // the newest that the asker knows to have begun
	Recovery bool   // send Epoch's records, committed or not; needs the write key
	Follow   bool   // push records as they commit
}

// Encode appends the message to p.
func (m *Read) Encode(p []byte) []byte {
	return AppendNumbers(append(p, byte(TypeRead)), m.ID, m.From, m.To, uint64(m.At), m.Budget, m.Epoch, Flags(m.Recovery, m.Follow))
}

// Decode reads the fields.
func (m *Read) Decode(d *Decoder) bool {
	*m = Read{ID: d.Number(), From: d.LSN(), To: d.LSN(), At: uint32(d.UpTo(MaxRecord)), Budget: d.LSN(), Epoch: d.LSN()}
	d.Flags(&m.Recovery, &m.Follow)
	d.Require(m.From > 0)
	return d.OK()
}

// Outcome says what comes after a Data message.
type Outcome byte

// The outcomes.
const (
	Continues Outcome = iota // another message follows at once
	CaughtUp                 // the next record is not known to be committed; a follower gets it when it is
	Spent                    // the budget or the range is used up
	Gap                      // the node lacks the next record: ask a peer or the archive
)

// Data answers a Read. Fragments follow it.
type Data struct {
	ID, Index uint64 // Index counts the messages for one Read
	Outcome   Outcome
	Resume    uint64 // after a Gap, the next LSN that the node might serve
	Archived  Archived
}

// MaxData bounds an encoded Data without its fragments.
const MaxData = 50

// Encode appends the message to p.
func (m *Data) Encode(p []byte) []byte {
	return AppendNumbers(append(p, byte(TypeData)), m.ID, m.Index, uint64(m.Outcome), m.Resume, m.Archived.Epoch, m.Archived.LSN)
}

// Decode leaves the fragments in d.
func (m *Data) Decode(d *Decoder) bool {
	*m = Data{d.Number(), d.LSN(), Outcome(d.UpTo(uint64(Gap))), d.LSN(), Archived(d.Mark())}
	return d.OK()
}

// Notice tells a peer what is committed and archived, so that it need not look or upload.
type Notice struct {
	Mark     Mark
	Archived Archived
}

// Encode appends the message to p.
func (m *Notice) Encode(p []byte) []byte {
	return AppendNumbers(append(p, byte(TypeNotice)), m.Mark.Epoch, m.Mark.LSN, m.Archived.Epoch, m.Archived.LSN)
}

// Decode reads the fields.
func (m *Notice) Decode(d *Decoder) bool {
	*m = Notice{d.Mark(), Archived(d.Mark())}
	return d.OK()
}
