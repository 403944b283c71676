package hugeheap

import (
	"fmt"
	"os"
	"runtime"
	"strings"
	"testing"
	"unsafe"
)

// advised reports whether the mapping that holds p has asked for huge pages.
func advised(t *testing.T, p []byte) bool {
	maps, err := os.ReadFile("/proc/self/smaps")
	if err != nil {
		t.Fatal(err)
	}
	address, inside := uintptr(unsafe.Pointer(&p[len(p)-1])), false
	for line := range strings.Lines(string(maps)) {
		var from, to uintptr
		if _, err := fmt.Sscanf(line, "%x-%x", &from, &to); err == nil {
			inside = from <= address && address < to
		} else if inside && strings.HasPrefix(line, "VmFlags:") {
			return strings.Contains(line, " hg")
		}
	}
	t.Fatal("no mapping holds the slice")
	return false
}

var kept []byte

// This fails if a Go release stops reusing the block, or maps it anew.
func TestLaterAllocationsAreAdvisedAndNothingIsHeld(t *testing.T) {
	Advise(128 << 20)
	var stats runtime.MemStats
	if runtime.ReadMemStats(&stats); stats.HeapSys-stats.HeapReleased > 32<<20 {
		t.Errorf("the heap holds %d bytes", stats.HeapSys-stats.HeapReleased)
	}
	kept = make([]byte, 16<<20)
	if got, want := advised(t, kept), affordable() > 0; got != want {
		t.Errorf("advised is %v, want %v", got, want)
	}
}
