//go:build long

package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
	"github.com/btrlog/pgbtrlog/internal/lab/waltest"
	"github.com/btrlog/pgbtrlog/internal/pg/backup"
)

func TestLongRunTakesBackupsByAge(t *testing.T) {
	t.Parallel()
	a := &archived{t: t, cluster: testbed.StartCluster(t, testbed.ClusterOptions{}), primary: testbed.NewPostgres(t, testbed.PostgresOptions{})}
	a.primary.UnderRun(a.cluster.Store, "main", "--backup-every", "1s")
	a.primary.Start()
	a.primary.WaitOutput("the last backup is older than 1s")
	a.awaitBackups(2)
	a.primary.Stop()
	wantSaid(t, a.btrlog("verify").Run(t), 0, ": intact")
}

func TestLongASinkTakesBackupsAndReplacesADamagedOne(t *testing.T) {
	t.Parallel()
	a := startArchived(t, "", testbed.PostgresOptions{})
	wantSaid(t, a.btrlog("status").Run(t), 0, "none in the store")
	wantSaid(t, a.btrlog("sink", "--backup-max-rate", "1MiB").Run(t), 2, "need --backup-every")
	a.sink.Stop()
	metrics := monitored(testbed.Addr(t))
	flags := []string{"--backup-every", "1d", "--backup-after-wal", "3MiB", "--metrics", string(metrics)}
	a.startSink(a.primary, flags...)
	a.sink.WaitOutput("no backup reaches the end of the log")
	a.sink.WaitOutput("the base backup is complete")
	addRows(a.primary, 4)
	a.sink.WaitOutput("MiB of WAL follow the last backup")
	first := a.awaitBackups(2)[0]
	a.sink.Stop()

	packs, _ := filepath.Glob(filepath.Join(strings.TrimPrefix(a.cluster.Store, "file://"), "logs/main/backups/*", first.ID+"-*.pack"))
	testbed.Must(t, os.Chmod(packs[0], 0o644))
	testbed.Must(t, waltest.Corrupt(packs[0]))
	wantSaid(t, a.btrlog("verify").Run(t), 1, "backup "+first.ID+": DAMAGED: block ")
	wantSaid(t, a.btrlog("status").Run(t), 1, "NONE IS USABLE")
	wantSaid(t, a.btrlog("expire", "--keep-backups", "1").Run(t), 0, "backups kept: 2")
	repository, err := backup.Open(t.Context(), a.cluster.Store, a.log)
	testbed.Must(t, err)
	rehearsed := time.Now().Add(-time.Hour)
	testbed.Must(t, repository.NoteRehearsal(t.Context(), backup.Rehearsal{At: rehearsed}))

	a.startSink(a.primary, flags...)
	a.awaitBackups(3)
	metrics.await(t, "/metrics", 200, `btrlog_backup_damaged{log="main"} 2`)
	metrics.await(t, "/metrics", 200, fmt.Sprint(`btrlog_rehearsal_last_timestamp_seconds{log="main"} `, rehearsed.Unix()))
	metrics.await(t, "/metrics", 200, fmt.Sprint(`btrlog_backup_last_timestamp_seconds{log="main"} `, a.storedBackups().Backups[2].Finished.Unix()))
	if said := a.btrlog("status").Run(t).Stdout; !strings.Contains(said, "2 of 3 DAMAGED") || !strings.Contains(said, "passed at") {
		t.Fatal(said)
	}
	wantSaid(t, a.btrlog("expire", "--keep-backups", "1").Run(t), 0, "backups kept: 1")
	wantSaid(t, a.btrlog("verify").Run(t), 0, ": intact")
}
