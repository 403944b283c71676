package status

import (
	"fmt"
	"slices"
	"strings"

	"github.com/btrlog/pgbtrlog/internal/syncrep"
)

type problem struct {
	state State
	text  string
}

type problems []problem

func (p *problems) add(state State, format string, args ...any) {
	*p = append(*p, problem{state, flat(fmt.Sprintf(format, args...))})
}

func gravity(s State) int { return slices.Index(byGravity, s) }

func (p problems) worst(otherwise State) State {
	for _, one := range p {
		if gravity(one.state) > gravity(otherwise) {
			otherwise = one.state
		}
	}
	return otherwise
}

// judge fills in the verdicts. Unless surveyed, only the questions about logs have reached the nodes.
func (r *Report) judge(surveyed bool) {
	var found problems
	var down, databases []string
	for _, n := range r.Nodes {
		if !n.Up {
			down = append(down, n.Addr)
		}
	}
	up := len(r.Nodes) - len(down)
	switch asked := surveyed || slices.ContainsFunc(r.Logs, func(l Log) bool { return l.silent != nil }); {
	case !asked:
		found.add(Unknown, "the nodes could not be asked, since the store gave no key")
	case up < r.WriteQuorum:
		found.add(Stalled, "no write quorum: %d of %d nodes answer and a commit needs %d; down: %s", up, len(r.Nodes), r.WriteQuorum, list(down))
	case len(down) > 0:
		found.add(Degraded, "%d of %d nodes answer and a commit needs %d; down: %s", up, len(r.Nodes), r.WriteQuorum, list(down))
	}
	found = append(found, r.judgeRoom(up)...)
	shared := found.worst(Healthy)
	for i := range r.Logs {
		l := &r.Logs[i]
		own, best := l.judge(r, down), Healthy
		if l.Database != nil {
			best, databases = Protected, append(databases, l.Name)
		}
		l.State = append(problems{{state: shared}}, own...).worst(best)
		found = append(found, own...)
	}
	slices.SortStableFunc(found, func(a, b problem) int { return gravity(b.state) - gravity(a.state) })
	r.Problems = []string{}
	for _, p := range found {
		r.Problems = append(r.Problems, p.text)
	}
	switch {
	case len(found) > 0:
		r.State, r.Summary = found[0].state, found[0].text
		if r.State == Degraded && len(databases) > 0 {
			r.Summary = "commits are protected, but " + r.Summary
		}
	case len(databases) > 0:
		r.State, r.Summary = Protected, fmt.Sprintf("every commit of %s waits for %d of %d nodes", list(databases), r.WriteQuorum, len(r.Nodes))
	default:
		r.State, r.Summary = Healthy, fmt.Sprintf("%d of %d nodes are up; no database is protected here", up, len(r.Nodes))
	}
}

func (r *Report) judgeRoom(up int) (found problems) {
	var full, storeless []string
	for _, n := range r.Nodes {
		if n.Full {
			full = append(full, n.Addr)
		}
		if n.StoreFailing {
			storeless = append(storeless, n.Addr)
		}
	}
	if len(full) > 0 {
		state := Degraded
		if up-len(full) < r.WriteQuorum {
			state = Stalled
		}
		found.add(state, "appends are refused for lack of room on %s, until the archive catches up", list(full))
	}
	if len(storeless) > 0 {
		found.add(Degraded, "requests to the store fail on %s; commits will wait once a quorum is out of room", list(storeless))
	}
	return found
}

func (l *Log) judge(r *Report, down []string) (found problems) {
	if l.err != nil {
		found.add(Unknown, "log %s: %v", l.Name, l.err)
	}
	state := Degraded
	if len(r.Nodes)-len(l.silent)-len(l.strangers) < r.WriteQuorum && len(r.Nodes)-len(down) >= r.WriteQuorum {
		state = Stalled
	}
	if mute := slices.DeleteFunc(slices.Clone(l.silent), func(addr string) bool { return slices.Contains(down, addr) }); len(mute) > 0 {
		found.add(state, "log %s gets no answer from %s, which is up: see whether that node can read the store", l.Name, list(mute))
	}
	if len(l.strangers) > 0 {
		found.add(state, "log %s does not count the disk of %s yet; a running writer admits it", l.Name, list(l.strangers))
	}
	d := l.Database
	if d == nil {
		if l.expected && l.err == nil && l.Committed == 0 {
			found.add(Unprotected, "log %s is empty: no sink has streamed into it", l.Name)
		}
		return found
	}
	switch {
	case d.Fenced && !l.WriterLive:
		found.add(Stalled, "timeline %d of log %s is fenced, and no sink streams a successor: finish the failover, or lift the fence", d.Timeline, l.Name)
	case d.Waits == syncrep.Always:
	case d.Waits != waitsUnknown:
		found.add(Unprotected, "the primary of log %s can commit without the sink: %s", l.Name, d.reason)
	case l.WriterLive:
		found.add(Unknown, "the sink of log %s has not reported whether its primary waits; if that lasts, see the sink's messages", l.Name)
	case d.lastWaits == syncrep.Always:
		found.add(Stalled, "no sink streams into log %s: commits wait, unless the primary has since been told not to", l.Name)
	default:
		found.add(Unprotected, "no sink streams into log %s, and its primary was not last seen waiting for one", l.Name)
	}
	for _, f := range d.Followers {
		if f.Problem != "" {
			found.add(Degraded, "follower %s of log %s is not following: %s", f.Name, l.Name, f.Problem)
		}
	}
	return found
}

func list(names []string) string {
	const most = 8
	if len(names) > most {
		return fmt.Sprintf("%s and %d more", strings.Join(names[:most], ", "), len(names)-most)
	}
	return strings.Join(names, ", ")
}
