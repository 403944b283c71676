package main

import (
	"runtime/debug"
	"testing"
)

func TestUsersMemoryLimitStands(t *testing.T) {
	const theirs, ours = 7 << 30, 5 << 30
	defer debug.SetMemoryLimit(debug.SetMemoryLimit(theirs))
	for setting, want := range map[string]int64{"7GiB": theirs, "": ours} {
		t.Setenv("GOMEMLIMIT", setting)
		limitHeap(ours)
		if got := debug.SetMemoryLimit(theirs); got != want {
			t.Errorf("with GOMEMLIMIT=%s the limit is %d", setting, got)
		}
	}
}
