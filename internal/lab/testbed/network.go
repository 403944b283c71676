package testbed

import (
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

const isolatedVariable = "TESTBED_ISOLATED"

// Self returns the path of this program.
func Self(t TB) string {
	t.Helper()
	path, err := os.Executable()
	Must(t, err)
	return path
}

// Isolate runs this program again, with a network and mounts of its own, and waits for it to succeed.
// That copy may call NewNetwork. It has no way out, so the machine's own network is never touched.
func Isolate(t TB, args []string, env ...string) {
	t.Helper()
	if os.Geteuid() != 0 {
		t.Fatalf("making network namespaces needs root")
	}
	// ip keeps the names of namespaces under /run.
	const prepare = `mount -t tmpfs tmpfs /run && ip link set lo up && exec "$@"`
	cmd := exec.Command("sh", append([]string{"-c", prepare, "sh", Self(t)}, args...)...)
	cmd.Env = append(append(os.Environ(), isolatedVariable+"=1", "TESTBED_BINARY="+Binary(t)), env...)
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNET | syscall.CLONE_NEWNS, Pdeathsig: syscall.SIGTERM}
	runtime.LockOSThread() // Pdeathsig fires when the forking thread ends
	defer runtime.UnlockOSThread()
	Must(t, cmd.Run())
}

// Isolated reports whether Isolate started this process.
func Isolated() bool { return os.Getenv(isolatedVariable) != "" }

// NetworkOptions describe the links of a Network.
type NetworkOptions struct {
	Number int // tells apart the networks that exist at once; the addresses are 10.77.Number.0/24
	MTU    int
	// Offload lets a batch of segments cross as one, as between cards with segmentation and receive offload.
	// Without it, every packet crosses alone, so that a firewall's rule hits single ones.
	Offload bool
}

// Network is a bridge in this process's namespace, and further namespaces that are joined to it by Ethernet.
type Network struct {
	Bridge string // the device's name
	IP     string // this process's own address
	Places []Place
}

// Place is a network namespace. The zero value is this process's own, on loopback.
type Place struct{ Name, IP string }

// NewNetwork makes a place for each name.
func NewNetwork(t TB, o NetworkOptions, names ...string) *Network {
	t.Helper()
	if !Isolated() {
		t.Fatalf("only a process that Isolate started may make a network")
	}
	n := &Network{Bridge: fmt.Sprint("switch", o.Number), IP: fmt.Sprintf("10.77.%d.254", o.Number)}
	Place{}.Configure(t, `link add %[1]s up mtu %[2]d address 02:00:00:00:00:fe type bridge
		address add %[3]s/24 dev %[1]s`, n.Bridge, o.MTU, n.IP)
	t.Cleanup(func() { Place{}.Configure(t, "link delete %s", n.Bridge) })
	segments := "gso_max_segs 1"
	if o.Offload {
		segments = ""
	}
	for i, name := range names {
		p := Place{name, fmt.Sprintf("10.77.%d.%d", o.Number, i+1)}
		Place{}.Configure(t, `netns add %[1]s
			link add %[1]s mtu %[2]d master %[3]s up type veth peer name eth0 mtu %[2]d netns %[1]s`, name, o.MTU, n.Bridge)
		t.Cleanup(func() { Place{}.Configure(t, "link delete %[1]s\nnetns delete %[1]s", name) })
		p.Configure(t, `address add %s/24 dev eth0
			link set eth0 %s up
			link set lo up`, p.IP, segments)
		n.Places = append(n.Places, p)
	}
	return n
}

// Configure runs commands of ip(8), one to a line.
func (p Place) Configure(t TB, format string, args ...any) {
	t.Helper()
	Command{Path: "ip", Args: []string{"-batch", "-"}, Stdin: strings.NewReader(fmt.Sprintf(format+"\n", args...)), Confine: p.Enter}.MustRun(t)
}

// Enter moves the calling thread into the namespace. It is for Command.Confine.
func (p Place) Enter() error {
	if p.Name == "" {
		return nil
	}
	f, err := os.Open("/run/netns/" + p.Name)
	if err != nil {
		return err
	}
	defer f.Close()
	return unix.Setns(int(f.Fd()), unix.CLONE_NEWNET)
}

// Addr returns a free HOST:PORT there.
func (p Place) Addr(t TB) string {
	t.Helper()
	if p.Name == "" {
		return Addr(t)
	}
	return fmt.Sprint(p.IP, ":", Port(t))
}
