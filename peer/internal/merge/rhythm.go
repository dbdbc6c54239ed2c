package merge

import (
	"math"
	"time"
)

// starvedSpell is how long others are asked for a lane that nobody has.
const starvedSpell = 2 * time.Second

// rhythm learns how long a lane normally goes without a packet, so that a
// slide show is not taken for a fade.
type rhythm struct {
	// peak is the longest recent pause. usual is the longest that came twice,
	// so that one outage does not count.
	peak, usual time.Duration
}

func (r *rhythm) add(pause time.Duration) {
	// Both halve in a second of flow.
	keep := math.Exp2(-min(pause, flowStep).Seconds())
	r.usual = max(time.Duration(keep*float64(r.usual)), min(pause, r.peak))
	r.peak = max(time.Duration(keep*float64(r.peak)), pause)
}

// Starves returns from when an input is overdue with its next packet, and from
// when the lane itself is. Neither is sooner than least after the last. Both are
// zero for a lane that is too irregular to tell, or that has long stood still.
func (in *Input) Starves(least time.Duration, now time.Time) (input, lane time.Time) {
	l := in.lane
	limit := max(least, l.rhythm.usual*5/2)
	if l.id.IsControl() || l.advanced.IsZero() || l.rhythm.usual >= time.Second || now.Sub(l.advanced) >= limit+starvedSpell {
		return time.Time{}, time.Time{}
	}
	return in.heard.Add(limit), l.advanced.Add(limit)
}
