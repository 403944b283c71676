package recovery

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"
	"time"

	"github.com/btrlog/pgbtrlog/internal/pg/pgdata"
	"github.com/btrlog/pgbtrlog/internal/pg/pgwal"
	"github.com/btrlog/pgbtrlog/internal/pg/postmaster"
	"github.com/btrlog/pgbtrlog/walsource"
)

// gateCommand is the restore_command during a replay. It names the file on one pipe, waits on another until the feed
// has put it into pg_wal, and says that the archive lacks it, so that PostgreSQL looks there. It starts no program
// and copies nothing. If this process has gone, it stops the recovery.
const gateCommand = `echo %f >&3 && read -r go <&4 && exit 1; exit 255`

// replay brings the directory to the stop, and has PostgreSQL begin a timeline there.
func (j *Job) replay(ctx context.Context, s *server) error {
	promoted, err := j.dir.promoted()
	for err == nil && !promoted {
		if err = j.noteParameters(); err != nil {
			break
		}
		before := maps.Clone(j.dir.state.Parameters)
		err = j.replayOnce(ctx, s)
		// PostgreSQL gives up if the primary was restarted with room for more prepared transactions, and used it.
		if _, failed := errors.AsType[*serverError](err); failed {
			if j.noteParameters() == nil && !maps.Equal(before, j.dir.state.Parameters) {
				err = nil
				continue
			}
		}
		promoted = true
	}
	return adviseOnDamage(err)
}

// noteParameters keeps the primary's settings from the control file, where the promotion will overwrite them.
func (j *Job) noteParameters() error {
	control, err := pgdata.ReadControl(j.dir.path)
	if err != nil || control.Timeline > j.Plan.Stop.Timeline {
		return err
	}
	highest := control.Parameters()
	for name, value := range j.dir.state.Parameters {
		highest[name] = max(highest[name], value)
	}
	if maps.Equal(highest, j.dir.state.Parameters) {
		return nil
	}
	j.dir.state.Parameters = highest
	return j.dir.saveState()
}

// prepareWAL undoes a promotion that was cut short, and returns where PostgreSQL will begin to read.
func (j *Job) prepareWAL() (pgwal.Pos, error) {
	d := j.dir
	if err := errors.Join(d.clearWAL(), pgdata.ReplaceFile(d.file(recoverySignal), nil)); err != nil {
		return 0, err
	}
	// PostgreSQL takes the first timeline ID that has no history file.
	for t := pgwal.Timeline(2); t < d.state.Timeline; t++ {
		file, err := j.branch.snapshot.History(t)
		if errors.Is(err, walsource.ErrAbsent) {
			file, err = fmt.Appendf(nil, "# Timeline %d never reached the log.\n", t), nil
		}
		if err == nil {
			err = pgdata.ReplaceFile(d.file("pg_wal", pgwal.HistoryName(t)), file)
		}
		if err != nil {
			return 0, err
		}
	}
	label, err := os.ReadFile(d.file("backup_label"))
	if errors.Is(err, fs.ErrNotExist) {
		_, redo, err := pgdata.Checkpoint(d.path)
		return redo, err
	} else if err != nil {
		return 0, err
	}
	_, redo, err := pgdata.ReadLabel(bytes.NewReader(label), j.branch.SegmentSize)
	return redo, err
}

// replayOnce runs the server until it has promoted itself, and stops it.
func (j *Job) replayOnce(ctx context.Context, s *server) error {
	from, err := j.prepareWAL()
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	f, fed := j.newFeed(from), make(chan struct{})
	go func() {
		defer close(fed)
		if err := f.run(ctx); err != nil {
			cancel(err)
		}
	}()
	defer func() {
		cancel(nil)
		<-fed
	}()

	g, err := openGate(ctx)
	if err != nil {
		return err
	}
	defer g.close()
	running, err := s.start("@btrlog-"+j.dir.state.ID, "reject", g.theirs, slices.Concat(parameterSettings(j.dir.state.Parameters),
		[]string{"restore_command=" + gateCommand, fmt.Sprint("recovery_target_timeline=", j.Plan.Stop.Timeline)}))
	if err != nil {
		return err
	}
	err = j.serve(ctx, running, g, f)
	if err = errors.Join(err, running.stop(err == nil)); err != nil {
		return err
	}
	cancel(nil) // the feed has ended, unless the server promoted itself too early, which prove reports
	<-fed
	j.dir.state.LastCommit = f.lastCommit
	return j.dir.saveState()
}

