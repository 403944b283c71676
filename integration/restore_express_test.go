package integration

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
	"github.com/btrlog/pgbtrlog/internal/pg/pgwal"
	"github.com/btrlog/pgbtrlog/internal/pg/restore/express"
)

func TestOnlyARepeatedRestoreIsAnsweredBeforeTheProgramHasStarted(t *testing.T) {
	a := startArchived(t, "", testbed.PostgresOptions{Settings: []string{"wal_keep_size = 64MB"}})
	const size = pgwal.SegmentSize(1 << 20)
	at, dir := addRows(a.primary, 1), testbed.Dir(t)
	addRows(a.primary, 17)
	read := func(path ...string) []byte {
		data, err := os.ReadFile(filepath.Join(path...))
		testbed.Must(t, err)
		return data
	}
	write := func(name string, data []byte) {
		testbed.Must(t, os.MkdirAll(filepath.Dir(filepath.Join(dir, name)), 0o700))
		testbed.Must(t, os.WriteFile(filepath.Join(dir, name), data, 0o600))
	}
	control := read(a.primary.Dir, "global/pg_control")
	write("global/pg_control", control)
	write("standby.signal", nil)

	// next asks for the next segment, and reports whether that was answered before package os was initialised.
	next := func(change func(*testbed.Command)) (early bool, code int) {
		name := size.Name(1, at)
		c := a.btrlog("restore", name, "RECOVERYXLOG")
		c.Dir, c.Env = dir, []string{"GODEBUG=inittrace=1"}
		change(&c)
		r := c.Run(t)
		if r.Code == 0 {
			if !bytes.Equal(read(dir, "RECOVERYXLOG"), read(a.primary.Dir, "pg_wal", name)) {
				t.Fatalf("%s differs from the primary's", name)
			}
			testbed.Must(t, os.Remove(filepath.Join(dir, "RECOVERYXLOG")))
			at = size.Next(at)
		}
		return !strings.Contains(r.Stderr, "init os @"), r.Code
	}
	same := func(*testbed.Command) {}
	readAhead := func() {
		next(same)
		next(same)
		testbed.Eventually(t, "a segment that was read ahead", func() bool {
			found, _ := filepath.Glob(filepath.Join(dir, express.CacheDir, "wal", "*"+size.Name(1, at)))
			return len(found) > 0
		})
	}

	readAhead()
	if early, code := next(same); !early || code != 0 {
		t.Errorf("a repeated call: early %v, exit %d", early, code)
	}
	readAhead()
	child := a.btrlog("restore", size.Name(1, at), "RECOVERYXLOG")
	child.Dir, child.Env = dir, []string{express.ReadAheadVariable + "=1"}
	child.Run(t)
	if _, err := os.Stat(filepath.Join(dir, "RECOVERYXLOG")); err == nil {
		t.Fatalf("the process that reads ahead took a segment")
	}
	for what, change := range map[string]func(*testbed.Command){
		"another log":           func(c *testbed.Command) { c.Args[4] = "other" },
		"a wrong variable":      func(c *testbed.Command) { c.Env = append(c.Env, "BTRLOG_RETRY_FOR=soon") },
		"another database's ID": func(*testbed.Command) { write("global/pg_control", append([]byte{^control[0]}, control[1:]...)) },
	} {
		readAhead()
		if early, code := next(change); early || code == 0 {
			t.Errorf("with %s: early %v, exit %d", what, early, code)
		}
		write("global/pg_control", control)
	}

	write("base/pgsql_tmp/pgsql_tmp_btrlog_outage", nil)
	pass := filepath.Join(dir, express.CacheDir, "pass1")
	next(func(c *testbed.Command) { c.Env = append(c.Env, "BTRLOG_RETRY_FOR=1m") })
	if _, err := os.Lstat(pass); err == nil {
		t.Errorf("there is a pass while an outage's mark waits to be cleared")
	}
}
