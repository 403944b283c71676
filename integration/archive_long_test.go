//go:build long

package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/btrlog/pgbtrlog/internal/lab/testbed"
	"github.com/btrlog/pgbtrlog/internal/lab/waltest"
	"github.com/btrlog/pgbtrlog/internal/pg/pglog"
	"github.com/btrlog/pgbtrlog/internal/pg/pgwal"
)

func TestLongDamageAbortsRecoveryAndVerifyFindsIt(t *testing.T) {
	t.Parallel()
	a := startArchived(t, "", testbed.PostgresOptions{Settings: []string{"track_commit_timestamp = on", "autovacuum = off"}})
	early := a.primary.BackupWithoutWAL()
	addRows(a.primary, 2)
	a.primary.Exec("select pg_switch_wal()")
	waltest.WaitArchived(t, a.log)
	harmed := addRows(a.primary, 1) - 1
	waltest.WaitArchived(t, a.log)
	late := a.primary.BackupWithoutWAL()
	addRows(a.primary, 1)
	lastCommit := testbed.Query[time.Time](a.primary, "select timestamp from pg_last_committed_xact()")
	a.primary.Stop()
	a.sink.Stop()
	waltest.WaitArchived(t, a.log)
	// Empty nodes, since a node that still has a record makes up for the archive.
	for _, node := range a.cluster.Nodes {
		node.Wipe()
	}
	a.cluster.Start()

	whole := verifyReport(t, a, 0).Restorable
	if len(whole) != 1 || !whole[0].LastCommit.Equal(lastCommit) || !whole[0].FirstCommit.Before(lastCommit) || whole[0].Commits < 5 {
		t.Fatalf("the last commit was at %v, but verify reports %+v", lastCommit, whole)
	}
	if shown := onTerminal(t, a.btrlog("verify")); !strings.Contains(shown, "verifying") || !strings.Contains(shown, "%") {
		t.Fatalf("verify shows no progress on a terminal: %q", shown)
	}

	dir := strings.TrimPrefix(a.cluster.Store, "file://")
	for _, harm := range []func(string) error{os.Remove, waltest.Corrupt} {
		undo := waltest.Harm(t, a.log, dir, pglog.Point{Timeline: 1, Pos: harmed}, harm)
		aborted := launched(early.Recovery(a.restoreCommand()))
		wantAborted(t, aborted, "--stop-at-missing")
		wantNamed(t, aborted.Output(), harmed)
		report := verifyReport(t, a, 1)
		wantNamed(t, strings.Join(report.Damage, "\n"), harmed)
		if r := report.Restorable; len(r) != 2 || r[0].To > harmed || r[1].From <= harmed || r[1].To != whole[0].To {
			t.Fatalf("with damage at %v, verify reports %+v", harmed, r)
		}
		aborted.Configure(testbed.Setting("restore_command", a.restoreCommand("--stop-at-missing")))
		wantRecovered(t, aborted, 2)
		wantRecovered(t, late.Recovery(a.restoreCommand()), 4)
		undo()
	}
}

// onTerminal returns what a command writes to standard error when that is a terminal.
func onTerminal(t *testing.T, command testbed.Command) string {
	t.Helper()
	master, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	testbed.Must(t, err)
	defer master.Close()
	testbed.Must(t, unix.IoctlSetPointerInt(int(master.Fd()), unix.TIOCSPTLCK, 0))
	number, err := unix.IoctlGetInt(int(master.Fd()), unix.TIOCGPTN)
	testbed.Must(t, err)
	testbed.Must(t, testbed.GiveToPostgres(fmt.Sprint("/dev/pts/", number)))
	command.Args = append([]string{"-c", fmt.Sprintf(`"$0" "$@" 2>/dev/pts/%d`, number), command.Path}, command.Args...)
	command.Path = "/bin/sh"
	command.MustRun(t)
	shown := make([]byte, 4096)
	n, _ := master.Read(shown)
	return string(shown[:n])
}

