package btrlog_test

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/btrlog/pgbtrlog/btrlog"
	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
	"github.com/btrlog/pgbtrlog/lognode"
)

func from(lsn btrlog.LSN) func([]byte) bool {
	return func(head []byte) bool { return btrlog.LSN(binary.BigEndian.Uint64(head)) >= lsn }
}

func TestScanAndSearchCrossArchiveAndNodes(t *testing.T) {
	t.Parallel()
	ctx, cluster, log := start(t, func(c *lognode.Config) { c.Preallocate = 64 << 20 })
	w := openWriter(ctx, t, log, &btrlog.WriterOptions{SegmentSize: 3 << 20, Window: 64})
	const records, size, perSegment = 1000, 16 << 10, 192
	write(ctx, t, w, records, size)
	awaitArchived(ctx, t, log, 5*perSegment)
	testbed.Eventually(t, "the nodes evict", func() bool { return cluster.Nodes[0].Stats().MemoryUsed < 4<<20 })

	log = ok(cluster.Client(nil).Open(ctx, "log")).in(t)
	expect(ctx, t, log, 1, records, size)
	expect(ctx, t, log, 100, 101, size)
	for _, want := range []btrlog.LSN{1, 2, 64, 65, 192, 193, 500, 960, 961, 999, 1000, 1001} {
		if got := ok(log.Search(ctx, 1, records, from(want))).in(t); got != want {
			t.Errorf("searched for %d and found %d", want, got)
		}
	}
	testbed.Eventually(t, "the archive to end with its last object", func() bool {
		all := objects(ctx, t, log)
		return ok(log.ArchiveOnly().End(ctx)).in(t) == all[len(all)-1].Last
	})
}

// A node that stalls looks dead to its peers, which rightly flush early. So one undisturbed log is enough.
func TestEachSegmentIsUploadedOnce(t *testing.T) {
	t.Parallel()
	ctx, cluster, _ := start(t)
	uploads := func() (sum uint64) {
		for _, n := range cluster.Nodes {
			sum += n.Stats().Uploads
		}
		return sum
	}
	for try := range 4 {
		log, before := cluster.CreateLog(fmt.Sprint("log", try)), uploads()
		write(ctx, t, openWriter(ctx, t, log, &btrlog.WriterOptions{SegmentSize: 1000}), 50, 100)
		testbed.Eventually(t, "every node knows", func() bool {
			nodes := ok(log.Status(ctx)).in(t).Nodes
			return nodes[0].Archived == 50 && nodes[1].Archived == 50 && nodes[2].Archived == 50
		})
		made, stored := uploads()-before, len(objects(ctx, t, log))
		if made == 5 && stored == 5 {
			return
		}
		t.Logf("five segments took %d uploads and made %d objects", made, stored)
	}
	t.Fatal("no log was uploaded just once")
}

func TestTailOutlivesTheNodeThatFeedsIt(t *testing.T) {
	t.Parallel()
	ctx, cluster, log := start(t)
	w := openWriter(ctx, t, log, nil)
	tail := log.Tail(1)
	defer func() { check(t, tail.Close()) }()
	for lsn := btrlog.LSN(1); lsn <= 4; lsn++ {
		write(ctx, t, w, 1, 10)
		if r := ok(tail.Next(ctx)).in(t); r.LSN != lsn {
			t.Fatalf("the tail gave record %d, want %d", r.LSN, lsn)
		}
		if lsn < 4 {
			cluster.Stop(int(lsn - 1))
		}
		if lsn > 1 {
			cluster.Start(int(lsn - 2))
		}
	}
	_, err := tail.Next(briefly(t))
	wantErr(t, err, btrlog.ErrUnavailable)
}

