package link

import (
	"testing"
	"time"
)

func TestASenderThatComesLateKeepsItsPace(t *testing.T) {
	const rate, packet = 250e3, 1300
	for _, late := range []time.Duration{0, 20 * ms, 80 * ms} {
		p, began := pacer{gain: minGain}, time.Unix(1e9, 0)
		b, sent := bucket{filled: began}, 0.0
		for now := began; now.Sub(began) < 10*time.Second; now = b.ready(p.pace(rate)).Add(late) {
			for p.refill(&b, rate, late, now); b.tokens > 0; b.tokens -= packet {
				sent += packet
			}
		}
		if gain := sent / 10 / rate; gain < 0.98*minGain || gain > 1.02*minGain {
			t.Errorf("%v late, it sent %.2f times the stream", late, gain)
		}
	}
}
