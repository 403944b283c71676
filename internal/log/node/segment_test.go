package node

import (
	"bytes"
	"testing"

	"github.com/btrlog/pgbtrlog/internal/log/wire"
)

func TestPagesAreNotReusedWhileARecordOrAnUploadNeedsThem(t *testing.T) {
	const size = 100
	fill := func(value byte) *segment {
		s, data := &segment{epoch: 1, start: 1, pageSize: 256}, bytes.Repeat([]byte{value}, size)
		for i := range uint32(100) {
			h := wire.Header{Epoch: 1, LSN: uint64(i + 1), Segment: 1, Offset: i * size, Size: size, CRC: wire.Checksum(0, data)}
			s.write(s.begin(&h), &wire.Fragment{Header: h, Data: data}, 1)
		}
		return s
	}
	check := func(what string, s *snapshot) {
		for lsn := s.base; lsn < s.end(); lsn++ {
			if _, err := s.AppendTo(nil, lsn); err != nil {
				t.Fatalf("%s: %v", what, err)
			}
		}
	}
	trimmed, lent := fill(1), fill(2)
	upload := lent.snapshot()
	lent.lent = true
	trimmed.keepOnly(50, wire.MaxLSN)
	lent.keepOnly(50, wire.MaxLSN)
	lent.keepOnly(0, 0)
	fill(3)
	check("the records that were kept", trimmed.snapshot())
	check("the upload", upload)
}
