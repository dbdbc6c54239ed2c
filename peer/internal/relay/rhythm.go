package relay

import (
	"math"
	"time"
)

// rhythm learns how long a lane normally goes without a packet, so that a
// slide show is not taken for a fade.
type rhythm struct {
	at time.Time
	// peak is the longest recent pause. usual is the longest that came twice,
	// so that one outage does not count.
	peak, usual time.Duration
}

func (r *rhythm) beat(now time.Time) {
	if !r.at.IsZero() {
		pause := now.Sub(r.at)
		// Both halve in a second of flow.
		keep := math.Exp2(-min(pause, 100*time.Millisecond).Seconds())
		r.usual = max(time.Duration(keep*float64(r.usual)), min(pause, r.peak))
		r.peak = max(time.Duration(keep*float64(r.peak)), pause)
	}
	r.at = now
}

// overdue returns the pause that is too long for this lane, and whether the
// lane is regular enough to tell.
func (r *rhythm) overdue(least time.Duration) (time.Duration, bool) {
	return max(least, r.usual*5/2), !r.at.IsZero() && r.usual < time.Second
}
