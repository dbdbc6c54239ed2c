package sequence

import "time"

// twins notices a sender whose every packet comes twice under one address and SSRC, as over
// the two paths of SMPTE 2022-7. The second may then fill a hole that the first has left.
type twins struct {
	score int           // rises while most packets come twice
	lag   time.Duration // the longest of late
}

// habitual is the score that stray duplicates do not reach.
const habitual = 16

func (t *twins) first() { t.score = max(t.score-1, 0) }

func (t *twins) second(lag time.Duration) {
	t.score, t.lag = min(t.score+2, 4*habitual), max(t.lag-t.lag/64, lag)
}

// wait returns how long a hole may take to be filled.
func (t *twins) wait() time.Duration {
	if t.score < habitual {
		return 0
	}
	return t.lag*5/4 + minHold
}