// serve lets each of the server's requests through once its segment is ready, until the server has promoted itself.
func (j *Job) serve(ctx context.Context, running *process, g *gate, f *feed) error {
	progress, end := j.o.Reporter.Begin("replaying")
	defer end()
	size, start, stop := j.branch.SegmentSize, j.Plan.Backup.Start.Pos, j.Plan.Stop.Pos
	poll := time.NewTicker(statePoll)
	defer poll.Stop()
	var ready, wanted, furthest pgwal.Pos
	for waiting := false; ; {
		select {
		case name := <-g.asked:
			if err := j.noteParameters(); err != nil {
				return err
			}
			waiting, wanted = true, 0
			if _, p, err := size.ParseName(name); err == nil {
				wanted = min(p, size.Start(stop-1))
				furthest = max(furthest, wanted)
				replace(f.wanted, furthest)
				progress(int64(max(wanted, start)-start), int64(stop-start))
			}
		case ready = <-f.ready:
		case <-poll.C:
			if running.State() == postmaster.Ready {
				progress(int64(stop-start), int64(stop-start))
				return nil
			}
		case <-running.Done:
			return running.failure()
		case <-ctx.Done():
			return context.Cause(ctx)
		}
		if waiting && (wanted == 0 || wanted < ready) {
			waiting = false
			if _, err := g.answers.WriteString("\n"); err != nil {
				return err
			}
		}
	}
}

// gate is the two pipes of gateCommand.
type gate struct {
	asked             chan string
	requests, answers *os.File
	theirs            []*os.File // the server's descriptors 3 and 4
}

func openGate(ctx context.Context) (*gate, error) {
	requests, asking, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	hearing, answers, err := os.Pipe()
	if err != nil {
		return nil, errors.Join(err, requests.Close(), asking.Close())
	}
	g := &gate{make(chan string), requests, answers, []*os.File{asking, hearing}}
	go func() {
		for lines := bufio.NewScanner(requests); lines.Scan(); {
			select {
			case g.asked <- lines.Text():
			case <-ctx.Done():
			}
		}
	}()
	return g, nil
}

func (g *gate) close() {
	for _, f := range append(g.theirs, g.requests, g.answers) {
		_ = f.Close()
	}
}

// prove checks where PostgreSQL itself says that its replay ended.
func (j *Job) prove() error {
	d := j.dir
	control, err := pgdata.ReadControl(d.path)
	if err != nil {
		return err
	}
	file, err := os.ReadFile(d.file("pg_wal", pgwal.HistoryName(control.Timeline)))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	var reached walsource.Point
	if history, _ := pgwal.ParseHistory(control.Timeline, file); len(history) > 0 {
		reached = walsource.Point{Timeline: history[len(history)-1].Parent, Pos: history.Begin()}
	}
	if reached == j.Plan.Stop && control.Timeline == d.state.Timeline {
		j.o.Reporter.Say("Replayed to %v, as PostgreSQL's history file confirms.", reached)
		return nil
	}
	d.state.Backup = "" // so that the next run starts again
	return errors.Join(fmt.Errorf("PostgreSQL began timeline %d at %v, but was to begin timeline %d at %v, so commits may be missing; %s will not start",
		control.Timeline, reached, d.state.Timeline, j.Plan.Stop, d.path), d.saveState())
}
