package main

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/btrlog/pgbtrlog/btrlog"
)

// explainMissing adds the names that would do to the error for a log that does not exist.
func explainMissing(ctx context.Context, client *btrlog.Client, err error) error {
	if !errors.Is(err, btrlog.ErrNotFound) {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	const most = 8
	switch names, listErr := client.List(ctx); {
	case listErr != nil || len(names) > most:
		return fmt.Errorf("%w: check --log against btrlog log list", err)
	case len(names) == 0:
		return fmt.Errorf("%w, which has no logs yet: check --store, or start the log's writer", err)
	default:
		return fmt.Errorf("%w: check --log; the store has %s", err, strings.Join(names, ", "))
	}
}
