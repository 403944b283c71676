package pgdata

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/btrlog/pgbtrlog/btrlog"
)

const (
	// AutoConf is the one configuration file that is always in the data directory.
	AutoConf = "postgresql.auto.conf"

	guardFile    = "btrlog_guard.json"
	guardVersion = 1

	// guardLine stops a server that btrlog run did not start. PostgreSQL accepts any hba_file when it reads its
	// configuration, fails over a missing one before it touches the WAL, and prints the name. btrlog run overrides
	// it on the command line. ALTER SYSTEM keeps the line as it is written here.
	guardLine   = "hba_file = '" + guardAdvice + "'\n"
	guardAdvice = "/This data directory must be started with: btrlog run -D DIR. To start it without btrlog from now on, first run: btrlog release -D DIR"

	// RestartGuard must be the last setting on the command line that overrides the guard. The server saves that line in
	// postmaster.opts, with each word in double quotes and nothing escaped, and pg_ctl restart gives it to a shell. To
	// the server this is one setting without effect. To the shell it is two, of which the second is the guard again.
	RestartGuard = `btrlog.restart=refused" "-c" "hba_file=` + guardAdvice
)

// Guard ties a data directory to the log that holds its WAL.
type Guard struct {
	Log   string `json:"log"`
	LogID string `json:"log_id"`
	// Writer means that the server last ran as the log's primary. Its data files then depend on no WAL that the
	// log lacks, and pg_wal may end before or after the log.
	Writer bool `json:"writer"`
	// Unsynced means that pg_wal may lack WAL that the data files depend on, and that only the log has.
	Unsynced bool `json:"unsynced"`
	// Token is the write token that a Writer last had, or 0 if that is not known.
	Token uint64 `json:"token,omitempty"`
}

type storedGuard struct {
	Version int `json:"version"`
	Guard
}

// ReadGuard returns a data directory's guard, or nil if it has none.
func ReadGuard(dir string) (*Guard, error) {
	path := filepath.Join(dir, guardFile)
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	var stored storedGuard
	err = json.Unmarshal(data, &stored)
	switch {
	case stored.Version > guardVersion:
		return nil, fmt.Errorf("%s has format %d; upgrade btrlog: %w", path, stored.Version, btrlog.ErrVersion)
	case err != nil || stored.Version != guardVersion || stored.LogID == "":
		return nil, fmt.Errorf("%s is %w", path, btrlog.ErrDamaged)
	}
	return &stored.Guard, nil
}

// WriteGuard durably makes a data directory refuse any start but btrlog run's.
func WriteGuard(dir string, g Guard) error {
	data, err := json.Marshal(storedGuard{guardVersion, g})
	if err != nil {
		return err
	}
	if err := ReplaceFile(filepath.Join(dir, guardFile), append(data, '\n')); err != nil {
		return err
	}
	_, err = RenewGuard(dir)
	return err
}

// RenewGuard puts the guard's setting back if it has gone, as after ALTER SYSTEM RESET ALL, and reports
// whether it had. It only appends, so it cannot undo an ALTER SYSTEM that runs beside it.
func RenewGuard(dir string) (bool, error) {
	conf, err := readAutoConf(dir)
	if err != nil {
		return false, err
	}
	if at := bytes.LastIndex(conf, []byte("\n"+guardLine)); at >= 0 && !bytes.Contains(bytes.ToLower(conf[at+len(guardLine):]), []byte("hba_file")) {
		return false, nil
	}
	line := guardLine
	if !bytes.HasSuffix(conf, []byte("\n")) {
		line = "\n" + line
	}
	if err := writeSynced(filepath.Join(dir, AutoConf), os.O_APPEND, []byte(line)); err != nil {
		return false, err
	}
	return true, SyncDir(dir)
}

// UnguardedConf returns what postgresql.auto.conf would be without the guard.
func UnguardedConf(dir string) ([]byte, error) {
	conf, err := readAutoConf(dir)
	return bytes.ReplaceAll(conf, []byte(guardLine), nil), err
}

// RemoveGuard lets anyone start the data directory. The server must not be running.
func RemoveGuard(dir string) error {
	conf, err := UnguardedConf(dir)
	if err != nil {
		return err
	}
	for _, name := range []string{"postmaster.opts", guardFile} {
		if err := os.Remove(filepath.Join(dir, name)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return ReplaceFile(filepath.Join(dir, AutoConf), conf)
}

func readAutoConf(dir string) ([]byte, error) {
	conf, err := os.ReadFile(filepath.Join(dir, AutoConf))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return conf, err
}
