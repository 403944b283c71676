package diskwal

import (
	"maps"
	"sync"
	"sync/atomic"
)

// Pool is the files that no ring is using. It is safe for concurrent use.
type Pool struct {
	disk     Disk
	salt     uint64
	fileSize int
	limit    int
	durable  []atomic.Uint64 // each ring's last durable batch

	// These belong to whoever calls Grow, Witness and Disown.
	manifest    manifest
	unwitnessed bool

	// overdrawn means that the reserve is being used, and so that appends must wait.
	overdrawn atomic.Bool

	mu       sync.Mutex
	free     []int
	claims   map[int]int // above one, how many times a file must be given up before it is free
	plain    map[int]int // as in the manifest
	unsealed []int       // free, but of format 1, so that Grow must seal them first
	files    int
	wanted   int  // the largest request that failed
	stuck    bool // the file system refused another file
}

// idle counts the files that no ring has.
func (p *Pool) idle() int { return len(p.free) + len(p.unsealed) }

// left returns how many more files there can ever be to take, and how many of those are the reserve.
func (p *Pool) left() (files, reserve int) {
	limit := p.limit
	if p.stuck {
		limit = p.files
	}
	return p.idle() + limit - p.files, max(1, min(2, limit/3), limit/8)
}

// spendable returns how many more files appends may ever get.
func (p *Pool) spendable() int {
	files, reserve := p.left()
	return files - reserve
}

func (p *Pool) unlock() {
	p.overdrawn.Store(p.spendable() < 0)
	p.mu.Unlock()
}

// take returns n files or none.
func (p *Pool) take(n int, need Need) []int {
	p.mu.Lock()
	defer p.unlock()
	if files, reserve := p.left(); need == ForAppend && n > files-reserve || need == ForRepair && n > files-reserve/2 {
		return nil
	}
	if n > len(p.free) {
		p.wanted = max(p.wanted, n)
		return nil
	}
	files := p.free[:n:n]
	p.free = p.free[n:]
	return files
}

func (p *Pool) give(file int) {
	p.mu.Lock()
	defer p.unlock()
	if p.claims[file] > 1 {
		p.claims[file]--
		return
	}
	if p.plain[file] != 0 {
		p.unsealed = append(p.unsealed, file)
	} else {
		p.free = append(p.free, file)
	}
}

// low reports whether it is time to make old files reusable, before more must be made.
func (p *Pool) low() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.idle() <= p.files/4 || p.wanted > p.idle() || p.spendable() <= 0
}

// Usage returns the bytes in files that are in use, and the most that there can be.
func (p *Pool) Usage() (used, limit int64) {
	if p == nil {
		return 0, 0
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	size := int64(p.fileSize)
	return int64(p.files-p.idle()) * size, int64(p.limit) * size
}

// Feeds returns how many of the given rings may be put to use. Each that ever was keeps up to two
// files, so with too many none could get its next one, and appends would be refused for good.
func (p *Pool) Feeds(rings int) int {
	if p == nil {
		return rings
	}
	const forFirst = 5 // its own two, and the largest record
	p.mu.Lock()
	defer p.mu.Unlock()
	usable := p.spendable() + p.files - p.idle()
	return min(rings, 1+max(0, usable-forFirst)/2)
}

// Short reports whether Grow should be called.
func (p *Pool) Short() bool {
	if p == nil {
		return false
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.free) >= p.wanted {
		p.wanted = 0
	}
	return len(p.unsealed) > 0 || p.files < p.limit && (p.stuck || len(p.free) < max(1, p.files/8, p.wanted))
}

// Grow makes one more file ready for use. It blocks, and only one call may run at a time.
// After a failure, such as a full file system, the WAL makes do with the files that it has.
func (p *Pool) Grow() error {
	p.mu.Lock()
	file, old := p.files, len(p.unsealed) > 0
	if old {
		file = p.unsealed[0]
	}
	p.mu.Unlock()

	m := p.manifest
	m.Files, m.Plain = max(m.Files, file+1), maps.Clone(m.Plain)
	delete(m.Plain, file)
	err := p.disk.Fill(file, sealer{p.salt, file}.blank(p.fileSize))
	if err == nil {
		err = p.disk.WriteManifest(m.encode())
	}

	p.mu.Lock()
	defer p.unlock()
	p.stuck = err != nil
	if err != nil {
		return err
	}
	if old {
		p.unsealed = p.unsealed[1:]
	}
	p.manifest, p.plain, p.files, p.free = m, m.Plain, m.Files, append(p.free, file)
	return nil
}

// Exhausted reports whether appends have had all the files that they may get.
func (p *Pool) Exhausted() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.spendable() <= 0
}
