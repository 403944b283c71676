package restore

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/btrlog/pgbtrlog/internal/pg/restore/express"
)

// cache carries whole segments from ReadAhead to the calls that want them. It never holds the
// tail or a miss, so nothing in it goes stale, and trouble with it never fails a restore.
//
// It is a directory of segments and one empty marker, named for the segment that comes after them.
// ReadAhead holds the directory's lock while it lives. A miss removes the directory, which bounds
// the cache and ends ReadAhead.
type cache struct {
	dir    string // "" if there is no cache
	prefix string // of every name: tells apart the logs that have used the directory
}

const (
	markerSuffix = express.MarkerSuffix
	// maxCacheWait bounds the wait for a segment that is being read ahead.
	maxCacheWait = 10 * time.Second
	cachePoll    = time.Millisecond
)

// findCache takes what identifies the WAL.
func (c *call) findCache(source string) cache {
	// Nothing here is synced, so nothing is trusted after the machine has restarted.
	boot, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil || c.CacheSize == 0 {
		return cache{}
	}
	dir := filepath.Join(os.TempDir(), fmt.Sprintf("btrlog-restore-%d", os.Geteuid()))
	switch {
	case c.CacheDir != "":
		dir = filepath.Join(c.CacheDir, filepath.Base(dir))
	case c.data.path != "":
		dir = filepath.Join(c.data.path, express.CacheDir)
	}
	if err := makePrivate(dir); err != nil {
		c.Logger.Warn("restoring without read-ahead; see --cache-dir", "error", err)
		return cache{}
	}
	sum := sha256.Sum256(append(boot, source...))
	return cache{filepath.Join(dir, express.SegmentsDir), fmt.Sprintf("%x-", sum[:12])}
}

// allowExpress lets the next calls take their segments at once, unless they have marks to clear.
func (c *call) allowExpress() {
	if c.data.path == "." && filepath.Dir(c.cache.dir) == express.CacheDir && !c.data.missedWAL() && c.data.denied(deniedSegment) == "" {
		express.Allow(c.cache.path(""), c.Name, c.Dest)
	}
}

// makePrivate refuses a directory into which another user could have put WAL.
func makePrivate(dir string) error {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	if !express.IsPrivate(dir) {
		return fmt.Errorf("%s is not private to this user", dir)
	}
	return nil
}

func (c cache) path(name string) string { return filepath.Join(c.dir, c.prefix+name) }

// list returns the names in the cache, without their prefix if it is ours.
func (c cache) list() (names []string) {
	entries, _ := os.ReadDir(c.dir)
	for _, entry := range entries {
		names = append(names, strings.TrimPrefix(entry.Name(), c.prefix))
	}
	return names
}

// take moves a segment to dest, first waiting for it if it is being read ahead.
func (c cache) take(ctx context.Context, name, dest string) bool {
	if c.dir == "" {
		return false
	}
	for start := time.Now(); c.coming(name) && ctx.Err() == nil && time.Since(start) < maxCacheWait; {
		time.Sleep(cachePoll)
	}
	err := os.Rename(c.path(name), dest)
	if errors.Is(err, syscall.EXDEV) {
		err = c.copyOut(name, dest)
	}
	return err == nil
}

func (c cache) coming(name string) bool {
	if !slices.Equal(c.list(), []string{name + markerSuffix}) {
		return false
	}
	dir, err := c.lock()
	if err == nil {
		_ = dir.Close()
	}
	return errors.Is(err, syscall.EWOULDBLOCK)
}

func (c cache) lock() (*os.File, error) {
	dir, err := os.Open(c.dir)
	if err != nil {
		return nil, err
	}
	if err := syscall.Flock(int(dir.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); err != nil {
		_ = dir.Close()
		return nil, err
	}
	return dir, nil
}

func (c cache) copyOut(name, dest string) error {
	in, err := os.Open(c.path(name))
	if err != nil {
		return err
	}
	defer in.Close()
	if err := os.Remove(in.Name()); err != nil {
		return err
	}
	return writeFile(dest, func(w io.Writer) error {
		_, err := io.Copy(w, in)
		return err
	})
}

// reset empties the cache, and reports whether name continues what was read last.
func (c cache) reset(name string) (inSequence bool) {
	if c.dir == "" {
		return false
	}
	inSequence = exists(c.path(name + markerSuffix))
	for range 3 { // ReadAhead may add a file meanwhile
		if os.RemoveAll(c.dir) == nil {
			break
		}
	}
	return inSequence
}

// expect starts the cache anew, with the segment that would continue the sequence.
func (c cache) expect(name string) bool {
	return c.dir != "" && os.Mkdir(c.dir, 0o700) == nil && os.WriteFile(c.path(name+markerSuffix), nil, 0o600) == nil
}
