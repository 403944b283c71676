package diskwal

import (
	"bytes"
	"maps"
	"testing"

	"github.com/btrlog/pgbtrlog/internal/log/wire"
)

// busyNode has gone round its files, so that they hold stale batches too.
func busyNode(t *testing.T) (n *node, last Write) {
	n = newNode(t)
	for i := range 150 {
		n.append(n.bytes(i * 37 % 3000))
		n.sync()
		n.release(20)
	}
	n.sync()
	n.append(n.bytes(1500))
	writes := n.sync()
	return n, writes[len(writes)-1]
}

func TestAnyFlippedBitOfTheLastBatchCostsTheID(t *testing.T) {
	n, last := busyNode(t)
	id, sound := n.wal.Disk, n.disk.clone()
	for at := 0; at < len(last.Data); at += 17 {
		n.disk = sound.clone()
		n.disk.files[last.File][int(last.Offset)+at] ^= 1 << (at % 8)
		if n.restart(); n.wal.Disk == id {
			t.Fatalf("the disk keeps its ID with byte %d of its last batch flipped", at)
		}
	}
}

func TestRollbackIsNoticedOnceTheManifestHasSeenLater(t *testing.T) {
	for name, witness := range map[string]func(*node){
		"while running": func(n *node) { _ = n.wal.Pool.Witness() },
		"at a start":    (*node).restart,
		"after the file system was full": func(n *node) {
			n.disk.full = true
			_ = n.wal.Pool.Witness()
			n.disk.full = false
			_ = n.wal.Pool.Witness()
		},
	} {
		n, _ := busyNode(t)
		id, old := n.wal.Disk, n.disk.clone()
		n.append([]byte("later"))
		n.sync()
		witness(n)
		n.disk.files = old.files
		if n.restart(); n.wal.Disk == id {
			t.Errorf("%s: the disk keeps its ID", name)
		}
	}
}

func TestManifestOlderThanItsFilesCostsTheIDAndNoRecord(t *testing.T) {
	n, _ := busyNode(t)
	id, m := n.wal.Disk, n.wal.Pool.manifest
	m.Files = 2
	n.disk.manifest = m.encode()
	if n.restart(); n.wal.Disk == id || len(n.lost()) > 0 {
		t.Errorf("new ID %t, lost %v", n.wal.Disk != id, n.lost())
	}
}

func TestFileThatACrashLeftUncountedCostsNothing(t *testing.T) {
	n, _ := busyNode(t)
	id := n.wal.Disk
	n.disk.files[len(n.disk.files)] = make([]byte, 100)
	if n.restart(); n.wal.Disk != id {
		t.Error(n.wal.Loss)
	}
}

func TestFullFileSystemDoesNotPreventARestart(t *testing.T) {
	n, _ := busyNode(t)
	id := n.wal.Disk
	n.disk.full = true
	if n.restart(); n.wal.Disk != id || len(n.lost()) > 0 {
		t.Errorf("lost %v; %q", n.lost(), n.wal.Loss)
	}
}

// format1Node has a disk as the first release wrote it, with batches that fill their blocks to the last byte.
func format1Node(t *testing.T) *node {
	n := newNode(t)
	m := manifest{Format: 1, Disk: 77, Salt: 99, Geometry: small, Files: 12, Rings: []ringCheck{{}}}
	n.disk = memoryDisk{manifest: m.encode(), files: map[int][]byte{}}
	for file := range m.Files {
		n.disk.files[file] = make([]byte, small.FileSize)
	}
	const keep, blocks = 5, 2
	for seq := uint64(1); seq <= 20; seq++ {
		h := &wire.Header{Epoch: 1, LSN: seq, Segment: 1, Size: 2000}
		start := func() []byte {
			return wire.AppendFragmentHeader(append(append(make([]byte, headerSize), kindRecord), make([]byte, 16)...), h, 0, int(h.Size))
		}
		h.Size = uint32(blocks*small.Block - len(start()))
		data := n.bytes(int(h.Size))
		batch := append(start(), data...)
		header{salt: m.Salt, seq: seq, keep: min(seq, keep)}.seal(batch)
		at := int(seq-1) * len(batch)
		copy(n.disk.files[at/small.FileSize][at%small.FileSize:], batch)
		n.next = seq
		if seq >= keep {
			n.needed = append(n.needed, written{seq, seq, seq, data})
		}
	}
	return n
}

func TestUpgradeKeepsEveryRecordAndTheIDWhereverItCrashes(t *testing.T) {
	n := format1Node(t)
	var crashes []memoryDisk
	n.disk.onChange = func() { crashes = append(crashes, n.disk.clone()) }
	n.restart()
	for i, disk := range crashes {
		n.disk = disk
		if n.restart(); n.wal.Disk != 77 || len(n.lost()) > 0 || !maps.Equal(n.wal.Doubted, map[string]uint64{"open": 7}) {
			t.Fatalf("a crash after change %d of %d: lost %v, doubted %v; %q", i+1, len(crashes), n.lost(), n.wal.Doubted, n.wal.Loss)
		}
	}
}

func TestUpgradeKeepsTheIDHoweverMuchTheDiskHasWritten(t *testing.T) {
	n := format1Node(t)
	const seq = 2 * unwitnessed
	header{salt: 99, seq: seq, keep: seq}.seal(n.disk.files[11][:headerSize])
	for range 2 {
		if n.restart(); n.wal.Disk != 77 || n.ring().Tail() != seq {
			t.Fatalf("the ring is at batch %d; %q", n.ring().Tail(), n.wal.Loss)
		}
	}
}

func TestUpgradedDiskNoticesDamageToItsLastOldAndFirstNewBatch(t *testing.T) {
	for _, appendFirst := range []bool{false, true} {
		n := format1Node(t)
		n.restart()
		file, at := n.ring().used[len(n.ring().used)-1].n, n.ring().offset-1
		if appendFirst {
			n.append([]byte("new"))
			at = int(n.sync()[0].Offset)
		}
		n.disk.files[file][at] ^= 1
		if n.restart(); n.wal.Disk == 77 || len(n.lost()) != 1 || n.wal.Doubted != nil {
			t.Errorf("new batch %t: lost %v; %q", appendFirst, n.lost(), n.wal.Loss)
		}
	}
}

func TestFilesOfFormat1AreSealedBeforeTheyAreReused(t *testing.T) {
	n := format1Node(t)
	n.restart()
	for range 200 {
		if !n.append(n.bytes(2000)) {
			t.Fatal("the WAL is full")
		}
		n.sync()
		n.release(3)
		for n.sync(); n.wal.Pool.Short(); {
			if err := n.wal.Pool.Grow(); err != nil {
				t.Fatal(err)
			}
		}
	}
	if bytes.Contains(n.disk.manifest, []byte("plain")) {
		t.Errorf("the manifest still names old files: %s", n.disk.manifest)
	}
	if n.restart(); n.wal.Disk != 77 || len(n.lost()) > 0 {
		t.Errorf("lost %v; %q", n.lost(), n.wal.Loss)
	}
}

func TestFilesBeyondALostOneAreFoundWithoutTheManifest(t *testing.T) {
	n, _ := busyNode(t)
	n.disk.manifest = nil
	delete(n.disk.files, 1)
	n.restart()
	kept := len(n.replayed)
	if id := n.wal.Disk; kept < 10 {
		t.Errorf("only %d records are left", kept)
	} else if n.restart(); n.wal.Disk != id {
		t.Errorf("the same damage costs a second ID: %s", n.wal.Loss)
	}
}
