package walsink_test

import (
	"context"
	"errors"
	"fmt"
	"log"

	"github.com/btrlog/pgbtrlog/btrlog"
	"github.com/btrlog/pgbtrlog/walsink"
)

func ExampleSink_Run() {
	ctx := context.Background()
	client, err := btrlog.Connect(ctx, "s3://wal/prod", nil)
	if err != nil {
		log.Fatal(err)
	}
	sink, err := walsink.New("host=db1,db2 user=btrlog", nil)
	if err != nil {
		log.Fatal(err)
	}
	if err := sink.Run(ctx, client, "main"); errors.Is(err, walsink.ErrDeposed) {
		log.Print("the primary has been replaced: ", err)
	} else if err != nil {
		log.Fatal(err)
	}
}

func ExampleNew() {
	_, err := walsink.New("host=db1 user=btrlog", &walsink.Options{Slot: "Main"})
	fmt.Println(errors.Is(err, btrlog.ErrConfig), err)
	// Output: true "Main" cannot name a slot: use up to 63 lower-case letters, digits and underscores
}

func ExamplePromote() {
	ctx := context.Background()
	client, err := btrlog.Connect(ctx, "s3://wal/prod", nil)
	if err != nil {
		log.Fatal(err)
	}
	wal, err := client.Open(ctx, "main")
	if err != nil {
		log.Fatal(err)
	}
	end, err := walsink.Promote(ctx, wal, "host=db2 user=postgres", nil)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("db2 has replayed to", end, "and is now the primary")
}
