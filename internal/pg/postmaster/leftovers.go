package postmaster

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"time"

	"golang.org/x/sys/unix"
)

// ErrBusy means that another process uses the data directory.
var ErrBusy = errors.New("in use")

const (
	// vacatePatience is how long an earlier server may take to go. In an immediate shutdown, PostgreSQL kills what is left after 5 s.
	vacatePatience = 10 * time.Second
	vacatePoll     = 10 * time.Millisecond
)

// Lock keeps other btrlog processes out of a data directory until the file is closed.
func Lock(dataDir string) (*os.File, error) {
	dir, err := os.Open(dataDir)
	if err != nil {
		return nil, err
	}
	var stat unix.Stat_t
	if err = unix.Fstat(int(dir.Fd()), &stat); err == nil && int(stat.Uid) != os.Geteuid() {
		err = misconfigured("%s belongs to the user with ID %d; run this command as that user", dataDir, stat.Uid)
	}
	if err == nil {
		err = unix.Flock(int(dir.Fd()), unix.LOCK_EX|unix.LOCK_NB)
	}
	if errors.Is(err, unix.EWOULDBLOCK) {
		err = fmt.Errorf("%s is %w by another btrlog", dataDir, ErrBusy)
	}
	if err != nil {
		_ = dir.Close()
		return nil, err
	}
	return dir, nil
}

// AwaitVacant returns once no process of an earlier server can write to the data directory. It kills those that
// this process has adopted, and gives any others time to go. As PostgreSQL does, it goes by the shared memory.
func AwaitVacant(ctx context.Context, dataDir string) error {
	for deadline := time.Now().Add(vacatePatience); ; time.Sleep(vacatePoll) {
		last, err := loadPidFile(dataDir)
		if err != nil {
			return err
		}
		var memory unix.SysvShmDesc
		if _, err := unix.SysvShmCtl(last.memoryID, unix.IPC_STAT, &memory); err != nil || int(memory.Cpid) != last.pid || memory.Nattch == 0 {
			if !livesIn(last.pid, dataDir) {
				return nil
			}
		}
		if err := ctx.Err(); err != nil {
			return err
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("%s is %w by the server that had process ID %d, or by its children; stop them first", dataDir, ErrBusy, last.pid)
		}
		for _, orphan := range orphans(0) {
			if livesIn(orphan, dataDir) {
				_ = unix.Kill(orphan, unix.SIGKILL) // it may have just ended
			}
		}
	}
}

// livesIn tells a server's process from one that has its ID by chance, as after a reboot.
func livesIn(pid int, dataDir string) bool {
	theirs, err := os.Stat(filepath.Join("/proc", strconv.Itoa(pid), "cwd"))
	ours, oursErr := os.Stat(dataDir)
	return err == nil && oursErr == nil && os.SameFile(theirs, ours) && pid != os.Getpid() && pid != os.Getppid()
}

// RemoveStalePidFile removes what a killed server has left. PostgreSQL would refuse to start if any process of
// its user now had that ID, which after a container's restart is likely. AwaitVacant must have succeeded.
func RemoveStalePidFile(dataDir string) error {
	err := os.Remove(filepath.Join(dataDir, pidFileName))
	if errors.Is(err, os.ErrNotExist) {
		return nil
	}
	return err
}

// Claim is AwaitVacant that also takes PostgreSQL's own lock, postmaster.pid, so that no other server can start while
// this process works on the files. A server that this process starts takes the lock over. The caller has the Lock.
func Claim(ctx context.Context, dataDir string) error {
	path := filepath.Join(dataDir, pidFileName)
	create := func() (*os.File, error) { return os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600) }
	f, err := create()
	if errors.Is(err, os.ErrExist) {
		if err := AwaitVacant(ctx, dataDir); err != nil {
			return err
		}
		if err := RemoveStalePidFile(dataDir); err != nil {
			return err
		}
		f, err = create()
	}
	if errors.Is(err, os.ErrExist) {
		return fmt.Errorf("%s is %w by a server that has just started", dataDir, ErrBusy)
	} else if err != nil {
		return err
	}
	// PostgreSQL refuses an empty file, which a power cut could leave without the sync.
	_, err = fmt.Fprintf(f, "%d\n%s\n", os.Getpid(), dataDir)
	return errors.Join(err, f.Sync(), f.Close())
}

// Unclaim gives up what Claim took, unless a server has taken it over.
func Unclaim(dataDir string) {
	if last, _ := loadPidFile(dataDir); last.pid == os.Getpid() {
		_ = RemoveStalePidFile(dataDir) // any later server takes it for stale
	}
}

// Adopt makes this process the parent of its descendants' orphans, as the first process of a container is anyway.
func Adopt() error {
	return os.NewSyscallError("prctl", unix.Prctl(unix.PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0))
}

// Reap collects the adopted processes that have ended. server, which may be 0, is left to its Server.
func Reap(server int) {
	for _, orphan := range orphans(server) {
		_, _ = unix.Wait4(orphan, nil, unix.WNOHANG, nil) // one that still runs is left
	}
}

// orphans lists this process's children in other sessions. Those in its own were started by code that will wait for them.
func orphans(except int) (pids []int) {
	own, _ := unix.Getsid(0)
	entries, _ := os.ReadDir("/proc")
	for _, entry := range entries {
		pid, err := strconv.Atoi(entry.Name())
		if err != nil || pid == except {
			continue
		}
		const parent, session = 1, 3
		if stat := Stat(pid); len(stat) > session && stat[parent] == strconv.Itoa(os.Getpid()) && stat[session] != strconv.Itoa(own) {
			pids = append(pids, pid)
		}
	}
	return pids
}
