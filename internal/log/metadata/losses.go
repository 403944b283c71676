package metadata

import (
	"math/bits"
	"slices"

	"github.com/btrlog/pgbtrlog/internal/log/wire"
)

// A committed record lives on the nodes' disks until the archive has it. Five fields of Log follow
// what happens when disks are lost before then. Their aim is that nothing commits above a record
// that may be gone, since what lies above a hole can never be replayed.
//
//	Lost   for each slot, the last record that may have counted on a disk that the slot no longer has
//	Safe   losses do not matter up to here: the archive was found to have those records, or a salvage gave them up
//	Thin   the first record before the last span that is on too few nodes: a write quorum of disks was lost, or
//	       a mere read quorum closed the log. No writer opens the log until the archive has all from there on
//	Voids  where each salvage without a read quorum cut the log short, so that a node that returns drops the rest
//	Holes  the range in which a salvage left records missing, once Archived has moved on past it
//
// A replaced disk enters Lost, and is on probation until Safe or Archived passes its entry. If a write quorum
// is on probation at once, Thin is set. Finding the records in the archive clears Thin and raises Safe.
// If they never come, a salvage does the same, and leaves a hole. The first release drops Holes when it
// rewrites the metadata, which loses no record, but a warning of btrlog status.

func (l *Log) safe() uint64 { return max(l.Safe, l.Archived, l.First-1) }

// noteLosses enters the members that the given disks replace, after a record.
func (l *Log) noteLosses(disks []wire.DiskID, last uint64) {
	lost := make([]uint64, len(l.Disks))
	copy(lost, l.Lost)
	for slot, disk := range l.Disks {
		if disk != 0 && disk != disks[slot] {
			lost[slot] = last
		}
	}
	if !slices.ContainsFunc(lost, func(lsn uint64) bool { return lsn > l.safe() }) {
		lost = nil
	}
	l.Lost = lost
}

// Probation returns a bit for each slot whose earlier disk held records that are not known to be safe.
// The caller may know that the archive reaches further than the metadata says.
func (l *Log) Probation(archived uint64) (slots uint32) {
	for slot, last := range l.Lost {
		if last > max(l.safe(), archived) {
			slots |= 1 << slot
		}
	}
	return slots
}

// Awaited returns the first record from which the archive must be whole, up to the last span,
// to clear Thin and to end every probation; or zero.
func (l *Log) Awaited() uint64 {
	if l.Probation(0) != 0 {
		return l.safe() + 1
	}
	return l.Thin
}

// Endangered returns the first record that may have lost every copy, because a write quorum
// of disks was replaced before it was known to be archived; or zero.
func (l *Log) Endangered(writeQuorum int) uint64 {
	if bits.OnesCount32(l.Probation(0)) < writeQuorum {
		return 0
	}
	return l.safe() + 1
}

// FoundArchived notes that the archive has been found to hold all from a record up to the last span.
// That record must not be after Thin.
func (l *Log) FoundArchived(from uint64) {
	if from != 0 && from <= max(l.Archived+1, l.First) {
		l.Archived = l.Mark().LSN
	}
	if from != 0 && from <= l.safe()+1 {
		l.Safe = l.Mark().LSN
	}
	l.Thin = 0
}

// AcceptHoles moves Archived past what a salvage gave up, where it would otherwise stick, and the spans
// grow for ever. No node may hold a record up to drained that it has yet to archive.
func (l *Log) AcceptHoles(archived, drained uint64) {
	archived = max(archived, l.Archived, l.First-1)
	if archived >= l.Safe || drained < l.Safe {
		return
	}
	if l.Holes.To <= l.First {
		l.Holes.From = archived + 1
	}
	l.Holes.To, l.Archived = l.Safe+1, l.Safe
}

// Clip lowers a position that somebody claims for an epoch to what a salvage left of it.
// A void says that the epochs up to its own end at its LSN, whatever was committed beyond.
func (l *Log) Clip(epoch, lsn uint64) uint64 {
	for _, v := range l.Voids {
		if epoch <= v.Epoch {
			lsn = min(lsn, v.LSN)
		}
	}
	return lsn
}