func TestDamageIsNamedAndSteppedAround(t *testing.T) {
	t.Parallel()
	ctx, cluster, log := start(t, quickFlush)
	w := openWriter(ctx, t, log, &btrlog.WriterOptions{SegmentSize: 1000})
	write(ctx, t, w, 100, 100)
	check(t, w.Close(ctx))
	awaitArchived(ctx, t, log, 100)
	testbed.Eventually(t, "the nodes evict", func() bool {
		return cluster.Nodes[0].Stats().MemoryUsed+cluster.Nodes[1].Stats().MemoryUsed+cluster.Nodes[2].Stats().MemoryUsed == 0
	})
	for _, o := range objects(ctx, t, log) {
		switch path := pathOf(cluster, o.Key); {
		case o.First > 40 && o.Last <= 60:
			check(t, os.Remove(path))
		case o.First > 80 && o.Last <= 90:
			data := ok(os.ReadFile(path)).in(t)
			data[len(data)-9] ^= 1
			check(t, os.WriteFile(path, data, 0o600))
		}
	}
	for _, view := range []*btrlog.Log{log, log.ArchiveOnly()} {
		s := view.Scan(35, 100)
		var err error
		for err == nil {
			_, err = s.Next(ctx)
		}
		check(t, s.Close())
		var hole *btrlog.RangeError
		if !errors.As(err, &hole) || !errors.Is(err, btrlog.ErrDamaged) || hole.First != 41 || hole.Last != 60 {
			t.Fatalf("got %v, want the hole from 41 to 60", err)
		}
		_, err = view.Read(ctx, 85)
		if wantErr(t, err, btrlog.ErrDamaged); !strings.Contains(err.Error(), "archive object") {
			t.Fatalf("the error %q does not name the object", err)
		}
		for _, want := range []btrlog.LSN{3, 40, 62, 80, 95} {
			if got := ok(view.Search(ctx, 1, 100, from(want))).in(t); got != want {
				t.Errorf("searched for %d and found %d", want, got)
			}
		}
		_, err = view.Search(ctx, 1, 100, from(50))
		wantErr(t, err, btrlog.ErrDamaged)
	}
}

func TestScanGivesTheBlocksBeforeADamagedOne(t *testing.T) {
	t.Parallel()
	ctx, cluster, log := start(t, func(c *lognode.Config) { c.Preallocate = 64 << 20 })
	const size, perBlock, perSegment = 16 << 10, 64, 7 * 64
	w := openWriter(ctx, t, log, &btrlog.WriterOptions{SegmentSize: perSegment * size})
	write(ctx, t, w, 2*perSegment, size)
	awaitArchived(ctx, t, log, 2*perSegment)
	var damaged btrlog.LSN // the first record of the damaged block
	for _, o := range objects(ctx, t, log) {
		if o.Last == perSegment { // a node that was late may have cut the segment in two
			data := ok(os.ReadFile(pathOf(cluster, o.Key))).in(t)
			data[len(data)-9] ^= 1
			check(t, os.WriteFile(pathOf(cluster, o.Key), data, 0o600))
			damaged = max(damaged, o.Last-(o.Last-o.First)%perBlock)
		}
	}
	s := log.ArchiveOnly().Scan(1, 2*perSegment)
	defer func() { check(t, s.Close()) }()
	for lsn := btrlog.LSN(1); lsn < damaged; lsn++ {
		if r := ok(s.Next(ctx)).in(t); r.LSN != lsn {
			t.Fatalf("the scan gave record %d, want %d", r.LSN, lsn)
		}
	}
	_, err := s.Next(ctx)
	if hole, _ := errors.AsType[*btrlog.RangeError](err); hole == nil || hole.First != damaged || hole.Last != perSegment {
		t.Fatalf("got %v, want the hole from %d to %d", err, damaged, perSegment)
	}
}

