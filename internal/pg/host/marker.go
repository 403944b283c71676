package host

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/btrlog/pgbtrlog/btrlog"
	"github.com/btrlog/pgbtrlog/internal/pg/backup"
	"github.com/btrlog/pgbtrlog/internal/pg/pgdata"
	"github.com/btrlog/pgbtrlog/internal/pg/pgwal"
)

const (
	markerFile    = ownPrefix + "_host.json"
	markerVersion = 1
)

// marker is what a host must remember about its directory. It overwrites none that it has not marked itself.
type marker struct {
	Version int `json:"version"`
	// Building means that the directory is to be made from the store.
	Building bool `json:"building,omitempty"`
	// Creating means that what initdb made is being moved in or removed, and Created that it is whole.
	Creating bool `json:"creating,omitempty"`
	Created  bool `json:"created,omitempty"`
	// Sealed means that the database was made here, and has not been seen to have a base backup.
	Sealed bool `json:"sealed,omitempty"`
	// SystemID and Checkpoint are the control file's when one of those was set. Any start of a primary moves the second.
	SystemID   uint64    `json:"system_id,string,omitempty"`
	Checkpoint pgwal.Pos `json:"checkpoint,omitzero"`
	// Slots are those that it had as the primary of Timeline. They go once another host has succeeded it.
	Slots    []string       `json:"slots,omitempty"`
	Timeline pgwal.Timeline `json:"timeline,omitempty"`
}

func readMarker(dataDir string) (m marker, _ error) {
	path := filepath.Join(dataDir, markerFile)
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return m, nil
	} else if err != nil {
		return m, misconfigured("%w", err)
	}
	switch err := json.Unmarshal(data, &m); {
	case m.Version > markerVersion:
		return m, fmt.Errorf("%s has format %d; upgrade btrlog: %w", path, m.Version, btrlog.ErrVersion)
	case err != nil || m.Version != markerVersion:
		return m, refusef("%s is damaged; empty the directory, and it will be built again", path)
	}
	// An operator may since have used the database, or have put another there.
	control, _ := pgdata.ReadControl(dataDir) // without one there is no database to lose
	_, restoring := backup.Unfinished(dataDir)
	same := control != nil && control.SystemID == m.SystemID && control.Checkpoint == m.Checkpoint
	m.Creating, m.Created = m.Creating && same, m.Created && same
	m.Sealed = m.Sealed && control != nil && control.SystemID == m.SystemID
	m.Building = m.Building && (same || restoring || control == nil || control.Replica || exists(dataDir, "backup_label"))
	return m, nil
}

// describing binds a marker to the database that a directory holds now, if any.
func (m marker) describing(dataDir string) marker {
	if control, err := pgdata.ReadControl(dataDir); err == nil {
		m.SystemID, m.Checkpoint = control.SystemID, control.Checkpoint
	}
	return m
}

func markForBuilding(dataDir string) error {
	return writeMarker(dataDir, marker{Building: true}.describing(dataDir))
}

func writeMarker(dataDir string, m marker) error {
	m.Version = markerVersion
	data, err := json.Marshal(m)
	if err != nil {
		return err
	}
	if err := os.MkdirAll(dataDir, 0o700); err != nil {
		return misconfigured("%w", err)
	}
	return pgdata.ReplaceFile(filepath.Join(dataDir, markerFile), append(data, '\n'))
}

func removeMarker(dataDir string) error {
	if err := os.Remove(filepath.Join(dataDir, markerFile)); errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	return pgdata.SyncDir(dataDir)
}
