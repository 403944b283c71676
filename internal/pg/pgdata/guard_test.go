package pgdata

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/btrlog/pgbtrlog/btrlog"
)

func TestGuardHasTheLastWordAndLeavesTheRestAlone(t *testing.T) {
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	for _, conf := range []string{"", "a = 1", "a = 1\n", "HBA_file = '/mine'\n", "a = 1\n" + guardLine + "hba_file = '/mine'\n"} {
		dir := t.TempDir()
		path := filepath.Join(dir, AutoConf)
		check(os.WriteFile(path, []byte(conf), 0o600))
		want := Guard{"main", "id", true, true, 7}
		check(WriteGuard(dir, want))
		guarded, _ := os.ReadFile(path)
		got, err := ReadGuard(dir)
		if renewed, _ := RenewGuard(dir); renewed || err != nil || *got != want || !strings.HasSuffix(string(guarded), "\n"+guardLine) {
			t.Errorf("%q became %q with the guard %v, %v; renewed: %v", conf, guarded, got, err, renewed)
		}
		check(RemoveGuard(dir))
		released, _ := os.ReadFile(path)
		if got, _ := ReadGuard(dir); got != nil || strings.TrimSpace(string(released)) != strings.TrimSpace(strings.ReplaceAll(conf, guardLine, "")) {
			t.Errorf("%q was released as %q", conf, released)
		}
	}
}

func TestAGuardThatCannotBeReadIsNoAbsentOne(t *testing.T) {
	for text, want := range map[string]error{"": btrlog.ErrDamaged, `{"version": 1}`: btrlog.ErrDamaged, `{"version": 2}`: btrlog.ErrVersion} {
		dir := t.TempDir()
		err := os.WriteFile(filepath.Join(dir, guardFile), []byte(text), 0o600)
		if err == nil {
			_, err = ReadGuard(dir)
		}
		if !errors.Is(err, want) {
			t.Errorf("%q: %v", text, err)
		}
	}
}
