package btrlog_test

import (
	"bytes"
	"context"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/btrlog/pgbtrlog/btrlog"
	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
	"github.com/btrlog/pgbtrlog/lognode"
)

func TestRecordsOfEverySizeComeBackOnEveryPath(t *testing.T) {
	t.Parallel()
	for name, path := range map[string]struct {
		driver  string
		options btrlog.Options
	}{
		"io_uring": {driver: "io_uring"},
		"portable": {driver: "portable"},
		"ethernet": {options: btrlog.Options{MTU: 1500}},
		"tcp":      {options: btrlog.Options{TCP: true}},
	} {
		t.Run(name, func(t *testing.T) {
			ctx, cluster, _ := start(t, func(c *lognode.Config) { c.Driver = path.driver })
			log := ok(cluster.Client(&path.options).Open(ctx, "log")).in(t)
			w := openWriter(ctx, t, log, nil)
			sizes := []int{0, 1, 0, 1400, 70000, btrlog.MaxRecordSize, 128}
			for _, size := range sizes {
				write(ctx, t, w, 1, size)
			}
			_, err := w.Append(ctx, make([]byte, btrlog.MaxRecordSize+1))
			wantErr(t, err, btrlog.ErrTooLarge)
			readAll := func(log *btrlog.Log) {
				for i, size := range sizes {
					expect(ctx, t, log, btrlog.LSN(i+1), btrlog.LSN(i+1), size)
				}
				_, err = log.Read(ctx, btrlog.LSN(len(sizes)+1))
				wantErr(t, err, btrlog.ErrNotFound)
			}
			readAll(log)
			check(t, w.Close(ctx))
			awaitArchived(ctx, t, log, btrlog.LSN(len(sizes)))
			readAll(log.ArchiveOnly())
		})
	}
}

func TestConcurrentAppendersEachGetTheirOwnRecord(t *testing.T) {
	t.Parallel()
	ctx, _, log := start(t)
	w := openWriter(ctx, t, log, &btrlog.WriterOptions{Window: 8})
	var appenders sync.WaitGroup
	for i := range 32 {
		appenders.Go(func() {
			for j := range 20 {
				data := []byte{byte(i), byte(j)}
				lsn, err := w.Append(ctx, data)
				if err != nil {
					t.Error(err)
					return
				}
				if got, err := w.Read(ctx, lsn); err != nil || !bytes.Equal(got, data) {
					t.Errorf("record %d is %v (%v), want %v", lsn, got, err, data)
				}
			}
		})
	}
	appenders.Wait()
	if end := ok(log.End(ctx)).in(t); end != 640 {
		t.Fatalf("the log ends at %d, want 640", end)
	}
}

func TestWriterReadsRecentRecordsWithoutNodesOrArchive(t *testing.T) {
	t.Parallel()
	ctx, cluster, log := start(t)
	w := openWriter(ctx, t, log, nil)
	write(ctx, t, w, 3, 10)
	for i := range cluster.Nodes {
		cluster.Stop(i)
	}
	check(t, os.RemoveAll(pathOf(cluster, "logs/log/archive")))
	for lsn := btrlog.LSN(3); lsn > 0; lsn-- {
		if got := ok(w.Read(ctx, lsn)).in(t); !bytes.Equal(got, record(lsn, 10)) {
			t.Fatalf("record %d is %v", lsn, got)
		}
	}
}

func TestAppendCommitsWithNobodyWaiting(t *testing.T) {
	t.Parallel()
	ctx, _, log := start(t)
	w := openWriter(ctx, t, log, nil)
	tail := log.Tail(1)
	defer func() { check(t, tail.Close()) }()
	for lsn := btrlog.LSN(1); lsn <= 3; lsn++ {
		ok(w.Append(ctx, record(lsn, 10))).in(t)
		if r := ok(tail.Next(ctx)).in(t); r.LSN != lsn {
			t.Fatalf("the tail gave record %d, want %d", r.LSN, lsn)
		}
	}
}

func TestCallsThatNeverWaitDoNotHoldBackACommit(t *testing.T) {
	t.Parallel()
	ctx, _, log := start(t)
	w := openWriter(ctx, t, log, nil)
	ended, cancel := context.WithCancel(ctx)
	cancel()
	for lsn := ok(w.Append(ctx, []byte("x"))).in(t); w.Sync(ended, lsn) != nil; {
		check(t, ctx.Err())
	}
}

func TestCommitsWaitForAQuorumAndResume(t *testing.T) {
	t.Parallel()
	ctx, cluster, log := start(t)
	w := openWriter(ctx, t, log, &btrlog.WriterOptions{Window: 2})
	write(ctx, t, w, 1, 10)
	cluster.Stop(0)
	write(ctx, t, w, 1, 10)
	cluster.Stop(1)
	ok(w.Append(ctx, record(3, 10))).in(t)
	ok(w.Append(ctx, record(4, 10))).in(t)
	_, err := w.Append(briefly(t), record(5, 10))
	wantErr(t, err, btrlog.ErrUnavailable)
	err = w.Sync(briefly(t), 3)
	wantErr(t, err, btrlog.ErrUnavailable)
	wantErr(t, err, context.DeadlineExceeded)
	_, err = log.End(briefly(t))
	wantErr(t, err, btrlog.ErrUnavailable)
	if addr := cluster.Configs[1].Listen; !strings.Contains(err.Error(), addr) {
		t.Fatalf("the error %q does not name the silent node %s", err, addr)
	}
	cluster.Start(0)
	check(t, w.Sync(ctx, 4))
	expect(ctx, t, log, 1, 4, 10)
}

