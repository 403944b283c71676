package main

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/btrlog/pgbtrlog/btrlog"
)

// explainMissing makes a log that does not exist a usage error, and names those that do.
func explainMissing(ctx context.Context, client *btrlog.Client, err error) error {
	if !errors.Is(err, btrlog.ErrNotFound) {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	const most = 8
	switch names, listErr := client.List(ctx); {
	case listErr != nil || len(names) > most:
		return usageErrorf("%w: check --log against btrlog log list", err)
	case len(names) == 0:
		return usageErrorf("%w, which has no logs yet: check --store, or start the log's writer", err)
	default:
		return usageErrorf("%w: check --log; the store has %s", err, strings.Join(names, ", "))
	}
}
