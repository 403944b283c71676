package host

import (
	"context"
	"time"

	"github.com/btrlog/pgbtrlog/internal/pg/backupnote"
	"github.com/btrlog/pgbtrlog/internal/pg/failover"
	"github.com/btrlog/pgbtrlog/internal/pg/intake"
	"github.com/btrlog/pgbtrlog/internal/pg/pglog"
)

// The log alone cannot bring a commit back: that takes a base backup too. So a database that a host has made
// first runs sealed, where no client finds it, and is started again once its first backup is stored.

const sealedProblem = "the new database takes no clients until its first base backup is stored"

// seal leaves the server only a socket with a random name.
func (l *life) seal() {
	l.sealed, l.overrides = true, []string{"listen_addresses=", "unix_socket_directories=" + l.socket.name + "-sealed"}
}

// unseal stops the server once the log has a backup.
func (l *life) unseal() {
	l.logger.Info(sealedProblem)
	for began := time.Now(); l.ctx.Err() == nil; intake.Sleep(l.ctx, min(stepInterval+time.Since(began)/16, intake.WatchInterval)) {
		if !l.hasBackup() {
			continue
		}
		if err := removeMarker(l.server.DataDir()); err != nil {
			l.complain("cannot open the database", intake.OneLine(err))
			continue
		}
		l.update(func(f *failover.Facts) { f.Reopening = true })
		l.stop("it has a base backup now, and will start again for clients")
		return
	}
}

func (l *life) hasBackup() bool {
	ctx, cancel := context.WithTimeout(l.ctx, stepTimeout)
	defer cancel()
	catalog, err := pglog.ReadCatalog(ctx, l.log)
	if err != nil {
		return false
	}
	summary, err := backupnote.Summarize(ctx, l.log, catalog)
	return err == nil && !summary.Last.IsZero()
}
