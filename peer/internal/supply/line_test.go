package supply

import (
	"testing"
	"time"

	"charms/peer/internal/link"
	"charms/protocol"
)

func TestTheLineIsChokedOnlyIfAllLinksKeepLosingInAQueue(t *testing.T) {
	for name, c := range map[string]struct {
		// lost is how many of 20 datagrams each link loses in each span.
		lost  [][2]uint64
		queue time.Duration
		want  protocol.Rate
	}{
		"choked":                {[][2]uint64{{15, 18}, {15, 18}}, 300 * time.Millisecond, 96e3},
		"one relayer is narrow": {[][2]uint64{{19, 0}, {19, 0}}, 300 * time.Millisecond, 0},
		"an outage has ended":   {[][2]uint64{{19, 19}, {1, 0}}, 300 * time.Millisecond, 0},
		"loss without a queue":  {[][2]uint64{{15, 18}, {15, 18}}, 0, 0},
		"downloads beside it":   {[][2]uint64{{6, 7}, {6, 7}}, 300 * time.Millisecond, 0},
	} {
		links, now := []*Link{{}, {}}, time.Unix(1e9, 0)
		n := line{from: now}
		var got protocol.Rate
		for _, lost := range c.lost {
			for i, l := range links {
				was := l.Path.Traffic
				l.Path.LastQueue, l.Path.Traffic = c.queue, link.Traffic{Bytes: was.Bytes + 3600, Sent: was.Sent + 20, Missing: was.Missing + lost[i]}
			}
			now = now.Add(lineSpan)
			got = n.measure(links, now)
		}
		if got != c.want {
			t.Errorf("%s: the width is %v, want %v", name, got, c.want)
		}
	}
}
