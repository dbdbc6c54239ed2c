package demo

import (
	"fmt"
	"time"
)

// counts is what a player would have seen.
type counts struct {
	packets, lost, repeated, misordered int
	// pause is the longest time without a packet, and silence the time since the last.
	pause, silence time.Duration
}

func (c counts) plus(other counts) counts {
	return counts{
		c.packets + other.packets, c.lost + other.lost, c.repeated + other.repeated, c.misordered + other.misordered,
		max(c.pause, other.pause), max(c.silence, other.silence),
	}
}

func (c counts) String() string {
	return fmt.Sprintf("%d packets, %d lost, %d repeated, %d out of order, longest pause %d ms",
		c.packets, c.lost, c.repeated, c.misordered, c.pause.Milliseconds())
}

// tally counts the RTP packets of one track by their sequence numbers.
type tally struct {
	counts
	last    time.Time
	highest uint16
	// missing marks the numbers that were skipped and have not come since.
	missing [1 << 16]bool
}

func (t *tally) add(seq uint16, now time.Time) {
	if t.packets == 0 {
		t.highest, t.last = seq-1, now
	}
	t.packets++
	t.pause, t.last = max(t.pause, now.Sub(t.last)), now
	switch {
	case int16(seq-t.highest) > 0:
		for t.highest++; t.highest != seq; t.highest++ {
			t.missing[t.highest] = true
			t.lost++
		}
	case t.missing[seq]:
		t.lost--
		t.misordered++
	default:
		t.repeated++
	}
	t.missing[seq] = false
}

// at counts a pause that has not ended too.
func (t *tally) at(now time.Time) counts {
	c := t.counts
	if c.packets > 0 {
		c.silence = now.Sub(t.last)
		c.pause = max(c.pause, c.silence)
	}
	return c
}
