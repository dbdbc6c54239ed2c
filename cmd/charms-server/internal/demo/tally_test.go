package demo

import (
	"testing"
	"time"
)

func TestTally(t *testing.T) {
	for name, c := range map[string]struct {
		arrivals []uint16
		want     counts
	}{
		"in order":      {[]uint16{65534, 65535, 0, 1}, counts{}},
		"lost":          {[]uint16{65534, 2}, counts{lost: 3}},
		"repeated":      {[]uint16{5, 6, 6, 5}, counts{repeated: 2}},
		"late":          {[]uint16{5, 8, 6}, counts{lost: 1, misordered: 1}},
		"late and then": {[]uint16{5, 7, 6, 6}, counts{misordered: 1, repeated: 1}},
	} {
		var track tally
		for _, seq := range c.arrivals {
			track.add(seq, time.Time{})
		}
		if c.want.packets = len(c.arrivals); track.at(time.Time{}) != c.want {
			t.Errorf("%s: got %v, want %v", name, track.counts, c.want)
		}
	}
}

func TestTallyCountsAPauseThatHasNotEnded(t *testing.T) {
	var track tally
	start := time.Now()
	track.add(1, start)
	track.add(2, start.Add(time.Second))
	if got := track.at(start.Add(time.Second)).pause; got != time.Second {
		t.Errorf("got %v", got)
	}
	if got := track.at(start.Add(time.Minute)); got.pause != 59*time.Second || got.silence != got.pause {
		t.Errorf("got %+v", got)
	}
}
