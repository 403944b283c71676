package diskwal

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/btrlog/pgbtrlog/internal/log/metadata"
	"github.com/btrlog/pgbtrlog/internal/log/wire"
)

const format = 2

// manifest is stored as a line of JSON and a line with its CRC-32C.
type manifest struct {
	Format   int         `json:"format"`
	Cluster  wire.LogID  `json:"cluster"`
	Slot     int         `json:"slot"`
	Disk     wire.DiskID `json:"disk"`
	Salt     uint64      `json:"salt,string"`
	Geometry Geometry    `json:"geometry"`
	Files    int         `json:"files"`
	Rings    []ringCheck `json:"rings"`

	// Plain gives, for the files that still start with batches of format 1, where their seals begin.
	Plain    map[int]int       `json:"plain,omitempty"`
	Doubted  map[string]uint64 `json:"doubted,omitempty"`  // see WAL.Doubted
	Disowned string            `json:"disowned,omitempty"` // why the ID must not be used again
}

// ringCheck is a batch that a ring has reached, and the gaps that it had when the disk got its ID.
// Exactly those gaps are excused: the node may since have vouched for any batch that was intact.
type ringCheck struct {
	Tail uint64      `json:"tail,omitempty"`
	Gaps [][2]uint64 `json:"gaps,omitempty"` // from the first missing batch up to the next intact one, or the first after the skip
}

func (c *ringCheck) excuses(gap [2]uint64) bool {
	return slices.ContainsFunc(c.Gaps, func(g [2]uint64) bool { return g[0] <= gap[0] && gap[1] <= g[1] })
}

// skipFrom returns the last number of the gap that follows a batch, or else that batch's own.
func (c *ringCheck) skipFrom(seq uint64) uint64 {
	if i := slices.IndexFunc(c.Gaps, func(g [2]uint64) bool { return g[0] == seq+1 }); i >= 0 {
		return c.Gaps[i][1] - 1
	}
	return seq
}

func checksumLine(line []byte) []byte {
	return fmt.Appendf(nil, "crc32c %08x\n", wire.Checksum(0, line))
}

func (m *manifest) encode() []byte {
	line, _ := json.Marshal(m) // it has no field that can fail
	return append(append(line, '\n'), checksumLine(line)...)
}

var errBadManifest = errors.New("its manifest is damaged")

func parseManifest(data []byte) (m manifest, err error) {
	line, sum, _ := bytes.Cut(data, []byte("\n"))
	var head struct{ Format int }
	if !bytes.Equal(sum, checksumLine(line)) || json.Unmarshal(line, &head) != nil {
		return m, errBadManifest
	}
	if head.Format < 1 || head.Format > format {
		return m, metadata.Errorf(metadata.ErrVersion, "the node's directory has format version %d, and this release reads 1 to %d: upgrade btrlog", head.Format, format)
	}
	err = json.Unmarshal(line, &m)
	if g := m.Geometry; err != nil || m.Disk == 0 || m.Salt == 0 || m.Files < 0 || m.Files > maxFiles || len(m.Rings) > wire.MaxWorkers ||
		g.Block < SectorSize || g.Block%SectorSize != 0 || g.MaxBatch < g.Block || g.FileSize < g.MaxBatch || g.FileSize > 1<<30 || g.FileSize%g.Block != 0 || g.MaxBatch%g.Block != 0 {
		return manifest{}, errBadManifest
	}
	for _, end := range m.Plain {
		if end < 0 || end > m.Geometry.FileSize || end%m.Geometry.Block != 0 {
			return manifest{}, errBadManifest
		}
	}
	return m, nil
}
