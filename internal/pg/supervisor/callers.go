package supervisor

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/btrlog/pgbtrlog/internal/pg/pgwal"
	"github.com/btrlog/pgbtrlog/internal/pg/postmaster"
	"github.com/btrlog/pgbtrlog/internal/pg/waldir"
	"github.com/btrlog/pgbtrlog/internal/sys/seccomp"
)

// callers tells the server's WAL syncs from those of everything else that inherits the filter, such as
// archive_command, COPY PROGRAM and extensions. To take a WAL sync for another would acknowledge a commit
// without the log, so a call passes only on evidence.
type callers struct {
	listener *seccomp.Listener
	dir      *os.File // pg_wal
	prefix   []byte   // its path, as /proc shows it
	server   int      // the postmaster's process ID
	name     string   // of the last segment that was synced
}

func newCallers(listener *seccomp.Listener, dataDir string) (*callers, error) {
	dir, err := os.Open(filepath.Join(dataDir, "pg_wal"))
	if err != nil {
		return nil, err
	}
	path, err := os.Readlink(fmt.Sprint("/proc/self/fd/", dir.Fd()))
	if err != nil {
		return nil, errors.Join(err, dir.Close())
	}
	return &callers{listener: listener, dir: dir, prefix: []byte(path + "/")}, nil
}

// segment returns the name of the segment in pg_wal that a call's caller has been writing, or "" if the call is
// for anything else. It fails with ENOENT if the caller or its descriptor is gone.
func (c *callers) segment(call seccomp.Call) (string, error) {
	path, err := c.listener.Path(call)
	if (errors.Is(err, unix.EACCES) || errors.Is(err, unix.EPERM)) && c.isOtherProgram(call.Pid) {
		return "", nil // it hides its descriptors, as programs that hold keys do
	} else if err != nil {
		return "", err
	}
	slash := bytes.LastIndexByte(path, '/') + 1
	inDir, name := bytes.Equal(path[:slash], c.prefix), path[slash:]
	if string(name) != c.name && !pgwal.IsSegmentName(string(name)) {
		return "", nil
	}
	// Whoever only reads a segment holds no lock, so the server may be writing beside it.
	if writable, err := c.listener.Writable(call); err != nil || !writable {
		return "", err
	}
	if !inDir { // pg_wal may have been moved
		if same, err := c.isInDir(call, string(name)); err != nil || !same {
			return "", err
		}
	}
	if string(name) != c.name {
		c.name = string(name)
	}
	return c.name, nil
}

// checkNotMoved fails if a call for a file that is no segment in pg_wal is a WAL sync all the same, because somebody has
// removed or renamed the segment that the server has open. Such a file holds the server's WAL from next on, the first byte that the log lacks.
func (c *callers) checkNotMoved(call seccomp.Call, wal waldir.Layout, next pgwal.Pos) error {
	if c.isOtherProgram(call.Pid) {
		return nil
	}
	stat, err := c.listener.Stat(call)
	if err != nil || stat.Mode&unix.S_IFMT != unix.S_IFREG || stat.Size != int64(wal.SegmentSize) {
		return err
	}
	if writable, err := c.listener.Writable(call); err != nil || !writable {
		return err
	}
	f, err := c.listener.Open(call)
	if err != nil {
		return err
	}
	defer f.Close()
	header := make([]byte, longestPageHeader)
	if _, err := io.ReadFull(f, header); err != nil {
		return err
	}
	start, _ := pgwal.PageOf(header)
	parser := pgwal.NewParser(pgwal.Config{SegmentSize: wal.SegmentSize, SystemID: wal.SystemID, PageSize: wal.PageSize}, wal.SegmentSize.Start(start))
	if start < wal.SegmentSize.Start(next) || !parser.Accept(header, nil) {
		return nil
	}
	path, _ := c.listener.Path(call) // only for the message
	return fmt.Errorf("the WAL file that the server writes has been removed or renamed: it is now %s", path)
}

func (c *callers) isInDir(call seccomp.Call, name string) (bool, error) {
	theirs, err := c.listener.Stat(call)
	if err != nil {
		return false, err
	}
	var ours unix.Stat_t
	if err := unix.Fstatat(int(c.dir.Fd()), name, &ours, 0); err != nil && !errors.Is(err, unix.ENOENT) {
		return false, err
	}
	return ours.Dev == theirs.Dev && ours.Ino == theirs.Ino, nil
}

func (c *callers) isOtherProgram(pid int) bool {
	theirs, ours := postmaster.ReadProc(pid, "comm"), postmaster.ReadProc(c.server, "comm")
	return len(theirs) > 0 && len(ours) > 0 && !bytes.Equal(theirs, ours)
}

// isReceiver reports whether a process's title is that of a standby's walreceiver. It follows the last
// colon, since cluster_name comes before it.
func isReceiver(title []byte) bool {
	title, _, _ = bytes.Cut(title, []byte{0})
	return bytes.HasPrefix(title[bytes.LastIndexByte(title, ':')+1:], []byte(" walreceiver"))
}
