package testbed

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
)

// Binary returns the path of btrlog, built from this checkout once per process.
func Binary(t TB) string {
	t.Helper()
	path, err := binary()
	Must(t, err)
	return path
}

var binary = sync.OnceValues(func() (string, error) {
	origin := os.Getenv("TESTBED_BINARY")
	command := func(path string) []string { return []string{"install", "-C", origin, path} }
	race := os.Getenv("TESTBED_RACE") != ""
	if origin == "" {
		module, err := exec.Command("go", "env", "GOMOD").Output()
		if err != nil {
			return "", fmt.Errorf("find the checkout: %w", err)
		}
		origin = filepath.Dir(strings.TrimSpace(string(module)))
		command = func(path string) []string {
			return []string{"go", "build", "-C", origin, "-buildvcs=false", fmt.Sprint("-race=", race), "-o", path, "./cmd/btrlog"}
		}
	}
	dir, err := cached("bin-"+shortHash(origin, race), func(dir string) error {
		if err := os.MkdirAll(dir, 0o755); err != nil {
			return err
		}
		args := command(filepath.Join(dir, "btrlog"))
		if output, err := exec.Command(args[0], args[1:]...).CombinedOutput(); err != nil {
			return fmt.Errorf("%s: %w\n%s", strings.Join(args, " "), err, output)
		}
		return errors.Join(os.Chmod(dir, 0o755), os.Chmod(filepath.Join(dir, "btrlog"), 0o755))
	})
	return filepath.Join(dir, "btrlog"), err
})

func shortHash(parts ...any) string {
	return fmt.Sprintf("%.6x", sha256.Sum256(fmt.Appendln(nil, parts...)))
}

// Btrlog describes a run of the binary.
func Btrlog(t TB, args ...string) Command {
	t.Helper()
	c := Command{Path: Binary(t), Args: args}
	if len(args) > 0 && args[0] == "promote" { // it connects only once, and a stalled disk delays a login
		c.Env = []string{fmt.Sprint("PGCONNECT_TIMEOUT=", Patience.Seconds())}
	}
	return c
}

// StartBtrlog starts a daemon. The test fails if it panics.
func StartBtrlog(t TB, args ...string) *Process {
	t.Helper()
	return Btrlog(t, args...).startDaemon(t)
}

func (c Command) startDaemon(t TB) *Process {
	t.Helper()
	p := c.Start(t)
	t.Cleanup(func() {
		if slices.ContainsFunc(strings.Split(readText(p.stderr), "\n"), isCrash) {
			t.Errorf("%s crashed", p.name)
		}
	})
	return p
}
