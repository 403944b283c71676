package node

import (
	"testing"

	"github.com/btrlog/pgbtrlog/internal/log/transport"
	"github.com/btrlog/pgbtrlog/internal/log/wire"
)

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
	for _, p := range r.world.sent {
		size := len(p)
		e, _ := g.Receive(clientAddr, p)
		kind, d := wire.Split(e.Message)
		if kind != wire.TypeAck || !new(wire.Ack).Decode(&d) {
			continue
		}
		for receipt := (wire.Receipt{}); receipt.Decode(&d); next++ {
			if receipt.Packet != next || receipt.Durable != (wire.Range{From: next, To: next + 1}) {
				t.Fatalf("receipt %d is %+v", next, receipt)
			}
		}
		if size > transport.MinPacket || next <= records && size <= transport.MinPacket-wire.MaxReceipt {
			t.Errorf("the packet before receipt %d has %d bytes", next, size)
		}
	}
	if next != records+1 {
		t.Errorf("%d receipts came", next-1)
	}
}
