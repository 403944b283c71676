// Command outside uses the library as another module would: it runs a node, writes a record and reads it.
package main

import (
	"context"
	"fmt"
	"os"

	"github.com/btrlog/pgbtrlog/btrlog"
	"github.com/btrlog/pgbtrlog/lognode"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func main() {
	ctx, dir, addr := context.Background(), os.Args[1], os.Args[2]
	store := "file://" + dir + "/store"
	must(0, btrlog.Init(ctx, store, btrlog.Cluster{Nodes: []btrlog.Node{{Addr: addr}}}))
	defer must(lognode.Start(ctx, lognode.Config{Store: store, Listen: addr, Dir: dir + "/node", Preallocate: 16 << 20})).Close()
	log := must(must(btrlog.Connect(ctx, store, nil)).Create(ctx, "events"))
	writer := must(log.OpenWriter(ctx, nil))
	lsn := must(writer.Append(ctx, []byte("hello")))
	must(0, writer.Close(ctx))
	fmt.Println(lsn, string(must(log.Read(ctx, lsn))))
}
