package restore

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
)

// cache carries whole segments from the call that read them ahead to the calls that want them.
// It never holds the tail or a miss, so nothing in it can go stale. A miss empties it, which
// bounds it to one read-ahead. A nil cache holds nothing: trouble here never fails a restore.
type cache struct {
	dir    *os.File // locked
	prefix string
}

const expectedSuffix = ".next"

func (c *call) openCache(logID string) *cache {
	if c.CacheSize == 0 {
		return nil
	}
	path := filepath.Join(os.TempDir(), fmt.Sprintf("btrlog-restore-%d", os.Geteuid()))
	switch {
	case c.CacheDir != "":
		path = filepath.Join(c.CacheDir, filepath.Base(path))
	case c.data.path != "":
		path = c.data.scratch("cache")
	}
	dir, err := lockPrivate(path)
	if err != nil {
		if !errors.Is(err, syscall.EWOULDBLOCK) {
			c.Logger.Warn("restoring without read-ahead; see --cache-dir", "error", err)
		}
		return nil
	}
	// Nothing here is synced, so nothing is trusted after the machine has restarted.
	boot, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil {
		_ = dir.Close()
		return nil
	}
	sum := sha256.Sum256(fmt.Appendf(boot, "%s %d", logID, c.data.systemID))
	return &cache{dir, fmt.Sprintf("%x-", sum[:12])}
}

// lockPrivate refuses a directory into which another user could have put WAL.
func lockPrivate(path string) (*os.File, error) {
	if err := os.MkdirAll(path, 0o700); err != nil {
		return nil, err
	}
	dir, err := os.OpenFile(path, os.O_RDONLY|syscall.O_DIRECTORY|syscall.O_NOFOLLOW, 0)
	if err != nil {
		return nil, err
	}
	var stat syscall.Stat_t
	if err = syscall.Fstat(int(dir.Fd()), &stat); err == nil && (int(stat.Uid) != os.Geteuid() || stat.Mode&0o077 != 0) {
		err = fmt.Errorf("%s is not private to this user", path)
	}
	if err == nil {
		err = syscall.Flock(int(dir.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
	}
	if err != nil {
		_ = dir.Close()
		return nil, err
	}
	return dir, nil
}

func (c *cache) close() {
	if c != nil {
		_ = c.dir.Close()
	}
}

func (c *cache) path(name string) string { return filepath.Join(c.dir.Name(), c.prefix+name) }

// take moves a cached segment to dest.
func (c *cache) take(name, dest string) bool {
	if c == nil {
		return false
	}
	err := os.Rename(c.path(name), dest)
	if errors.Is(err, syscall.EXDEV) {
		err = c.copyOut(name, dest)
	}
	return err == nil
}

func (c *cache) copyOut(name, dest string) error {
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
func (c *cache) reset(name string) (inSequence bool) {
	if c == nil {
		return false
	}
	entries, _ := c.dir.Readdirnames(-1)
	for _, entry := range entries {
		if err := os.Remove(filepath.Join(c.dir.Name(), entry)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return false // it could not stay within its bound
		}
		inSequence = inSequence || entry == c.prefix+name+expectedSuffix
	}
	return inSequence
}

// put needs a cache that is not nil, as one is whose reset returned true.
func (c *cache) put(name string, fill func(io.Writer) error) error {
	return writeFile(c.path(name), fill)
}

// expect records which segment would continue the sequence.
func (c *cache) expect(name string) {
	if c != nil {
		_ = os.WriteFile(c.path(name+expectedSuffix), nil, 0o600)
	}
}