func TestTrimExpiresRecordsAndKeepsNotes(t *testing.T) {
	t.Parallel()
	ctx, _, log := start(t)
	w := openWriter(ctx, t, log, &btrlog.WriterOptions{SegmentSize: 1000})
	write(ctx, t, w, 55, 100)
	awaitArchived(ctx, t, log, 50)
	check(t, log.UpdateNote(ctx, "kept", func([]byte) ([]byte, error) { return []byte("value"), nil }))

	wantErr(t, log.Trim(ctx, 57), btrlog.ErrNotFound)
	testbed.Retry(t, "a trim that no late upload follows", func() error {
		check(t, log.Trim(ctx, 25))
		if left := objects(ctx, t, log); left[0].First < 21 || left[0].First > 25 || left[0].Last < 25 {
			return fmt.Errorf("the archive holds %v, and should start with the object of record 25", left)
		}
		return nil
	})
	_, err := log.Read(ctx, 24)
	wantErr(t, err, btrlog.ErrTrimmed)
	expect(ctx, t, log, 25, 55, 100)
	write(ctx, t, w, 1, 100)
	if note := ok(log.Note(ctx, "kept")).in(t); string(note) != "value" {
		t.Fatalf("the note is %q", note)
	}
	check(t, log.UpdateNote(ctx, "kept", func([]byte) ([]byte, error) { return nil, nil }))
	if note := ok(log.Note(ctx, "kept")).in(t); note != nil {
		t.Fatalf("a removed note is %q", note)
	}
}

func TestDeletedLogSharesNothingWithItsNamesake(t *testing.T) {
	t.Parallel()
	ctx, cluster, log := start(t, quickFlush)
	w := openWriter(ctx, t, log, nil)
	write(ctx, t, w, 5, 10)
	awaitArchived(ctx, t, log, 5)
	object := pathOf(cluster, objects(ctx, t, log)[0].Key)
	check(t, log.Delete(ctx))
	_, err := os.Stat(object)
	wantErr(t, err, os.ErrNotExist)
	if names := ok(cluster.Client(nil).List(ctx)).in(t); len(names) != 0 {
		t.Fatalf("the logs are %q", names)
	}

	again := cluster.CreateLog("log")
	write(ctx, t, openWriter(ctx, t, again, nil), 2, 20)
	lsn, err := w.Append(ctx, nil)
	if err == nil {
		err = w.Sync(ctx, lsn)
	}
	wantErr(t, err, btrlog.ErrNotFound)
	_, err = log.End(ctx)
	wantErr(t, err, btrlog.ErrNotFound)
	expect(ctx, t, again, 1, 2, 20)

	wantErr(t, log.UpdateNote(ctx, "late", func([]byte) ([]byte, error) { return []byte("x"), nil }), btrlog.ErrNotFound)
	_, err = os.Stat(pathOf(cluster, "logs/log/notes/"+log.ID()+"/late"))
	wantErr(t, err, os.ErrNotExist)
}

func TestSalvageGivesUpWhatOnlyLostNodesHad(t *testing.T) {
	t.Parallel()
	ctx, cluster, log := start(t, func(c *lognode.Config) { c.Workers = 1 })
	// A file in the archive's place, or the nodes that miss a peer would save the records in time.
	archive := pathOf(cluster, "logs/log/archive")
	check(t, os.WriteFile(archive, nil, 0o600))
	w := openWriter(ctx, t, log, nil)
	testbed.Eventually(t, "every node is a member", func() bool {
		return !slices.ContainsFunc(ok(log.Status(ctx)).in(t).Nodes, func(n btrlog.NodeStatus) bool { return !n.Member })
	})
	cluster.Stop(1) // only an acknowledgement shows that the first node has a record on its disk
	write(ctx, t, w, 3, 10)
	cluster.Start(1)
	cluster.Stop(0)
	write(ctx, t, w, 2, 99)
	abandon(w)
	cluster.Stop(1)
	cluster.Wipe(2)
	check(t, os.Remove(archive))
	cluster.Start(0)
	cluster.Start(2)
	_, err := log.OpenWriter(briefly(t), nil)
	wantErr(t, err, btrlog.ErrUnavailable)

	for _, apply := range []bool{false, true} {
		s := ok(log.Salvage(ctx, apply)).in(t)
		if s.End != 3 || s.Members != 1 || s.Needed != 2 || len(s.Silent) != 1 || len(s.Replaced) != 1 || ok(log.Info(ctx)).in(t).Closed != apply {
			t.Fatalf("salvage (apply %v) reports %+v", apply, s)
		}
	}
	// The node that was given up on returns, with records 4 and 5 that it believes committed.
	cluster.Start(1)
	w = openWriter(ctx, t, log, nil)
	write(ctx, t, w, 4, 10)
	expect(ctx, t, log, 1, 7, 10)
	check(t, w.Close(ctx))
	awaitArchived(ctx, t, log, 7)
	expect(ctx, t, log.ArchiveOnly(), 1, 7, 10)
}

