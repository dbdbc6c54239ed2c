package link

import (
	"testing"
	"time"
)

const ms = time.Millisecond

// weather is what one step of 60 packets shows.
type weather struct {
	queue                    time.Duration
	missing, gaveUp, overdue int
	// run is how many of the missing came in a row.
	run int
	// carried is what gets through, as a part of the stream's rate.
	carried float64
}

// after returns a gauge that has seen a clean second and then that weather, and the time.
func after(w weather, steps int) (*gauge, time.Time) {
	g, now, c := new(gauge), time.Unix(1e9, 0), counts{rate: 2e6}
	for step := range 4 + steps {
		w := w
		if step < 4 {
			w = weather{}
		}
		before := g.queue()
		c.sent, c.missing, c.packets = c.sent+60, c.missing+uint64(w.missing), c.packets+60
		c.lost, c.overdue = c.lost+w.gaveUp, w.overdue
		g.arrived += int64(w.carried * float64(c.rate) / 8 * gaugeStep.Seconds())
		g.sampleDelay(uint16(65530+w.queue/ms), now) // the clocks differ, and wrap
		g.sampleLoss(before, c.missing)
		g.sampleRun(w.run)
		g.step(c, now)
		now = now.Add(gaugeStep)
	}
	return g, now
}

func TestTheGaugeTellsTheCausesOfLossApart(t *testing.T) {
	for name, c := range map[string]struct {
		weather                   weather
		congested, narrow, parity bool
	}{
		"clean":                     {weather{}, false, false, false},
		"a queue without loss":      {weather{queue: 300 * ms}, false, false, false},
		"loss by chance":            {weather{missing: 3}, false, false, true},
		"loss in bursts":            {weather{missing: 6, run: 6}, false, false, false},
		"a shallow queue overflows": {weather{queue: 8 * ms, missing: 3}, false, false, false},
		"downloads beside it":       {weather{queue: 60 * ms, missing: 12, overdue: 5}, true, false, false},
		"repair falls behind":       {weather{queue: 100 * ms, missing: 30, overdue: 90}, true, true, false},
		"repair fails in a queue":   {weather{queue: 100 * ms, missing: 20, gaveUp: 10}, true, true, false},
		"downloads that start":      {weather{queue: 150 * ms, missing: 20, gaveUp: 2, carried: 1.5}, true, false, false},
		"a little too narrow":       {weather{queue: 150 * ms, missing: 10, gaveUp: 2, carried: 1.05}, true, true, false},
		"a policer":                 {weather{missing: 30, gaveUp: 15}, true, true, false},
	} {
		g, now := after(c.weather, 8)
		parity := groupFor(g.pathLoss(), 40*ms, 0) > 0
		if g.congested(now) != c.congested || g.narrow(now) != c.narrow || parity != c.parity {
			t.Errorf("%s: congested %t, narrow %t, parity %t", name, g.congested(now), g.narrow(now), parity)
		}
	}
}

func TestTheTimeoutFollowsTheRoundTripAndItsVariation(t *testing.T) {
	var steady, shaky gauge
	now := time.Unix(1e9, 0)
	for i := range 40 {
		steady.sampleRTT(4*time.Second, now)
		shaky.sampleRTT(40*ms+time.Duration(i%2)*40*ms, now)
	}
	if got := steady.timeout(); got < 4*time.Second || got > 4010*ms {
		t.Errorf("at a steady 4 s the timeout is %v", got)
	}
	if got := shaky.timeout(); got < 90*ms || got > 130*ms {
		t.Errorf("between 40 and 80 ms the timeout is %v", got)
	}
}
