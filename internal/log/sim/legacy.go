package sim

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"fmt"

	"github.com/btrlog/pgbtrlog/internal/log/diskwal"
	"github.com/btrlog/pgbtrlog/internal/log/wire"
)

// A legacy server stands for a node of the first release, in a cluster that is being upgraded. It answers
// as that release did, and whenever it stops, its disk is put back into format 1. So each of its starts
// runs the upgrade, and damage to its last batches goes unnoticed.

// downgrade rewrites a stopped disk in format 1: no seals within batches, and no record of how far the rings reached.
func (d *disk) downgrade() {
	line, _, _ := bytes.Cut(d.manifest, []byte("\n"))
	var m map[string]json.RawMessage
	var rings []map[string]json.RawMessage
	if json.Unmarshal(line, &m) != nil || json.Unmarshal(m["rings"], &rings) != nil || string(m["format"]) == "1" {
		return
	}
	for _, ring := range rings {
		delete(ring, "tail")
		// The first release never skipped batch numbers, so a ring that has must not fall back among them.
		if gaps := [][2]uint64{}; json.Unmarshal(ring["gaps"], &gaps) == nil && len(gaps) > 0 {
			ring["tail"] = fmt.Append(nil, gaps[len(gaps)-1][1]-1)
		}
	}
	delete(m, "plain")
	delete(m, "doubted")
	m["format"] = json.RawMessage("1")
	m["rings"], _ = json.Marshal(rings) // it was JSON a moment ago
	line, _ = json.Marshal(m)
	d.manifest = fmt.Appendf(nil, "%s\ncrc32c %08x\n", line, wire.Checksum(0, line))

	for _, file := range d.files {
		for at := 0; at < len(file); at += geometry.Block {
			if p := file[at:]; (diskwal.Write{Data: p}).Replay(new(tally)) {
				size := int(binary.LittleEndian.Uint32(p[36:]))
				for n := 1; n*diskwal.SectorPayload < size; n++ {
					copy(p[n*diskwal.SectorPayload:], p[n*diskwal.SectorSize:][:diskwal.SectorPayload])
				}
			}
		}
	}
}
