package testbed

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
)

// completeBin returns the newest PostgreSQL that has the client tools too.
func completeBin(t TB) string {
	t.Helper()
	for major := 18; major >= 14; major-- {
		for _, bin := range binsOf(strconv.Itoa(major)) {
			if exists(filepath.Join(bin, "initdb")) && exists(filepath.Join(bin, "pgbench")) {
				return bin
			}
		}
	}
	t.Fatalf("PostgreSQL is missing: run make tools")
	return ""
}

// binsOf and findBin must agree with scripts/tools.sh.
func binsOf(major string) []string {
	return []string{
		"/usr/lib/postgresql/" + major + "/bin",
		"/usr/pgsql-" + major + "/bin",
		filepath.Join(ToolsDir(), "postgresql-"+major, "bin"),
	}
}

func findBin(t TB, version string) string {
	t.Helper()
	version = cmp.Or(version, os.Getenv("TESTBED_PG"))
	if version == "" {
		return completeBin(t)
	}
	for _, bin := range append(binsOf(version), filepath.Join(ToolsDir(), "server-"+version, "bin"), version) {
		if exists(filepath.Join(bin, "initdb")) {
			return bin
		}
	}
	t.Fatalf("PostgreSQL %s is missing: run scripts/tools.sh postgresql-%[1]s", version)
	return ""
}

// pgCommand runs a program of bin, or of a complete installation if bin lacks it.
func pgCommand(t TB, bin, name string, args ...string) Command {
	t.Helper()
	if !exists(filepath.Join(bin, name)) {
		bin = completeBin(t)
	}
	c := Command{Path: filepath.Join(bin, name), Args: args, AsPostgres: true}
	if strings.HasPrefix(bin, ToolsDir()) {
		c.Env = []string{"LD_LIBRARY_PATH=" + filepath.Join(filepath.Dir(bin), "lib")}
	}
	return c
}

func initdb(t TB, bin, dir string, segmentMB int) {
	t.Helper()
	pgCommand(t, bin, "initdb", "-D", dir, "-U", "postgres", "--auth=trust", "--no-locale", "--encoding=UTF8",
		"--no-sync", fmt.Sprint("--wal-segsize=", segmentMB)).MustRun(t)
}

// template returns a data directory fresh from initdb, made once for each build and segment size.
func template(t TB, bin string, segmentMB int) string {
	t.Helper()
	server, err := os.Stat(filepath.Join(bin, "postgres"))
	Must(t, err)
	dir, err := cached("initdb-"+shortHash(bin, server.ModTime().Unix(), segmentMB), func(path string) error {
		if exists(path) {
			return nil
		}
		scratch := filepath.Join(Dir(t), "data")
		initdb(t, bin, scratch, segmentMB)
		return os.Rename(scratch, path)
	})
	Must(t, err)
	return dir
}

// copyTree copies a directory for PostgreSQL's user, less the files that skip names or that vanish meanwhile.
func copyTree(from, to string, skip func(name string) bool) error {
	return fs.WalkDir(os.DirFS(from), ".", func(name string, entry fs.DirEntry, err error) error {
		target := filepath.Join(to, name)
		switch {
		case err != nil:
		case entry.IsDir():
			err = errors.Join(os.MkdirAll(target, 0o700), GiveToPostgres(target))
		case skip == nil || !skip(name):
			err = copyFile(filepath.Join(from, name), target)
		}
		if name != "." && errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		return err
	})
}

func copyFile(from, to string) error {
	in, err := os.Open(from)
	if err != nil {
		return err
	}
	defer in.Close()
	out, err := os.OpenFile(to, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = io.Copy(out, in)
	return errors.Join(err, out.Close(), GiveToPostgres(to))
}