func TestSecondWriterFencesTheFirst(t *testing.T) {
	t.Parallel()
	ctx, _, log := start(t)
	first := openWriter(ctx, t, log, nil)
	write(ctx, t, first, 5, 10)

	stale := first.Token() - 1
	_, err := log.OpenWriter(ctx, &btrlog.WriterOptions{IfWriterToken: &stale})
	wantErr(t, err, btrlog.ErrFenced)
	write(ctx, t, first, 1, 10)

	second := openWriter(ctx, t, log, &btrlog.WriterOptions{Label: "second"})
	if second.Committed() != 6 {
		t.Fatalf("the second writer starts after %d, want 6", second.Committed())
	}
	lsn, err := first.Append(ctx, []byte("too late"))
	if err == nil {
		err = first.Sync(ctx, lsn)
	}
	if wantErr(t, err, btrlog.ErrFenced); !strings.Contains(err.Error(), "second") {
		t.Fatalf("the error %q does not name the new writer", err)
	}
	write(ctx, t, second, 1, 10)
	expect(ctx, t, log, 1, 7, 10)

	if end := ok(log.Fence(ctx, nil)).in(t); end != 7 {
		t.Fatalf("fenced at %d, want 7", end)
	}
	for err = nil; err == nil && ctx.Err() == nil; {
		_, _, err = second.Poll(7, -1, time.Second)
	}
	wantErr(t, err, btrlog.ErrFenced)
}

func TestPollServesADescriptorAndCommits(t *testing.T) {
	t.Parallel()
	ctx, _, log := start(t)
	w := openWriter(ctx, t, log, nil)
	in, out, err := os.Pipe()
	check(t, err)
	defer func() { check(t, in.Close()); check(t, out.Close()) }()
	fd := int(in.Fd())

	lsn := ok(w.Queue([]byte("he"), []byte("ad"))).in(t)
	if committed, readable, err := w.Poll(0, fd, time.Minute); committed != lsn || readable || err != nil {
		t.Fatalf("Poll = %d, %v, %v; want the commit of %d", committed, readable, err, lsn)
	}
	go w.Wake()
	if _, readable, err := w.Poll(lsn, fd, time.Hour); readable || err != nil {
		t.Fatalf("a woken Poll = %v, %v", readable, err)
	}
	ok(out.WriteString("x")).in(t)
	if _, readable, err := w.Poll(lsn, fd, time.Hour); !readable || err != nil {
		t.Fatalf("Poll of a readable descriptor = %v, %v", readable, err)
	}
	if got := ok(log.Read(ctx, lsn)).in(t); string(got) != "head" {
		t.Fatalf("the record is %q", got)
	}
}

func TestWriterReopensALogThatTheNodesClosed(t *testing.T) {
	t.Parallel()
	ctx, cluster, log := start(t, func(c *lognode.Config) { c.IdleAfter = time.Millisecond })
	w := openWriter(ctx, t, log, nil)
	write(ctx, t, w, 3, 10)
	thaw := btrlog.Freeze(w)
	testbed.Eventually(t, "the nodes close the log", func() bool { return ok(log.Info(ctx)).in(t).Closed })
	testbed.Eventually(t, "the nodes forget the log", func() bool {
		return cluster.Nodes[0].Stats().Logs+cluster.Nodes[1].Stats().Logs+cluster.Nodes[2].Stats().Logs == 0
	})
	thaw()
	write(ctx, t, w, 3, 10)
	expect(ctx, t, log, 1, 6, 10)
	if info := ok(log.Info(ctx)).in(t); info.WriterToken != w.Token() {
		t.Fatalf("the writer token is %d, and the writer's %d", info.WriterToken, w.Token())
	}
}

func TestBadOptionsAreRefused(t *testing.T) {
	t.Parallel()
	ctx, cluster, log := start(t)
	_, err := log.OpenWriter(ctx, &btrlog.WriterOptions{SegmentSize: 1 << 30})
	wantErr(t, err, btrlog.ErrConfig)
	_, err = btrlog.Connect(ctx, cluster.Store, &btrlog.Options{MTU: 500})
	wantErr(t, err, btrlog.ErrConfig)
	client := cluster.Client(nil)
	for _, name := range []string{"", "..", "a/b", "ü", strings.Repeat("x", 64)} {
		_, err = client.Create(ctx, name)
		wantErr(t, err, btrlog.ErrConfig)
	}
	_, err = client.Create(ctx, "log")
	wantErr(t, err, btrlog.ErrExists)
	_, err = client.Open(ctx, "other")
	wantErr(t, err, btrlog.ErrNotFound)

	same := client.Cluster()
	check(t, btrlog.Init(ctx, cluster.Store, same))
	wantErr(t, btrlog.Init(ctx, cluster.Store, btrlog.Cluster{Nodes: same.Nodes[:2]}), btrlog.ErrExists)
	for _, quorum := range []int{-1, 1, 4} {
		wantErr(t, btrlog.Init(ctx, testbed.FileStore(t), btrlog.Cluster{Nodes: same.Nodes, WriteQuorum: quorum}), btrlog.ErrConfig)
	}
}

func TestSecondCloseLeavesTheFirstToFinish(t *testing.T) {
	t.Parallel()
	ctx, cluster, log := start(t)
	w := openWriter(ctx, t, log, nil)
	write(ctx, t, w, 1, 10)
	cluster.Stop(0)
	cluster.Stop(1)
	ok(w.Append(ctx, record(2, 10))).in(t)
	results := make(chan error, 2)
	for range 2 {
		go func() { results <- w.Close(ctx) }()
	}
	wantErr(t, <-results, btrlog.ErrClosed)
	cluster.Start(0)
	check(t, <-results)
	expect(ctx, t, log, 1, 2, 10)
}
