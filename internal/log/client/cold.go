package client

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/btrlog/pgbtrlog/internal/log/archive"
	"github.com/btrlog/pgbtrlog/internal/log/metadata"
	"github.com/btrlog/pgbtrlog/internal/log/transport"
	"github.com/btrlog/pgbtrlog/internal/sys/store"
)

// cold is a reader's work on the archive.
type cold struct {
	busy    bool // with a listing
	objects []archive.Object
	// From the reader's next record on, blocks are being unpacked, and then come the objects being fetched.
	// Only the former take their full size, so reading far ahead needs little memory, and that stays in the cache.
	unpacks []*unpack
	reads   []*objectRead
	damaged []damagedObject
	missing uint64 // the record that the last listing lacked
	err     error  // the last outage
}

type objectRead struct {
	object archive.Object
	to     uint64
	done   bool
	blocks []archive.Packed // that nobody unpacks yet
	err    error
}

type unpack struct {
	of      *objectRead
	done    bool
	records [][]byte
	err     error
}

type damagedObject struct {
	archive.Object
	err error
}

func (c *cold) missed(lsn uint64) bool { return c.missing == lsn }

// covering returns the sound object that holds an LSN and reaches furthest, so that overlaps cost nothing.
func (c *cold) covering(lsn uint64) (best archive.Object, ok bool) {
	for _, o := range c.objects {
		if o.First <= lsn && o.Through >= lsn && o.Through > best.Through &&
			!slices.ContainsFunc(c.damaged, func(d damagedObject) bool { return d.Key == o.Key }) {
			best, ok = o, true
		}
	}
	return best, ok
}

func (r *Reader) stepCold() time.Duration {
	c := &r.cold
	if len(c.unpacks) > 0 && c.unpacks[0].done {
		u := c.unpacks[0]
		if u.err != nil {
			return r.readFailed(u.of.object, u.err)
		}
		c.unpacks, c.err = slices.Delete(c.unpacks, 0, 1), nil
		r.deliver(u.records...)
	}
	r.startUnpacks()
	from := r.next
	if n := len(c.reads); n > 0 {
		if read := c.reads[0]; len(c.unpacks) == 0 && read.done && read.err != nil {
			return r.readFailed(read.object, read.err)
		}
		from = c.reads[n-1].to + 1
	} else if n := len(c.unpacks); n > 0 {
		from = c.unpacks[n-1].of.to + 1
	}
	for len(c.reads) < r.group.Bounds.OrDefault().ReadAhead && from <= r.to {
		o, ok := c.covering(from)
		if !ok {
			break
		}
		r.read(o, from, min(o.Through, r.to))
		from = o.Through + 1
	}
	switch {
	case len(c.reads) > 0 || len(c.unpacks) > 0 || c.busy || r.Done():
	case r.next > r.Archived && r.tried == 0 && r.group.Nodes > 0 && len(c.objects) > 0:
		c.objects, r.inCold, r.heardAt = nil, false, 0 // the rest is probably still on the nodes
	default:
		r.list()
	}
	return transport.Never
}

func (r *Reader) read(o archive.Object, from, to uint64) {
	read, log := &objectRead{object: o, to: to}, r.meta.ID
	r.cold.reads = append(r.cold.reads, read)
	r.group.Env.Go(func(ctx context.Context, s store.Store) {
		read.blocks, read.err = o.Fetch(ctx, s, log, from, to)
	}, func() { read.done = true })
}

// startUnpacks goes on with the blocks that have been fetched, up to the first object that has not.
func (r *Reader) startUnpacks() {
	c := &r.cold
	for len(c.unpacks) < r.group.Bounds.OrDefault().UnpackAhead && len(c.reads) > 0 && c.reads[0].done && c.reads[0].err == nil {
		read := c.reads[0]
		u, block := &unpack{of: read}, read.blocks[0]
		c.unpacks, read.blocks = append(c.unpacks, u), read.blocks[1:]
		if len(read.blocks) == 0 {
			c.reads = slices.Delete(c.reads, 0, 1)
		}
		r.group.Env.Go(func(context.Context, store.Store) { u.records, u.err = block.Records() }, func() { u.done = true })
	}
}

// readFailed drops all that was read ahead, and returns when to step again.
func (r *Reader) readFailed(o archive.Object, err error) time.Duration {
	c := &r.cold
	c.reads, c.unpacks, c.err = nil, nil, nil
	switch {
	case errors.Is(err, metadata.ErrDamaged):
		c.damaged = slices.DeleteFunc(c.damaged, func(d damagedObject) bool { return d.Through < r.next })
		c.damaged = append(c.damaged, damagedObject{o, err})
	case metadata.Permanent(err):
		r.Err = err
	default: // an outage, or a trim since the listing
		c.objects, c.err = nil, err
		r.retryLater()
	}
	return r.group.Env.Now()
}

// retryLater starts the search for the next record over.
func (r *Reader) retryLater() {
	r.tried, r.lack, r.heardAt, r.inCold = 0, 0, 0, r.group.Nodes == 0
	r.pause.delay(r.group.Env.Now(), 10*time.Millisecond, Renew)
}

// list looks for the next record in the archive. Nodes upload before they evict, so only a listing
// that began after their word proves a record lost; and only metadata read after it rules out a trim.
func (r *Reader) list() {
	c, l, lsn := &r.cold, r.meta, r.next
	expected := lsn <= r.Archived || r.group.Nodes > 0 && r.lack == 1<<r.group.Nodes-1
	ahead := int(min(r.to-lsn, uint64(r.group.Bounds.OrDefault().ListAhead)))
	var found []archive.Object
	var err error
	c.busy = true
	r.group.Env.Go(func(ctx context.Context, s store.Store) {
		found, err = archive.Find(ctx, s, l, lsn, ahead)
		if err == nil && !slices.ContainsFunc(found, func(o archive.Object) bool { return o.First <= lsn }) {
			l, err = l.Reload(ctx, s)
		}
	}, func() {
		c.busy, c.objects, c.err = false, found, nil
		switch {
		case metadata.Permanent(err):
			r.Err = err
		case err != nil:
			c.objects, c.err = nil, err
			r.retryLater()
		default:
			r.meta = l
			r.listed(expected)
		}
	})
}

func (r *Reader) listed(expected bool) {
	c := &r.cold
	if _, ok := c.covering(r.next); ok {
		return
	}
	r.checkTrimmed()
	if r.Err != nil {
		return
	}
	// A node may still hold what the archive has lost, so they are all asked first.
	if r.group.Nodes == 0 || expected && c.missed(r.next) {
		r.Err = r.damage()
	}
	c.objects, c.missing = nil, r.next
	r.retryLater()
}

// damage names the records from the next one on that nothing holds.
func (r *Reader) damage() error {
	e := &metadata.RangeError{First: r.next, Last: min(r.to, max(r.Archived, r.next))}
	e.Err = metadata.Errorf(metadata.ErrDamaged, "log %q has a hole: they are missing from the archive %s", r.meta.Name, r.meta.ArchiveDir())
	if r.group.Nodes == 0 {
		e.Last = r.to
	} else if r.lack != 0 {
		e.Last = min(r.to, r.resume-1)
	}
	for _, o := range r.cold.objects {
		if o.First > r.next {
			e.Last = min(e.Last, o.First-1)
		}
	}
	for _, d := range r.cold.damaged {
		if d.First <= r.next && r.next <= d.Through {
			e.Last, e.Err = min(e.Last, d.Through), d.err
		}
	}
	e.Last = max(e.Last, e.First)
	return e
}
