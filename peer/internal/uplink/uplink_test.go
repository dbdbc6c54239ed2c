package uplink

import (
	"math"
	"testing"
	"time"
)

func TestEachClassGetsWhatTheMoreUrgentLeave(t *testing.T) {
	const datagram = 1000 - headerBytes // 1 ms of the line
	start := time.Unix(1e9, 0)
	for name, c := range map[string]struct{ wanted, want [5]float64 }{
		"room for all":   {[5]float64{0.1, 0.3, 0.1, 0.1, 0.1}, [5]float64{0.1, 0.3, 0.1, 0.1, 0.1}},
		"a newcomer":     {[5]float64{0.1, 0.6, 0.1, 1, 1}, [5]float64{0.1, 0.6, 0.1, 0.2, 0}},
		"too much video": {[5]float64{0.1, 2, 0.1, 1, 1}, [5]float64{0.1, 0.9, 0, 0, 0}},
	} {
		u := New(start)
		u.SetRate(8e6)
		var sent [5]float64
		now := start
		for ms := range 10_000 {
			now = start.Add(time.Duration(ms) * time.Millisecond)
			for i := range sent { // the least urgent asks first
				class := Spare - Class(i)
				for sent[class] < c.wanted[class]*float64(ms) && !u.Ready(class).After(now) {
					u.Spend(datagram, now)
					sent[class]++
				}
			}
		}
		for class, want := range c.want {
			if got := sent[class] / 10_000; math.Abs(got-want) > 0.01 {
				t.Errorf("%s: class %d had %.2f of the line, want %.2f", name, class, got, want)
			}
		}
		if full := u.Full(now); full != (name != "room for all") {
			t.Errorf("%s: full is %t", name, full)
		}
	}
}
