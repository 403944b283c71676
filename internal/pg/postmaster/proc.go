package postmaster

import (
	"bytes"
	"fmt"
	"os"
	"strings"
)

// ReadProc returns one of a process's files in /proc. It is empty if that cannot be read, which is no evidence of anything.
func ReadProc(pid int, name string) []byte {
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/%s", pid, name))
	return text
}

// Stat returns the fields of a process's stat file from its state on. The name before that may hold any text.
func Stat(pid int) []string {
	stat := ReadProc(pid, "stat")
	return strings.Fields(string(stat[bytes.LastIndexByte(stat, ')')+1:]))
}
