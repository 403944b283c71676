package host

import (
	"context"
	"errors"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"

	"github.com/btrlog/pgbtrlog/btrlog"
	"github.com/btrlog/pgbtrlog/internal/pg/backup"
	"github.com/btrlog/pgbtrlog/internal/pg/failover"
	"github.com/btrlog/pgbtrlog/internal/pg/intake"
	"github.com/btrlog/pgbtrlog/internal/pg/pgdata"
	"github.com/btrlog/pgbtrlog/internal/pg/pgwal"
	"github.com/btrlog/pgbtrlog/internal/pg/postmaster"
	"github.com/btrlog/pgbtrlog/internal/pg/recovery"
	"github.com/btrlog/pgbtrlog/internal/pg/supervisor"
)

const (
	// ownPrefix begins names that base backups skip, and that a restore keeps.
	ownPrefix     = "pgsql_tmp_btrlog"
	standbySignal = "standby.signal"
	// controlDir comes first and goes last, since the marker knows a new database by its control file.
	controlDir = "global"
)

func refusef(format string, args ...any) error {
	return intake.Failf(intake.ErrRefused, format, args...)
}

func exists(path ...string) bool {
	_, err := os.Lstat(filepath.Join(path...))
	return err == nil
}

// contents lists what a directory holds that is not the file system's or this program's.
func contents(dir string) ([]fs.DirEntry, error) {
	entries, err := os.ReadDir(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return slices.DeleteFunc(entries, func(e fs.DirEntry) bool {
		return e.Name() == "lost+found" || strings.HasPrefix(e.Name(), ownPrefix)
	}), err
}

// dataDir also works for a directory that holds no database.
func (h *Host) dataDir() string {
	if s := h.supervisor.Load(); s != nil {
		return s.DataDir()
	}
	dir := h.opts.Server.Dir
	// A postgresql.conf that a restore has brought may name another host's directory.
	if named, err := postmaster.FindDataDir(dir); err == nil && !exists(dir, markerFile) {
		return named
	}
	return dir
}

func (h *Host) closeSupervisor() {
	if s := h.supervisor.Swap(nil); s != nil {
		s.Close()
	}
}

func (h *Host) setDirectory(d failover.Directory) {
	h.update(func(f *failover.Facts) { f.Directory, f.View.At = d, 0 })
}

func (h *Host) inspect(ctx context.Context) error {
	dataDir := h.dataDir()
	m, err := readMarker(dataDir)
	if err != nil {
		return err
	}
	entries, err := contents(dataDir)
	if err == nil && !m.Building {
		err = forgetConfiguration(dataDir)
	}
	if err != nil {
		return misconfigured("%w", err)
	}
	if m.Building || m.Creating || len(entries) == 0 {
		h.closeSupervisor()
		h.setDirectory(failover.Directory{Kind: failover.Empty})
		return nil
	}
	if err := h.openSupervisor(ctx); err != nil {
		return err
	}
	d, err := h.classify(ctx, m)
	if err == nil {
		h.setDirectory(d)
	}
	return err
}

func (h *Host) openSupervisor(ctx context.Context) error {
	if h.supervisor.Load() != nil {
		return nil
	}
	o := h.opts.Server
	o.Args = slices.Clone(o.Args)
	for _, setting := range h.settings() {
		o.Args = append(o.Args, "-c", setting)
	}
	o.Turn, o.Notify = h.turn, func(state postmaster.State) { h.life.Load().state.Store(&state) }
	o.Settings = func() []string { return h.life.Load().overrides }
	s, err := supervisor.New(ctx, o)
	if errors.Is(err, postmaster.ErrBusy) {
		return refusef("%w", err)
	} else if err != nil {
		return err
	}
	port, err := s.Setting(ctx, "port")
	if err == nil {
		h.port, err = strconv.Atoi(port)
	}
	if err != nil {
		s.Close()
		return err
	}
	h.supervisor.Store(s)
	return nil
}

// settings outrank the user's. They serve a standby and a primary alike, since one becomes the other.
func (h *Host) settings() []string {
	settings := []string{
		// After a crash it is for the hosts to decide who goes on.
		"restart_after_crash=off",
		"hot_standby=on", "recovery_target_timeline=latest", "restore_command=", "wal_receiver_status_interval=1s", "wal_receiver_create_temp_slot=off",
		"wal_retrieve_retry_interval=1s",
	}
	if !h.opts.NoPromote {
		settings = append(settings, "recovery_min_apply_delay=0") // clients would wait that out at a takeover
	}
	if h.opts.Replication != "" {
		return append(settings, "hot_standby_feedback=on")
	}
	return append(settings, "primary_conninfo="+h.socket.connInfo(), "primary_slot_name=")
}

func (h *Host) classify(ctx context.Context, m marker) (d failover.Directory, _ error) {
	dataDir := h.dataDir()
	control, err := pgdata.ReadControl(dataDir)
	if err != nil {
		return d, refusef("%w; empty the directory, and it will be built again", err)
	}
	guard, err := pgdata.ReadGuard(dataDir)
	if err != nil {
		return d, refusef("%w", err)
	}
	_, catalog, err := intake.ReadStore(ctx, h.log)
	if err != nil {
		return d, err
	}
	self := intake.Server{Label: dataDir}
	self.SystemID, self.SegmentSize = control.SystemID, control.SegmentSize
	stranger := self.CheckIdentity(catalog)
	h.mu.Lock()
	deposed := h.deposed
	h.mu.Unlock()
	wrote := guard != nil && guard.Writer && !exists(dataDir, "backup_label")
	switch {
	case stranger != nil && m.Created && !wrote:
		h.logger.Info("another host has made the database first")
		h.closeSupervisor()
		return failover.Directory{Kind: failover.Empty}, writeMarker(dataDir, marker{Creating: true}.describing(dataDir))
	case stranger != nil:
		return d, stranger
	case guard != nil && guard.LogID != h.log.ID():
		return d, refusef("%s has its WAL in log %q with ID %s, and %q in this store is not that log; check --store and --log", dataDir, guard.Log, guard.LogID, h.log.Name())
	case exists(dataDir, "recovery.signal"):
		return d, refusef("%s has recovery.signal; let that recovery finish without --failover", dataDir)
	case wrote && (deposed || exists(dataDir, standbySignal)):
		return failover.Directory{Kind: failover.Former}, nil
	case wrote:
		return failover.Directory{Kind: failover.Former, Timeline: control.Timeline}, nil
	case exists(dataDir, standbySignal) || guard != nil && control.Replica:
		return failover.Directory{Kind: failover.Replica}, nil
	case h.opts.NoPromote:
		return d, misconfigured("%s is a primary's directory, and this host has --no-promote", dataDir)
	case len(catalog.Runs) == 0 && !h.opts.Create:
		return d, misconfigured("log %q is empty; to begin it with the database in %s, add --create", h.log.Name(), dataDir)
	}
	return failover.Directory{Kind: failover.Given}, nil
}

// discard removes a database that this host has made and never served.
func discard(dataDir string) error {
	entries, err := contents(dataDir)
	for _, entry := range entries {
		if entry.Name() != controlDir {
			err = errors.Join(err, os.RemoveAll(filepath.Join(dataDir, entry.Name())))
		}
	}
	if err != nil {
		return err
	}
	return os.RemoveAll(filepath.Join(dataDir, controlDir))
}

// vacant locks an Empty directory, and rids it of any database that this host began to make.
func (h *Host) vacant() (dataDir string, lock *os.File, err error) {
	dataDir = h.dataDir()
	if err := os.MkdirAll(dataDir, 0o700); err != nil {
		return "", nil, misconfigured("%w", err)
	}
	lock, err = postmaster.Lock(dataDir)
	if err != nil {
		return "", nil, refusef("%w", err)
	}
	m, err := readMarker(dataDir)
	if err == nil && m.Creating {
		err = discard(dataDir)
	}
	if entries, _ := contents(dataDir); err == nil && len(entries) > 0 && !m.Building {
		err = refusef("%s is no longer empty", dataDir)
	}
	if err != nil {
		return "", nil, errors.Join(err, lock.Close())
	}
	return dataDir, lock, nil
}

func (h *Host) create(ctx context.Context) error {
	dataDir, lock, err := h.vacant()
	if err != nil {
		return err
	}
	defer lock.Close()
	if entries, _ := contents(dataDir); len(entries) > 0 {
		return refusef("%s holds part of a database, but log %q is empty; check --store and --log", dataDir, h.log.Name())
	}
	// initdb wants a directory with nothing in it.
	scratch := filepath.Join(dataDir, ownPrefix+"_new")
	if err := errors.Join(os.RemoveAll(scratch), os.Chmod(dataDir, 0o700)); err != nil {
		return err
	}
	if err := postmaster.InitDB(ctx, h.opts.Server.BinDir, scratch); err != nil {
		return err
	}
	moveIn := func(name string) error { return os.Rename(filepath.Join(scratch, name), filepath.Join(dataDir, name)) }
	if err := writeMarker(dataDir, marker{Creating: true}.describing(scratch)); err != nil {
		return err
	}
	if err := moveIn(controlDir); err != nil {
		return err
	}
	entries, err := os.ReadDir(scratch)
	for _, entry := range entries {
		err = errors.Join(err, moveIn(entry.Name()))
	}
	if err := errors.Join(err, os.Remove(scratch), pgdata.SyncDir(dataDir)); err != nil {
		return err
	}
	defer h.setDirectory(failover.Directory{})
	return writeMarker(dataDir, marker{Created: true, Sealed: true}.describing(dataDir))
}

// build restores a base backup. Old files keep the blocks that are right, unless they have a commit that the log lacks.
func (h *Host) build(ctx context.Context) error {
	dataDir, lock, err := h.vacant()
	if err != nil {
		return err
	}
	if err := errors.Join(markForBuilding(dataDir), lock.Close()); err != nil {
		return err
	}
	// No commit is waiting, and a restore needs more memory than the supervisor is allowed.
	defer debug.FreeOSMemory()
	defer debug.SetMemoryLimit(debug.SetMemoryLimit(math.MaxInt64))
	o := recovery.Options{Kind: recovery.Standby, Open: h.opts.OpenBackups, Dir: h.opts.Server.Dir, BinDir: h.opts.Server.BinDir, Logger: h.logger}
	// A standby that still has its label has replayed nothing, and so has no commit to lose.
	_, restoring := backup.Unfinished(dataDir)
	label := exists(dataDir, "backup_label")
	unused := label && exists(dataDir, standbySignal) && !restoring && !pgdata.IsUnfinished(dataDir)
	if control, _ := pgdata.ReadControl(dataDir); control != nil && (!label || unused) {
		o.Repair, o.AllowRewind = true, unused
		if err := keepConfiguration(dataDir); err != nil {
			return err
		}
	}
	job, err := recovery.Prepare(ctx, o)
	if err == nil {
		defer job.Close()
		_, err = job.Run(ctx)
	}
	if errors.Is(err, recovery.ErrNoBackup) && h.known().Pulse.Silent {
		return errors.New(err.Error() + ". No primary runs that could take one; if a new database was lost before its first backup, delete the log")
	} else if errors.Is(err, recovery.ErrNoBackup) {
		return errors.New(err.Error()) // which passes: the primary takes one
	} else if err != nil {
		return err
	}
	if err := putBackConfiguration(dataDir); err != nil {
		return err
	}
	defer h.setDirectory(failover.Directory{})
	return removeMarker(dataDir)
}

// configuration is what a repair must not take back to the time of the backup, as that could revive access that has been revoked.
var configuration = []string{"postgresql.conf", "pg_hba.conf", "pg_ident.conf", pgdata.AutoConf}

func keptPath(dataDir, name string) string { return filepath.Join(dataDir, ownPrefix+"_kept_"+name) }

func keepConfiguration(dataDir string) error {
	for _, name := range configuration {
		if !exists(dataDir, name) || exists(keptPath(dataDir, name)) {
			continue
		}
		text, err := os.ReadFile(filepath.Join(dataDir, name))
		if err == nil {
			err = pgdata.ReplaceFile(keptPath(dataDir, name), text)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// forgetConfiguration removes what was kept for a repair that did not happen.
func forgetConfiguration(dataDir string) error {
	for _, name := range configuration {
		if err := os.Remove(keptPath(dataDir, name)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}

func putBackConfiguration(dataDir string) error {
	for _, name := range configuration {
		if err := os.Rename(keptPath(dataDir, name), filepath.Join(dataDir, name)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}

// condemn has the directory built again, once its server has stopped.
func (h *Host) condemn(why string) error {
	if err := markForBuilding(h.dataDir()); err != nil {
		return err
	}
	h.life.Load().stop(why)
	return nil
}

func (h *Host) demote(ctx context.Context) error {
	s := h.supervisor.Load()
	control, err := pgdata.ReadControl(s.DataDir())
	if err != nil {
		return err
	}
	slots, err := os.ReadDir(filepath.Join(s.DataDir(), "pg_replslot"))
	m := marker{Timeline: control.Timeline}
	for _, slot := range slots {
		if pgwal.IsSlotName(slot.Name()) {
			m.Slots = append(m.Slots, slot.Name())
		}
	}
	if err := errors.Join(err, writeMarker(s.DataDir(), m)); err != nil {
		return err
	}
	err = s.Demote(ctx, h.log)
	if errors.Is(err, supervisor.ErrStrayFiles) || errors.Is(err, supervisor.ErrSalvaged) || errors.Is(err, btrlog.ErrTrimmed) {
		h.logger.Warn("the directory will be repaired from a base backup", "cause", err)
		err = markForBuilding(s.DataDir())
	}
	if err == nil {
		h.update(func(*failover.Facts) { h.deposed = false })
		h.setDirectory(failover.Directory{})
	}
	return err
}
