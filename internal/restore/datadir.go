package restore

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/btrlog/pgbtrlog/internal/pgdata"
)

// dataDir is what the caller's working directory tells about the recovery.
type dataDir struct {
	path      string // "" if it is no data directory
	systemID  uint64 // 0 if unknown
	standby   bool
	promoting bool // asked to promote, though the startup process has not noticed yet
}

func inspect(dir string) (dataDir, error) {
	d := dataDir{standby: exists(filepath.Join(dir, "standby.signal")), promoting: exists(filepath.Join(dir, "promote"))}
	id, err := pgdata.SystemID(dir)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrPermission) {
		return d, nil // pg_rewind and people call from anywhere
	}
	d.path, d.systemID = dir, id
	return d, err
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

// scratch names a file that base backups and pg_rewind skip, and that PostgreSQL removes when it starts.
func (d dataDir) scratch(name string) string {
	return filepath.Join(d.path, "base", "pgsql_tmp", "pgsql_tmp_btrlog_"+name)
}

// A standby is told "no such file" in an outage, so that it lives. But a promotion asks for the
// rest of the WAL in just the same way, usually after removing its trigger file, and would go on
// without it. It can still be stopped: having removed standby.signal, and before it writes anything
// to the new timeline, it asks for the old timeline's history file.
//
// So an outage leaves a mark. A standby that carries on asks for a history file and then for a
// segment; a promotion never does. That order of real answers clears the mark. So does a segment
// long afterwards, for a standby that is pinned to one timeline and asks for no history files.
const (
	outageMark     = "outage"
	outageProbed   = "probed"
	outageLifetime = time.Minute
)

func (d dataDir) noteOutage() error {
	if d.path == "" {
		return nil
	}
	mark := d.scratch(outageMark)
	if err := os.MkdirAll(filepath.Dir(mark), 0o700); err != nil {
		return err
	}
	return os.WriteFile(mark, nil, 0o600)
}

// noteAnswer ignores errors: a mark that stays only makes a promotion be repeated.
func (d dataDir) noteAnswer(history bool) {
	mark := d.scratch(outageMark)
	info, err := os.Stat(mark)
	switch {
	case d.path == "" || err != nil:
	case history:
		_ = os.WriteFile(mark, []byte(outageProbed), 0o600)
	case info.Size() > 0 || d.promoting || time.Since(info.ModTime()) > outageLifetime:
		_ = os.Remove(mark)
	}
}

func (d dataDir) stopBlindPromotion() error {
	if d.path == "" || d.standby || !exists(d.scratch(outageMark)) {
		return nil
	}
	stopped := errors.New("promotion stopped: the log could not be read when the standby last asked for WAL, so acknowledged commits may be missing")
	// Without its signal file the server would come back as a primary.
	if err := d.restoreStandbySignal(); err != nil {
		return fmt.Errorf("%w; create standby.signal before you start it again: %w", stopped, err)
	}
	return fmt.Errorf("%w; it is still a standby: start it, and promote it when the log is back", stopped)
}

func (d dataDir) restoreStandbySignal() error {
	if err := os.WriteFile(filepath.Join(d.path, "standby.signal"), nil, 0o600); err != nil {
		return err
	}
	dir, err := os.Open(d.path)
	if err != nil {
		return err
	}
	defer dir.Close()
	return dir.Sync()
}
