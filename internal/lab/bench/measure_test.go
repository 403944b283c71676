package main

import (
	"strings"
	"testing"
)

func oneTo(n int) (s series) {
	for i := range n {
		s = append(s, float64(n-i))
	}
	return s
}

func TestTheIntervalIsTheSignTestsAtNinetyPercent(t *testing.T) {
	for n, k := range map[int]int{1: 1, 3: 1, 7: 1, 8: 2, 10: 2, 11: 3, 15: 4, 21: 7, 100: 42} {
		if low, high := oneTo(n).interval(); low != float64(k) || high != float64(n+1-k) {
			t.Errorf("of 1 to %d: %v to %v, want %d to %d", n, low, high, k, n+1-k)
		}
	}
}

func TestATargetWithinTheNoiseIsNotMet(t *testing.T) {
	for goal, want := range map[target]string{
		atLeast(3): ", met", atLeast(4): "noise", atLeast(10): "missed", atMost(9): ", met", atMost(8): "noise", atMost(2): "missed",
	} {
		if got := goal.judge(oneTo(11)); !strings.Contains(got, want) {
			t.Errorf("an interval of 3 to 9: %q, want %q", got, want)
		}
	}
}
