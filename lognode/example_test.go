package lognode_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/btrlog/pgbtrlog/btrlog"
	"github.com/btrlog/pgbtrlog/lognode"
)

// A cluster of one node, inside the program that uses it.
func Example() {
	ctx := context.Background()
	must := func(err error) {
		if err != nil {
			log.Fatal(err)
		}
	}
	dir, err := os.MkdirTemp("", "lognode")
	must(err)
	defer os.RemoveAll(dir)

	store, addr := "file://"+filepath.Join(dir, "store"), "127.0.0.1:17480"
	must(btrlog.Init(ctx, store, btrlog.Cluster{Nodes: []btrlog.Node{{Addr: addr}}}))
	node, err := lognode.Start(ctx, lognode.Config{Store: store, Listen: addr, Dir: filepath.Join(dir, "wal"), Preallocate: 16 << 20})
	must(err)

	client, err := btrlog.Connect(ctx, store, nil)
	must(err)
	events, err := client.Create(ctx, "events")
	must(err)
	w, err := events.OpenWriter(ctx, nil)
	must(err)
	_, err = w.Append(ctx, []byte("hello"))
	must(err)
	must(w.Close(ctx))

	stats := node.Stats()
	fmt.Println(stats.Records, "record of", stats.RecordBytes, "bytes")
	must(node.Close())
	// Output: 1 record of 5 bytes
}
