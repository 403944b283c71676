package testbed

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/jackc/pgx/v5"
	"golang.org/x/sys/unix"
)

// PostgresOptions may be left zero.
type PostgresOptions struct {
	Version   string   // major version or bin directory; default TESTBED_PG, else the installed one
	SegmentMB int      // default 1
	Settings  []string // lines of postgresql.conf
	Fresh     bool     // run initdb; otherwise servers are copies of one template, with one system ID
	Stock     bool     // PostgreSQL's own defaults, with fsync and 16 MB segments, instead of quick ones
}

// Postgres is a data directory and, once started, its server. It trusts user postgres on loopback.
// Pause, Resume, Output, Wait and Exited come from Process.
type Postgres struct {
	*Process
	Dir   string
	IP    string // where clients find it; default 127.0.0.1
	Port  int
	Major int
	Env   []string // added to the server's, and so to its restore_command's
	// Run, if set, is the flags of a btrlog run that starts the server, and Process is then the supervisor.
	Run []string
	// Confine is as for Command.
	Confine func() error
	bin     string
}

var quickSettings = []string{"fsync = off", "shared_buffers = 16MB", "max_connections = 50", "jit = off", "wal_retrieve_retry_interval = 100ms"}

// NewPostgres makes a data directory and starts nothing.
func NewPostgres(t TB, o PostgresOptions) *Postgres {
	t.Helper()
	bin := findBin(t, o.Version)
	dir := filepath.Join(Dir(t), "data")
	segmentMB, settings := cmp.Or(o.SegmentMB, 1), quickSettings
	if o.Stock {
		segmentMB, settings = cmp.Or(o.SegmentMB, 16), nil
	}
	if o.Fresh {
		initdb(t, bin, dir, segmentMB)
	} else {
		Must(t, copyTree(template(t, bin, segmentMB), dir, nil))
	}
	p := adopt(t, bin, dir)
	// With mmap, kill -9 leaves nothing in /dev/shm.
	p.Configure("listen_addresses = '127.0.0.1'", "unix_socket_directories = ''", "dynamic_shared_memory_type = mmap")
	p.Configure(settings...)
	p.Configure(o.Settings...)
	return p
}

func adopt(t TB, bin, dir string) *Postgres {
	t.Helper()
	major, err := strconv.Atoi(strings.TrimSpace(readText(filepath.Join(dir, "PG_VERSION"))))
	Must(t, err)
	return &Postgres{Process: &Process{t: t}, Dir: dir, Port: Port(t), Major: major, bin: bin}
}

// StartPostgres starts a new primary.
func StartPostgres(t TB, o PostgresOptions) *Postgres {
	t.Helper()
	p := NewPostgres(t, o)
	p.Start()
	return p
}

func (p *Postgres) ip() string { return cmp.Or(p.IP, "127.0.0.1") }

func (p *Postgres) running() bool { return p.cmd != nil && !p.Exited() }

// Configure adds lines that override all earlier settings, and reloads a running server.
func (p *Postgres) Configure(lines ...string) {
	p.t.Helper()
	const name = "postgresql.auto.conf"
	p.WriteFile(name, readText(filepath.Join(p.Dir, name))+strings.Join(lines, "\n")+"\n")
	if p.running() {
		p.Signal(syscall.SIGHUP)
	}
}

