package remux

import "time"

const (
	// clockEvery keeps PCRs within the 40 ms that DVB allows.
	clockEvery = 35 * time.Millisecond
	// A frame is sent usualLead before it is due at first, and the clock is steered to keep that between leastLead and mostLead.
	leastLead, usualLead, mostLead = 100 * time.Millisecond, 400 * time.Millisecond, 2 * time.Second
	// slew is the inverse of the share by which the clock is steered.
	slew = 10
	// maxPause is the longest pause that is filled with PCRs. After a longer one the clock jumps.
	maxPause = 10 * time.Second
)

// clock is a programme's clock. It runs at the pace of the packets' arrival, and
// not with the frames' times, which stand still between the slides of a thinned stream.
type clock struct {
	write func(now time.Duration, jumps bool)

	running   bool
	at        time.Time
	now, told time.Duration
	early     time.Duration // how much it has yet to lose, so that frames are in time
}

// pass moves on to a packet's arrival.
func (c *clock) pass(at time.Time) {
	passed := max(0, at.Sub(c.at))
	c.at = c.at.Add(passed)
	if !c.running {
		c.at = at
		return
	}
	lost := min(c.early, passed/slew)
	c.early -= lost
	c.moveTo(c.now + passed - lost)
}

// precede comes before a frame that is to be decoded at a time.
func (c *clock) precede(due time.Duration) {
	switch lead := due - c.now; {
	case !c.running || lead < -maxPause:
		c.now, c.told, c.early = due-usualLead, due-usualLead, 0
		c.write(c.now, c.running)
		c.running = true
	case lead > mostLead:
		c.moveTo(due - mostLead)
	case lead < leastLead:
		c.early = max(c.early, leastLead-lead)
	}
}

func (c *clock) moveTo(now time.Duration) {
	c.now = now
	if now-c.told > maxPause {
		c.told = now
		c.write(now, true)
	}
	for now-c.told > clockEvery {
		c.told += clockEvery
		c.write(c.told, false)
	}
	if now-c.told > clockEvery/2 {
		c.told = now
		c.write(now, false)
	}
}
