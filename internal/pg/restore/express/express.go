// Package express hands PostgreSQL a segment that was read ahead, before the rest of the program has started.
//
// Recovery waits for a new process at every segment, and most of that time goes to initialising packages that
// such a call never uses. Go initialises a package once its imports are done, so this one imports only syscall.
//
// It decides nothing. A call that went the whole way leaves a pass if the next one like it would only have to
// rename a file. Any call without a pass or without its file goes the whole way too.
package express

import "syscall"

const (
	// CacheDir is the cache of a recovery, from its data directory.
	CacheDir = "base/pgsql_tmp/pgsql_tmp_btrlog_cache"
	// SegmentsDir lies in a cache, and is locked by the process that fills it.
	SegmentsDir = "wal"
	// MarkerSuffix ends the name of an empty file that stands for the segment that comes next.
	MarkerSuffix = ".next"
	// ReadAheadVariable turns a copy of a restore command into the process that fills the cache.
	ReadAheadVariable = "_BTRLOG_READ_AHEAD"

	// These bound the wait for that segment.
	maxPauses, pauseNanos = 100, 1e6
)

// The pass is a symbolic link. Its text is the fingerprint of a call, and then what comes before a
// segment's name in its path. The number is the version, and any other is no pass.
const passPath = CacheDir + "/pass1"

// Allow leaves a pass for calls that differ from this process's only in the segment's name.
// It ignores errors, which only cost time.
func Allow(pathPrefix, name, dest string) {
	if c, ok := thisCall(); ok && c.name == name && c.dest == dest {
		_ = syscall.Symlink(c.fingerprint+pathPrefix, passPath)
	}
}

// Revoke removes the pass.
func Revoke() { _ = syscall.Unlink(passPath) }

// Take reports whether this process has a pass, and has moved its segment into place.
func Take() bool {
	var text [512]byte
	n, err := syscall.Readlink(passPath, text[:])
	if err != nil {
		return false
	}
	c, ok := thisCall()
	size := len(c.fingerprint)
	if !ok || n < size || string(text[:size]) != c.fingerprint || !IsPrivate(CacheDir) {
		return false
	}
	if syscall.Lstat(c.dest, new(syscall.Stat_t)) == nil { // PostgreSQL removes it beforehand
		return false
	}
	path := string(text[size:n]) + c.name
	// Going the whole way meanwhile would only take a core from the reading.
	for range maxPauses {
		if syscall.Access(path+MarkerSuffix, 0) != nil || !isBeingFilled() {
			break
		}
		_ = syscall.Nanosleep(&syscall.Timespec{Nsec: pauseNanos}, nil)
	}
	return syscall.Rename(path, c.dest) == nil
}

func isBeingFilled() bool {
	fd, err := syscall.Open(CacheDir+"/"+SegmentsDir, syscall.O_RDONLY|syscall.O_CLOEXEC, 0)
	if err != nil {
		return false
	}
	defer func() { _ = syscall.Close(fd) }()
	return syscall.Flock(fd, syscall.LOCK_EX|syscall.LOCK_NB) == syscall.EWOULDBLOCK
}

// IsPrivate reports whether dir is a directory into which no other user could have put WAL.
func IsPrivate(dir string) bool {
	var stat syscall.Stat_t
	return syscall.Lstat(dir, &stat) == nil && stat.Mode&syscall.S_IFMT == syscall.S_IFDIR && int(stat.Uid) == syscall.Geteuid() && stat.Mode&0o077 == 0
}

// call is a command line that ends with a segment's name and its destination.
type call struct {
	name, dest string
	// fingerprint covers the other arguments, the flags in the environment, the database and the machine's boot.
	fingerprint string
}

func thisCall() (c call, ok bool) {
	const longestLine, systemIDSize, bootIDSize = 4096, 8, 36
	if _, set := syscall.Getenv(ReadAheadVariable); set {
		return c, false // it has its parent's arguments, but nobody waits for that segment any more
	}
	line := readStart("/proc/self/cmdline", longestLine)
	system, boot := readStart("global/pg_control", systemIDSize), readStart("/proc/sys/kernel/random/boot_id", bootIDSize)
	if len(line) == longestLine || len(system) != systemIDSize || len(boot) != bootIDSize {
		return c, false
	}
	line, c.dest = cutLast(line)
	line, c.name = cutLast(line)
	all := system + boot + line + c.dest
	for _, variable := range syscall.Environ() {
		if prefix := "BTRLOG_"; len(variable) > len(prefix) && variable[:len(prefix)] == prefix {
			all += "\x00" + variable
		}
	}
	c.fingerprint = hash(all)
	return c, isSegmentName(c.name)
}

// readStart returns up to size bytes of a file, and none after an error.
func readStart(path string, size int) string {
	fd, err := syscall.Open(path, syscall.O_RDONLY|syscall.O_CLOEXEC, 0)
	if err != nil {
		return ""
	}
	defer func() { _ = syscall.Close(fd) }()
	start := make([]byte, size)
	n, _ := syscall.Read(fd, start)
	return string(start[:max(n, 0)])
}

// cutLast takes the last of some words, each of which ends with a zero byte.
func cutLast(words string) (rest, last string) {
	end := max(len(words)-1, 0)
	start := end
	for start > 0 && words[start-1] != 0 {
		start--
	}
	return words[:start], words[start:end]
}

func isSegmentName(name string) bool {
	for _, r := range name {
		if (r < '0' || r > '9') && (r < 'A' || r > 'F') {
			return false
		}
	}
	return len(name) == 24
}

// hash is 64-bit FNV-1a, as 16 letters.
func hash(s string) string {
	sum := uint64(14695981039346656037)
	for i := range len(s) {
		sum = (sum ^ uint64(s[i])) * 1099511628211
	}
	var letters [16]byte
	for i := range letters {
		letters[i], sum = 'a'+byte(sum&0xf), sum>>4
	}
	return string(letters[:])
}
