package frames

import (
	"cmp"
	"time"
)

// pictureClock gives a time to the pictures that have none of their own. TS needs one only every 700 ms,
// and has none for a picture that shares its PES packet with the one before. B-frames come
// out of their order, so the time follows from the count that each picture carries.
type pictureClock struct {
	last  times         // of the last picture that had its own
	since int           // pictures from that one on, or 0 if that is not known
	step  time.Duration // between pictures

	// A picture is shown a tick after anchor for each count that it lies after anchorCount.
	anchor      time.Duration
	anchorCount int
	tick        time.Duration // 0 until two pictures with times have shown it
	reference   int           // the whole count of the last reference picture
	singly      bool          // the count has moved by an odd number
	latest      time.Duration // the highest time of showing
}

func (c *pictureClock) lose() { c.since = 0 }

// set takes a picture with times of its own.
func (c *pictureClock) set(own times, p position) {
	count := c.countOf(p)
	if passed := own.decode - c.last.decode; c.since > 0 && passed > 0 && passed < time.Duration(c.since)*maxStep {
		c.step = passed / time.Duration(c.since)
	}
	if c.since > 0 && !p.restarts && count != c.anchorCount {
		if tick := (own.present - c.anchor) / time.Duration(count-c.anchorCount); tick > 0 && tick < maxStep {
			c.tick = tick
		}
	}
	if c.since == 0 || own.present > c.latest || own.present < c.latest-maxStep {
		c.latest = own.present
	}
	c.last, c.since, c.anchor, c.anchorCount = own, 1, own.present, count
}

// next returns when a picture without times is shown. It reports false until one with times has come.
func (c *pictureClock) next(p position) (time.Duration, bool) {
	if c.since == 0 {
		return 0, false
	}
	c.since++
	// Where nothing is known, too short a step does less harm than one that overtakes the next time.
	count, step := c.countOf(p), cmp.Or(c.step, p.period, usualStep/2)
	if p.bits == 0 || p.restarts {
		c.anchor, c.anchorCount = c.latest+step, count
	}
	tick := step
	if !c.singly {
		tick /= time.Duration(max(p.usual, 1))
	}
	present := c.anchor + time.Duration(count-c.anchorCount)*cmp.Or(c.tick, tick)
	c.latest = max(c.latest, present)
	return present, true
}

// countOf returns the whole count nearest to the last reference picture's that has a position's low bits.
func (c *pictureClock) countOf(p position) int {
	count, span := p.count, 1<<p.bits
	if !p.restarts {
		count = c.reference + (p.count-c.reference+span/2)&(span-1) - span/2
		c.singly = c.singly || c.since > 0 && (count-c.reference)&1 == 1
	}
	if p.reference {
		c.reference = count
	}
	return count
}
