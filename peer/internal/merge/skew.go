package merge

import "time"

// slew is how fast a Skew is worked off: 200 parts in a million, which a
// decoder's clock follows and nobody sees.
const slew = 5000

// Skew keeps the times at which packets are due steady across a change of
// upstream. It is how much sooner one upstream has a packet than the one that
// delivered it. All inputs of a link share one.
type Skew struct {
	by time.Duration
	at time.Time
}

// skewNoise is what the clocks of two links, in whole milliseconds, may differ by anyway.
const skewNoise = 2 * time.Millisecond

func (s *Skew) measure(by time.Duration, now time.Time) {
	if (by - s.now(now)).Abs() > skewNoise {
		s.by, s.at = by, now
	}
}

func (s *Skew) now(now time.Time) time.Duration {
	if s.by == 0 {
		return 0
	}
	worked := now.Sub(s.at) / slew
	return s.by - min(max(s.by, -worked), worked)
}
