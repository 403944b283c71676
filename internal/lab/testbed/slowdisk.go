package testbed

import (
	byteorder "encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"
)

// NewSlowDisk is NewDisk for a device that takes a delay to empty its cache, as a network disk does. The
// device lies on a file that this process serves through FUSE, so every kind of sync is slowed alike.
func NewSlowDisk(t TB, size int64, delay func() time.Duration) *Disk {
	t.Helper()
	return newDisk(t, size, func(image *os.File) string {
		path := filepath.Join(Dir(t), "image")
		Must(t, os.WriteFile(path, nil, 0o600))
		fuse, err := unix.Open("/dev/fuse", unix.O_RDWR|unix.O_CLOEXEC, 0)
		Must(t, err)
		Must(t, unix.Mount("slow", path, "fuse", 0, fmt.Sprintf("fd=%d,rootmode=100000,user_id=0,group_id=0", fuse)))
		go slowFile{image, size, delay}.serve(fuse)
		t.Cleanup(func() { _ = unix.Unmount(path, unix.MNT_DETACH) })
		return path
	})
}

// slowFile is a FUSE file system that consists of one file.
type slowFile struct {
	image *os.File
	size  int64
	delay func() time.Duration
}

// From linux/fuse.h.
const (
	fuseGetattr, fuseOpen, fuseRead, fuseWrite, fuseRelease, fuseFsync, fuseInit = 3, 14, 15, 16, 18, 20, 26

	fuseRequestHeader, fuseReplyHeader, fuseWriteHeader = 40, 16, 40
	fuseMaxWrite                                        = 128 << 10
)

var native = byteorder.NativeEndian

func (f slowFile) serve(fuse int) {
	defer unix.Close(fuse)
	request, reply := make([]byte, 2*fuseMaxWrite), make([]byte, 2*fuseMaxWrite)
	for {
		n, err := unix.Read(fuse, request)
		if errors.Is(err, unix.EINTR) || errors.Is(err, unix.ENOENT) {
			continue
		} else if err != nil {
			return // it has been unmounted
		}
		size, errno := f.answer(native.Uint32(request[4:]), request[fuseRequestHeader:n], reply[fuseReplyHeader:])
		native.PutUint32(reply, uint32(fuseReplyHeader+size))
		native.PutUint32(reply[4:], uint32(-int32(errno)))
		copy(reply[8:fuseReplyHeader], request[8:])
		_, _ = unix.Write(fuse, reply[:fuseReplyHeader+size]) // some requests want no reply
	}
}

func (f slowFile) answer(operation uint32, in, out []byte) (size int, _ unix.Errno) {
	clear(out[:128])
	var err error
	switch operation {
	case fuseInit:
		const major, minor, bigWrites = 7, 23, 1 << 5
		native.PutUint32(out, major)
		native.PutUint32(out[4:], minor)
		native.PutUint32(out[12:], bigWrites)
		native.PutUint32(out[20:], fuseMaxWrite)
		size = 64
	case fuseGetattr:
		native.PutUint64(out, 3600) // seconds for which this holds
		native.PutUint64(out[24:], uint64(f.size))
		native.PutUint32(out[76:], unix.S_IFREG|0o600)
		size = 104
	case fuseOpen:
		const directIO = 1
		native.PutUint32(out[8:], directIO)
		size = 16
	case fuseRead:
		size, err = f.image.ReadAt(out[:native.Uint32(in[16:])], int64(native.Uint64(in[8:])))
	case fuseWrite:
		_, err = f.image.WriteAt(in[fuseWriteHeader:], int64(native.Uint64(in[8:])))
		size = copy(out, in[16:20]) + 4
	case fuseFsync:
		left := unix.NsecToTimespec(f.delay().Nanoseconds()) // time.Sleep is too coarse
		for errors.Is(unix.Nanosleep(&left, &left), unix.EINTR) {
		}
	case fuseRelease:
	default:
		return 0, unix.ENOSYS
	}
	if err != nil {
		return 0, unix.EIO
	}
	return size, 0
}
