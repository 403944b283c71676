package client

import (
	"context"
	"testing"

	"github.com/btrlog/pgbtrlog/internal/log/archive"
	"github.com/btrlog/pgbtrlog/internal/log/bounds"
	"github.com/btrlog/pgbtrlog/internal/log/metadata"
	"github.com/btrlog/pgbtrlog/internal/log/transport"
	"github.com/btrlog/pgbtrlog/internal/sys/store"
)

// stuckJobs counts jobs, and runs none.
type stuckJobs struct {
	clockOnly
	started int
}

func (e *stuckJobs) Go(func(context.Context, store.Store), func()) { e.started++ }

func TestReaderFetchesAndUnpacksOnlySoFarAhead(t *testing.T) {
	env, limit := &stuckJobs{clockOnly: clockOnly{now: 1}}, bounds.Default
	const objects, blocks = 20, 16
	r := NewReader(&transport.Group{Env: env}, &metadata.Log{First: 1}, 1, objects*blocks, 0)
	for first := uint64(1); first <= objects*blocks; first += blocks {
		r.cold.objects = append(r.cold.objects, archive.Object{First: first, Through: first + blocks - 1})
	}
	if r.Step(); env.started != limit.ReadAhead {
		t.Fatalf("it fetches %d objects at once", env.started)
	}
	for _, read := range r.cold.reads {
		read.done, read.blocks = true, make([]archive.Packed, blocks)
	}
	if r.Step(); env.started != limit.ReadAhead+limit.UnpackAhead {
		t.Errorf("it starts %d more jobs once they are there", env.started-limit.ReadAhead)
	}
}
