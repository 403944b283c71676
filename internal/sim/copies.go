package sim

import (
	"slices"

	"github.com/btrlog/pgbtrlog/internal/diskwal"
	"github.com/btrlog/pgbtrlog/internal/wire"
)

// Waiting for the one crash that would expose an early acknowledgement takes many seeds. So the
// simulator notes which disks have ever held each record, and counts them at every commit and decision.

type recordKey struct {
	log      wire.LogID
	lsn      uint64
	checksum uint32
}

// tally is a diskwal.Replayer that collects the records whose ends it sees, and passes all on.
type tally struct {
	next    diskwal.Replayer // may be nil
	records []recordKey
}

func (t *tally) Record(ring int, seq uint64, log wire.LogID, f *wire.Fragment) {
	if int(f.At)+len(f.Data) == int(f.Size) {
		t.records = append(t.records, recordKey{log, f.LSN, f.CRC})
	}
	if t.next != nil {
		t.next.Record(ring, seq, log, f)
	}
}

func (t *tally) State(ring int, seq uint64, s *diskwal.State) {
	if t.next != nil {
		t.next.State(ring, seq, s)
	}
}

func (w *world) noteCopies(disk wire.DiskID, t *tally) {
	for _, key := range t.records {
		if !slices.Contains(w.copies[key], disk) {
			w.copies[key] = append(w.copies[key], disk)
		}
	}
}

// checkCopies requires that enough disks have held a record, of the members if any are given.
func (o *oracle) checkCopies(lsn uint64, members []wire.DiskID, want int) {
	n := 0
	for _, disk := range o.world.copies[recordKey{o.meta.ID, lsn, wire.Checksum(0, o.expected(lsn))}] {
		if members == nil || slices.Contains(members, disk) {
			n++
		}
	}
	if n < want && !o.world.memoryOnly {
		o.world.failf("record %d of log %s counts as committed, with %d durable copies that count and not %d", lsn, o.meta.Name, n, want)
	}
}