// Setting is a line for Configure, with the value quoted.
func Setting(name, value string) string {
	return name + " = '" + strings.NewReplacer(`'`, `''`, `\`, `\\`).Replace(value) + "'"
}

// WriteFile replaces a file in the data directory.
func (p *Postgres) WriteFile(name, text string) {
	p.t.Helper()
	path := filepath.Join(p.Dir, name)
	Must(p.t, errors.Join(os.WriteFile(path+".new", []byte(text), 0o600), GiveToPostgres(path+".new"), os.Rename(path+".new", path)))
}

// Launch starts the server without waiting for it.
func (p *Postgres) Launch() {
	p.t.Helper()
	c := p.Tool("postgres", "-D", p.Dir, "-p", strconv.Itoa(p.Port))
	if p.Run != nil {
		c.Path, c.Args = Binary(p.t), slices.Concat([]string{"run", "--bindir", p.bin, "-D", p.Dir}, p.Run, []string{"--", "-p", strconv.Itoa(p.Port)})
	}
	c.Env, c.Confine = append(c.Env, p.Env...), p.Confine
	p.Process = c.Start(p.t)
	p.t.Cleanup(p.Kill)
}

// LaunchWith is Launch by another program, such as Patroni. Pause and Kill reach a server that it detaches, too.
func (p *Postgres) LaunchWith(c Command) {
	p.t.Helper()
	p.Process = c.Start(p.t)
	p.detached = func() []int {
		pid, _ := strconv.Atoi(p.pidFile()[0])
		if dir, _ := os.Readlink(fmt.Sprintf("/proc/%d/cwd", pid)); dir != p.Dir {
			return nil // the file is stale
		}
		return []int{pid}
	}
	p.t.Cleanup(p.Kill)
}

// Start starts the server and waits until it takes queries, which a server in recovery does early.
func (p *Postgres) Start() {
	p.t.Helper()
	p.Launch()
	p.WaitFor("select true")
}

// Stop is a fast shutdown.
func (p *Postgres) Stop() {
	p.t.Helper()
	p.Signal(syscall.SIGINT)
	p.Wait()
}

// Kill is kill -9 for all of the server's processes at once.
func (p *Postgres) Kill() {
	if !p.running() {
		return
	}
	lines := p.pidFile()
	p.Process.Kill()
	// The seventh line names the server's System V segment, which would outlive it.
	var key, id int
	var memory unix.SysvShmDesc
	if _, err := fmt.Sscan(lines[6], &key, &id); err == nil {
		if _, err := unix.SysvShmCtl(id, unix.IPC_STAT, &memory); err == nil && fmt.Sprint(memory.Cpid) == lines[0] && memory.Nattch == 0 {
			_, _ = unix.SysvShmCtl(id, unix.IPC_RMID, nil)
		}
	}
}

func (p *Postgres) pidFile() []string {
	return append(strings.Split(readText(filepath.Join(p.Dir, "postmaster.pid")), "\n"), make([]string, 7)...)
}

// Postmaster returns the ID of the server's first process, which under btrlog run is not Pid.
func (p *Postgres) Postmaster() int {
	p.t.Helper()
	pid, err := strconv.Atoi(p.pidFile()[0])
	Must(p.t, err)
	return pid
}

// UnderRun makes every later start one by btrlog run, with any further flags.
func (p *Postgres) UnderRun(storeURL, log string, flags ...string) {
	p.Run = append([]string{"--store", storeURL, "--log", log}, flags...)
}

// Release describes a run of btrlog release for the data directory, and makes later starts plain ones.
func (p *Postgres) Release(flags ...string) Command {
	p.t.Helper()
	c := Btrlog(p.t, append([]string{"release", "-D", p.Dir}, flags...)...)
	c.AsPostgres, p.Run = true, nil
	return c
}

// Copy copies the data directory as it is, with a port of its own, and starts nothing.
func (p *Postgres) Copy() *Postgres {
	p.t.Helper()
	return (&Backup{Dir: p.Dir, bin: p.bin, t: p.t}).Clone()
}

// MoveTo moves the data directory of a stopped server into another directory.
func (p *Postgres) MoveTo(parent string) {
	p.t.Helper()
	dir := filepath.Join(parent, "data")
	Must(p.t, errors.Join(copyTree(p.Dir, dir, nil), os.RemoveAll(p.Dir)))
	p.Dir = dir
}

// Destroy kills the server and removes its data directory.
func (p *Postgres) Destroy() {
	p.t.Helper()
	p.Kill()
	Must(p.t, os.RemoveAll(p.Dir))
}

// Tool describes a run of one of PostgreSQL's programs, with PGHOST, PGPORT and PGUSER
// set to this server. One that this version's installation lacks comes from a complete one.
func (p *Postgres) Tool(name string, args ...string) Command {
	p.t.Helper()
	c := pgCommand(p.t, p.bin, name, args...)
	c.Env = append(c.Env, "PGHOST="+p.ip(), fmt.Sprint("PGPORT=", p.Port), "PGUSER=postgres")
	return c
}

// DefaultTool describes a run of a program of the complete installation, whatever version the test has asked for.
func DefaultTool(t TB, name string) Command {
	t.Helper()
	return pgCommand(t, completeBin(t), name)
}

// ConnInfo names the servers in one connection string, to be tried in order.
func ConnInfo(servers ...*Postgres) string {
	var hosts, ports []string
	for _, p := range servers {
		hosts, ports = append(hosts, p.ip()), append(ports, strconv.Itoa(p.Port))
	}
	return fmt.Sprintf("host=%s port=%s user=postgres dbname=postgres sslmode=disable", strings.Join(hosts, ","), strings.Join(ports, ","))
}

// ConnInfo is the server's connection string.
func (p *Postgres) ConnInfo() string { return ConnInfo(p) }

// Connect opens a connection that lasts until the test ends.
func (p *Postgres) Connect() *pgx.Conn {
	p.t.Helper()
	conn, err := pgx.Connect(Context(p.t), p.ConnInfo())
	Must(p.t, err)
	p.t.Cleanup(func() { conn.Close(context.Background()) })
	return conn
}

func (p *Postgres) session(use func(context.Context, *pgx.Conn) error) error {
	ctx, cancel := context.WithTimeout(context.Background(), Patience)
	defer cancel()
	conn, err := pgx.Connect(ctx, p.ConnInfo())
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	return use(ctx, conn)
}

// Exec runs SQL in a session of its own. Without args it may be several statements.
func (p *Postgres) Exec(sql string, args ...any) {
	p.t.Helper()
	if err := p.session(func(ctx context.Context, conn *pgx.Conn) error {
		_, err := conn.Exec(ctx, sql, args...)
		return err
	}); err != nil {
		p.t.Fatalf("%s: %v", sql, err)
	}
}

// TryQuery returns the one value that a query yields.
func TryQuery[T any](p *Postgres, sql string, args ...any) (value T, err error) {
	err = p.session(func(ctx context.Context, conn *pgx.Conn) error {
		return conn.QueryRow(ctx, sql, args...).Scan(&value)
	})
	return value, err
}

// Query is TryQuery that must succeed.
func Query[T any](p *Postgres, sql string, args ...any) T {
	p.t.Helper()
	value, err := TryQuery[T](p, sql, args...)
	if err != nil {
		p.t.Fatalf("%s: %v", sql, err)
	}
	return value
}

// WaitFor waits until a query yields true, and fails at once if the server ends.
func (p *Postgres) WaitFor(sql string, args ...any) {
	p.t.Helper()
	Retry(p.t, strconv.Quote(sql), func() error {
		if p.Exited() {
			p.t.Fatalf("waiting for %q: the server ended with %v", sql, p.cmd.ProcessState)
		}
		ok, err := TryQuery[bool](p, sql, args...)
		if err == nil && !ok {
			err = errors.New("it is false")
		}
		return err
	})
}

// WaitPromoted waits for the end of recovery.
func (p *Postgres) WaitPromoted() {
	p.t.Helper()
	p.WaitFor("select not pg_is_in_recovery()")
}

// RequireSync makes commits wait for a standby, and returns once the standby counts.
func (p *Postgres) RequireSync(name string) {
	p.t.Helper()
	p.Configure(Setting("synchronous_standby_names", name))
	p.WaitSync(name)
	// Commits wait only once the checkpointer has read the setting, which it does before a checkpoint.
	p.Exec("checkpoint")
}

// WaitSync waits until a standby streams and counts as synchronous.
func (p *Postgres) WaitSync(name string) {
	p.t.Helper()
	p.WaitFor(`select exists (select from pg_stat_replication where application_name = $1
		and state = 'streaming' and sync_state in ('sync', 'quorum') and flush_lsn is not null)`, name)
}

// Waiting counts the commits that wait for a synchronous standby.
func (p *Postgres) Waiting() int {
	p.t.Helper()
	return Query[int](p, "select count(*) from pg_stat_activity where wait_event = 'SyncRep'")
}
