package cores

import "testing"

func TestCoresComeAtOnceAndGoAfterALongCalm(t *testing.T) {
	var l load
	for i, step := range []struct {
		share   float64
		periods int
		busy    bool
	}{{0.2, 30, false}, {0.3, 1, true}, {0.15, 30, true}, {0.05, 9, true}, {0.2, 1, true}, {0.05, 9, true}, {0.05, 1, false}} {
		for range step.periods {
			if l.note(step.share); l.busy != step.busy {
				t.Fatalf("step %d, at %v of a core: busy is %v", i, step.share, l.busy)
			}
		}
	}
}
