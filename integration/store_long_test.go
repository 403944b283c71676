//go:build long

package integration

import (
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
)

// This is the drill: a primary is destroyed under load, and every commit comes back.
func TestLongRecoveryOnOtherStores(t *testing.T) {
	for name, start := range map[string]func(*testing.T) string{
		"gs":     func(t *testing.T) string { return testbed.StartGCS(t).URL },
		"azblob": func(t *testing.T) string { return testbed.StartAzure(t).URL },
		"ceph":   func(t *testing.T) string { return testbed.StartS3(t).Altered(testbed.LikeCeph) },
		"r2":     func(t *testing.T) string { return testbed.StartS3(t).Proxy(new(testbed.LikeR2).Serve) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			url := start(t)
			d := startDrill(t, testbed.ClusterOptions{Store: url})
			log, err := d.cluster.Client(nil).Open(t.Context(), "main")
			testbed.Must(t, err)
			load := testbed.StartLoad(t, d.primary.ConnInfo(), 2)
			load.WaitMore(100)
			d.cluster.Nodes[0].Kill()

			// Enough to fill an object, so that the restore must cross from the archive to the nodes.
			d.primary.Exec("create table filler as select n, md5(n::text) from generate_series(1, 30000) n")
			testbed.Eventually(t, "the archive to begin", func() bool {
				archived, _ := log.ArchiveOnly().End(t.Context())
				return archived > 0
			})
			load.WaitMore(100)

			d.sink.Kill()
			d.primary.Destroy()
			load.Stop()
			testbed.Btrlog(t, "fence", "--store", url, "--log", "main").MustRun(t)
			restored := d.restore(t)
			load.Verify(restored)
			restored.WaitFor("select count(*) = 30000 from filler")
			testbed.Btrlog(t, "verify", "--store", url, "--log", "main").MustRun(t)
		})
	}
}

// livesThrough runs a sink and a standby through a fault of their store. The sink has to
// reconnect during it, and the standby's restore_command starts afresh each time.
func livesThrough(t *testing.T, store string, begin, end func(), during func(*archived)) {
	a := startArchived(t, store, testbed.PostgresOptions{})
	standby := a.primary.BackupWithoutWAL().Standby("", testbed.Setting("restore_command", a.restoreCommand()))
	addRows(a.primary, 1)
	standby.Start()
	standby.WaitFor("select count(*) = 1 from t")

	begin()
	a.primary.Exec("insert into t default values")
	a.primary.Exec("select pg_terminate_backend(pid) from pg_stat_replication")
	standby.WaitOutput("it worked before")
	a.sink.WaitUntil("the sink to miss its store", func() bool {
		return strings.Contains(a.sink.Output(), "it worked before") || strings.Contains(a.sink.Output(), "mounted")
	})
	if strings.Contains(standby.Output()+a.sink.Output(), "btrlog init") {
		t.Error("a new cluster is advised")
	}
	during(a)
	end()
	a.primary.Exec("insert into t default values")
	standby.WaitFor("select count(*) = 3 from t")
	if a.sink.Exited() {
		t.Error("the sink has ended")
	}
}

func TestLongSinkAndStandbyLiveThroughAnUnmountedStore(t *testing.T) {
	t.Parallel()
	dir := filepath.Join(testbed.Dir(t), "store") // a plain path
	livesThrough(t, dir,
		func() {
			testbed.Must(t, os.Rename(dir, dir+"-away"))
			testbed.Must(t, os.Mkdir(dir, 0o755))
		},
		func() {
			testbed.Must(t, os.Remove(dir)) // which fails if anything was written into the mount point
			testbed.Must(t, os.Rename(dir+"-away", dir))
		},
		func(a *archived) {
			// So does a sink that starts before the mount.
			a.sink.Kill()
			a.sink = a.btrlog("sink", "-d", a.primary.ConnInfo()).Start(t)
			a.sink.WaitOutput("waiting for the store")
		})
}

// The unit of run would not restart it after an exit with 2.
func TestLongRunWaitsForAStoreThatIsNotMountedYet(t *testing.T) {
	t.Parallel()
	r := newRunRig(t, testbed.PostgresOptions{})
	mount := filepath.Join(testbed.Dir(t), "store")
	r.primary.UnderRun(mount, "main")
	r.primary.Launch()
	r.primary.WaitOutput("the server waits for the log")
	testbed.Must(t, os.Symlink(strings.TrimPrefix(r.cluster.Store, "file://"), mount))
	r.primary.WaitFor("select true")
	r.primary.Exec("create table marks (name text)")
}

func TestLongSinkAndStandbyLiveThroughRefusedAccess(t *testing.T) {
	t.Parallel()
	var refusing atomic.Bool
	store := testbed.StartS3(t).Proxy(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if refusing.Load() {
			testbed.S3Error(w, http.StatusForbidden, "AccessDenied", "Access Denied")
			return
		}
		next.ServeHTTP(w, r)
	})
	livesThrough(t, store, func() { refusing.Store(true) }, func() { refusing.Store(false) }, func(a *archived) {
		a.sink.Kill()
		a.sink = a.btrlog("sink", "-d", a.primary.ConnInfo()).Start(t)
		a.sink.WaitOutput("waiting for the store")
	})
}
