package replica_test

import (
	"context"
	"log"
	"net"

	"github.com/btrlog/pgbtrlog/btrlog"
	"github.com/btrlog/pgbtrlog/replica"
)

// Standbys connect with primary_conninfo = 'host=... port=5433 user=... password=...'.
func Example() {
	ctx := context.Background()
	client, err := btrlog.Connect(ctx, "s3://wal/prod", nil)
	if err != nil {
		log.Fatal(err)
	}
	wal, err := client.Open(ctx, "main")
	if err != nil {
		log.Fatal(err)
	}
	follower, err := replica.New(wal, replica.Options{AuthFile: "/etc/btrlog/userlist.txt"})
	if err != nil {
		log.Fatal(err)
	}
	listener, err := net.Listen("tcp", ":5433")
	if err != nil {
		log.Fatal(err)
	}
	if err := follower.Run(ctx, listener); err != nil {
		log.Fatal(err)
	}
}
