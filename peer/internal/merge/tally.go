package merge

import "charms/protocol"

// Cause is where a packet was lost.
type Cause uint8

// The causes of loss.
const (
	Path Cause = iota
	Congestion
	Socket
	Dish
	causes
)

type count struct{ missing, unrepaired, repaired int64 }

// Tally counts a stream's missing packets by cause.
type Tally [causes]count

// Count returns the totals for a cause. They never fall.
func (t *Tally) Count(cause Cause) protocol.LossCount {
	c := &t[cause]
	// A dish learns how much it missed only when it hears again, which may be
	// after the lane has given some of it up.
	c.repaired = max(c.repaired, c.missing-c.unrepaired)
	return protocol.LossCount{Repaired: c.repaired, Unrepaired: c.unrepaired}
}

// Total returns the sums over all causes.
func (t *Tally) Total() (sum protocol.LossCount) {
	for cause := range causes {
		c := t.Count(cause)
		sum.Repaired += c.Repaired
		sum.Unrepaired += c.Unrepaired
	}
	return sum
}