func TestStoreThatHangsUpIsNotTheEndOfAScan(t *testing.T) {
	t.Parallel()
	s3 := testbed.StartS3(t)
	var hangUp atomic.Bool
	url := s3.Proxy(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if hangUp.Load() {
			panic(http.ErrAbortHandler)
		}
		next.ServeHTTP(w, r)
	})
	ctx := testbed.Context(t)
	check(t, btrlog.Init(ctx, url, btrlog.Cluster{Nodes: []btrlog.Node{{Addr: testbed.Addr(t)}}}))
	log := ok(ok(btrlog.Connect(ctx, url, nil)).in(t).Create(ctx, "log")).in(t)
	hangUp.Store(true)
	_, err := log.Info(ctx)
	if wantErr(t, err, btrlog.ErrUnavailable); errors.Is(err, io.EOF) {
		t.Fatalf("%q matches io.EOF", err)
	}
}

func TestSalvageNamesAHoleBelowTheEndAndLetsWritersGoOn(t *testing.T) {
	t.Parallel()
	ctx, cluster, log := start(t, func(c *lognode.Config) { c.FlushAge = time.Hour })
	w := openWriter(ctx, t, log, nil)
	write(ctx, t, w, 3, 10)
	if s := ok(log.Salvage(ctx, false)).in(t); s.Doubtful != 0 && s.Members >= s.Needed {
		t.Fatalf("a healthy log: %+v", s)
	}
	for i := range cluster.Nodes {
		cluster.Wipe(i)
	}
	for _, o := range objects(ctx, t, log) { // the last node to go may have been quick enough
		check(t, os.Remove(pathOf(cluster, o.Key)))
	}
	for i := range cluster.Nodes {
		cluster.Start(i)
	}
	testbed.Eventually(t, "the writer admits the new disks", func() bool {
		s := ok(log.Salvage(ctx, false)).in(t)
		return s.Members == 3 && s.End == 3 && s.Doubtful == 1
	})
	wantErr(t, w.Sync(briefly(t), ok(w.Append(ctx, record(4, 10))).in(t)), btrlog.ErrUnavailable)
	abandon(w)
	_, err := log.OpenWriter(briefly(t), nil)
	wantErr(t, err, btrlog.ErrUnavailable)

	if s := ok(log.Salvage(ctx, true)).in(t); s.Doubtful != 1 {
		t.Fatalf("salvage reports %+v", s)
	}
	write(ctx, t, openWriter(ctx, t, log, nil), 1, 10)
	_, err = log.Read(ctx, 1)
	wantErr(t, err, btrlog.ErrDamaged)
}

func TestSalvageNamesAHoleInAClosedLog(t *testing.T) {
	t.Parallel()
	ctx, cluster, log := start(t)
	w := openWriter(ctx, t, log, nil)
	write(ctx, t, w, 3, 10)
	check(t, w.Close(ctx))
	for i := range cluster.Nodes {
		cluster.Wipe(i)
	}
	for _, o := range objects(ctx, t, log) {
		check(t, os.Remove(pathOf(cluster, o.Key)))
	}
	for i := range cluster.Nodes {
		cluster.Start(i)
	}
	if s := ok(log.Salvage(ctx, false)).in(t); s.End != 3 || s.Doubtful != 1 {
		t.Fatalf("salvage reports %+v", s)
	}
}
