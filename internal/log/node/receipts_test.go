package node

import (
	"testing"

	"github.com/btrlog/pgbtrlog/internal/log/transport"
	"github.com/btrlog/pgbtrlog/internal/log/wire"
)

// sentAck is an Ack as the writer sees it.
type sentAck struct {
	wire.Ack
	size     int // of its packet
	receipts []wire.Receipt
}

func (r *rig) acks(g *transport.Group) (acks []sentAck) {
	for _, p := range r.world.sent {
		ack := sentAck{size: len(p)}
		e, _ := g.Receive(clientAddr, p)
		if kind, d := wire.Split(e.Message); kind == wire.TypeAck && ack.Decode(&d) {
			for receipt := (wire.Receipt{}); receipt.Decode(&d); {
				ack.receipts = append(ack.receipts, receipt)
			}
			acks = append(acks, ack)
		}
	}
	return acks
}

func TestReceiptsFillTheirPacketsAndKeepTheirOrder(t *testing.T) {
	r := newStoredLog(t).newRig()
	g := r.connect(transport.Writer)
	const records = 500
	for lsn := uint64(1); lsn <= records; lsn++ {
		r.Packet(clientAddr, g.Connect(0).Seal(nil, 0, appendOf(lsn, "x")))
	}
	r.Step()
	if counted := r.node.Records.Load(); counted != records {
		t.Errorf("the node counts %d records", counted)
	}
	next := uint64(1)
	for _, ack := range r.acks(g) {
		for _, receipt := range ack.receipts {
			if receipt.Packet != next || receipt.Durable != (wire.Range{From: next, To: next + 1}) {
				t.Fatalf("receipt %d is %+v", next, receipt)
			}
			next++
		}
		if ack.size > transport.MinPacket || next <= records && ack.size <= transport.MinPacket-wire.MaxReceipt {
			t.Errorf("the packet before receipt %d has %d bytes", next, ack.size)
		}
	}
	if next != records+1 {
		t.Errorf("%d receipts came", next-1)
	}
}

// A writer that reopens its log keeps its sessions, and must count only what was stored under its new token.
func TestReceiptsOfTwoTokensShareNoAck(t *testing.T) {
	r := newStoredLog(t).newRig()
	g := r.connect(transport.Writer)
	h := wire.Header{Epoch: 2, LSN: 2, Segment: 2}
	reopened := wire.AppendFragmentHeader((&wire.Append{Token: 2, Packet: 2}).Encode(nil), &h, 0, 0)
	for _, msg := range [][]byte{appendOf(1, "x"), reopened} {
		r.Packet(clientAddr, g.Connect(0).Seal(nil, 0, msg))
	}
	r.Step()
	tokens := map[uint64]uint64{} // by packet
	for _, ack := range r.acks(g) {
		for _, receipt := range ack.receipts {
			tokens[receipt.Packet] = ack.Token
		}
	}
	if tokens[1] != 1 || tokens[2] != 2 {
		t.Errorf("the packets were acknowledged under the tokens %v", tokens)
	}
}