// wantNamed checks that text names a missing range around a position.
func wantNamed(t *testing.T, text string, around pgwal.Pos) {
	t.Helper()
	for _, match := range regexp.MustCompile(`WAL from (\S+) to (\S+) on timeline 1 is missing`).FindAllStringSubmatch(text, -1) {
		from, _ := pgwal.ParsePos(match[1])
		if to, _ := pgwal.ParsePos(match[2]); from <= around && around < to {
			return
		}
	}
	t.Fatalf("no missing range around %v is named in:\n%s", around, text)
}

func TestLongTrimKeepsWhatABackupNeeds(t *testing.T) {
	t.Parallel()
	a := startArchived(t, "", testbed.PostgresOptions{})
	oldest := a.primary.BackupWithoutWAL()
	selfContained := a.primary.Backup()
	addRows(a.primary, 10) // far enough for names with letters in them
	waltest.WaitArchived(t, a.log)
	kept := a.primary.BackupWithoutWAL()
	end := addRows(a.primary, 2)
	labelPath := filepath.Join(kept.Dir, "backup_label")
	label, err := os.ReadFile(labelPath)
	testbed.Must(t, err)
	words := strings.Fields(strings.ReplaceAll(string(label), ")", ""))
	position, segment := words[3], words[5]
	from := verifyReport(t, a, 0).Restorable[0].From

	for _, before := range []string{
		labelPath, kept.Dir, "-", position, strings.ToLower(position), segment, strings.ToLower(segment), segment + ".00000028.backup",
	} {
		trim := a.btrlog("trim", "--dry-run", "--before", before)
		trim.Stdin = strings.NewReader(string(label))
		if said := trim.MustRun(t); !strings.HasPrefix(said, "would expire") || !strings.Contains(said, "segment "+segment) {
			t.Fatalf("--before %s: %s", before, said)
		}
	}
	foreign := testbed.NewPostgres(t, testbed.PostgresOptions{})
	foreign.WriteFile("backup_label", string(label))
	foreign.WriteFile("global/pg_control", "another!")
	for before, code := range map[string]int{(end + 1<<30).String(): 4, "00000002" + segment[8:]: 4, segment[1:]: 2, "": 2, a.primary.Dir: 2, foreign.Dir: 2} {
		if result := a.btrlog("trim", "--before", before).Run(t); result.Code != code {
			t.Fatalf("--before %s: %+v", before, result)
		}
	}
	if now := verifyReport(t, a, 0).Restorable[0].From; now != from {
		t.Fatalf("dry and refused runs moved the oldest WAL from %v to %v", from, now)
	}

	// A backup that brought its own WAL does not need the log's copy of it.
	own, _ := filepath.Glob(filepath.Join(selfContained.Dir, "pg_wal", strings.Repeat("?", 24)))
	_, lastOwn, err := pgwal.MinSegmentSize.ParseName(filepath.Base(own[len(own)-1]))
	testbed.Must(t, err)
	a.btrlog("trim", "--before", pgwal.MinSegmentSize.Next(lastOwn).String()).MustRun(t)
	wantRecovered(t, selfContained.Recovery(a.restoreCommand()), 12)
	wantAborted(t, launched(oldest.Recovery(a.restoreCommand())), "trimmed")

	objects := len(waltest.WaitArchived(t, a.log))
	a.btrlog("trim", "--before", labelPath).MustRun(t)
	if left := len(waltest.WaitArchived(t, a.log)); left >= objects {
		t.Fatalf("%d of %d objects are left", left, objects)
	}
	aborted := launched(selfContained.Recovery(a.restoreCommand()))
	wantAborted(t, aborted, "trimmed")
	wantNamed(t, aborted.Output(), pgwal.MinSegmentSize.Next(lastOwn))
	a.sink.Kill()
	a.startSink(a.primary)
	addRows(a.primary, 1)
	wantRecovered(t, kept.Recovery(a.restoreCommand()), 13)
}
