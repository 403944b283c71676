package node

import (
	"slices"

	"github.com/btrlog/pgbtrlog/internal/log/wire"
)

// receipt is an answer that may leave once a WAL batch is durable.
type receipt struct {
	wire.Receipt
	log     *log
	session *session
	token   uint64
	batch   uint64
}

// await queues a receipt behind all that the WAL has been given so far.
func (w *Worker) await(r receipt) {
	r.batch = w.ring.Tail()
	// The receipts for a record's earlier pieces would only wake the writer, so they go with this one.
	for i := len(w.waiting) - 1; i >= 0 && w.waiting[i].batch < r.batch; i-- {
		piece := &w.waiting[i]
		if piece.session != r.session || piece.Durable.From < piece.Durable.To || piece.Full {
			break
		}
		piece.batch = r.batch
	}
	w.waiting = append(w.waiting, r)
	r.session.pending = append(r.session.pending, r.Packet)
}

// listPending answers an Inquiry.
func (w *Worker) listPending(s *session, below uint64) {
	m := &w.pending
	m.Below, m.Packets = below, m.Packets[:0]
	for _, id := range s.pending {
		if id < min(m.Below, wire.MaxLSN) {
			m.Packets.Add(id, id+1)
		}
		if most := w.node.Bounds.ListedRanges; len(m.Packets) > most {
			m.Below, m.Packets = m.Packets[most].From, m.Packets[:most]
		}
	}
	w.msg = m.Encode(w.msg[:0])
	w.reply(s, w.msg)
}

// acknowledge sends the receipts whose batches are durable, in the order of the WAL.
func (w *Worker) acknowledge() {
	durable, done := w.ring.Durable(), 0
	for done < len(w.waiting) && w.waiting[done].batch <= durable {
		first, end := &w.waiting[done], done+1
		for ; end < len(w.waiting); end++ {
			if r := &w.waiting[end]; r.batch > durable || r.session != first.session || r.token != first.token {
				break
			}
		}
		w.sendReceipts(w.waiting[done:end])
		first.session.pending = slices.Delete(first.session.pending, 0, end-done)
		done = end
	}
	if done > 0 {
		left := copy(w.waiting, w.waiting[done:])
		clear(w.waiting[left:])
		w.waiting = w.waiting[:left]
	}
}

// sendReceipts takes receipts of one session and token, and fills each packet with them.
func (w *Worker) sendReceipts(receipts []receipt) {
	l, s := receipts[0].log, receipts[0].session
	ack := wire.Ack{Token: receipts[0].token, Disk: w.node.Disk, Mark: l.auth.mark, Watched: l.clients.subscribers > 0}
	ack.Sealed, ack.Lists = !w.node.Legacy, !w.node.Legacy
	if l.upTo.epoch >= l.auth.mark.Epoch {
		ack.Archived = l.upTo.archived
	}
	for len(receipts) > 0 {
		w.msg = ack.Encode(w.msg[:0])
		for ; len(receipts) > 0 && len(w.msg)+wire.MaxReceipt <= s.Room(); receipts = receipts[1:] {
			w.msg = receipts[0].Encode(w.msg)
		}
		w.reply(s, w.msg)
	}
}
