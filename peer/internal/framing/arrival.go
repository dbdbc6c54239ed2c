package framing

import (
	"time"

	"github.com/cespare/xxhash/v2"

	"charms/peer/internal/mpeg"
)

const (
	// A silence is a gap when it lasts pauseFactor times the longest usual
	// pause, and at least minSilence: TS carries a clock every 100 ms.
	pauseFactor = 4
	minSilence  = 250 * time.Millisecond
	// One of half that factor, and at least minFaint, is worth a question to another dish.
	minFaint = 25 * time.Millisecond
	// pauseMemory is how long a pause counts as usual; it outlasts any GOP.
	pauseMemory = 15 * time.Second
	// copyWindow is far longer than a network keeps a copy, and shorter than an
	// encoder takes to restart and send the same bytes again.
	copyWindow = time.Second
)

// pauses learns how long the sender's own pauses are.
type pauses struct {
	lastAt, usualAt time.Time
	usual           time.Duration
}

// pause is the time before a chunk, and what that alone suggests.
type pause struct {
	length   time.Duration
	suggests Break
}

func (p *pauses) limit() time.Duration { return max(pauseFactor*p.usual, minSilence) }

// silentAt is when the stream will have fallen silent, unless more comes.
func (p *pauses) silentAt() time.Time { return p.lastAt.Add(p.limit()) }

// note takes the time of a chunk. With lost, the pause before it is explained.
func (p *pauses) note(at time.Time, lost bool) pause {
	this, first := pause{length: at.Sub(p.lastAt)}, p.lastAt.IsZero()
	p.lastAt = at
	if first || lost {
		return pause{}
	}
	if this.length > p.limit() {
		this.suggests = Break{Gap: true}
	} else if this.length > max(pauseFactor/2*p.usual, minFaint) {
		this.suggests = faint
	}
	// A fade raises the usual pause only by a step; a sender that is always bursty, step by step.
	if usual := min(this.length, p.limit()/2); usual >= p.usual {
		p.usual, p.usualAt = usual, at
	} else if at.Sub(p.usualAt) > pauseMemory {
		p.usual, p.usualAt = p.usual/2, at
	}
	return this
}

// copies finds the datagrams that the network has doubled. Equal bytes do not
// prove that, since tables, filler and null packets repeat.
type copies struct {
	last   uint64
	clocks [64]struct { // the latest datagrams with a PCR
		hash uint64
		at   time.Time
	}
	next int
}

func (c *copies) repeats(data []byte, at time.Time) bool {
	hash, before := xxhash.Sum64(data), c.last
	c.last = hash
	l, ok := findLayout(data)
	var clock, advances bool
	var previous mpeg.Packet
	for i := l.phase; ok && i < len(data); i += l.stride {
		if p := mpeg.Packet(data[i:min(i+tsSize, len(data))]); p.Intact() && p.PID() != mpeg.NullPID {
			_, has := p.PCR()
			clock = clock || has
			advances = advances || previous != nil && previous.PID() == p.PID() && previous.Counter() != p.Counter()
			previous = p
		}
	}
	if !clock { // a counter that moves on cannot be back where it was within sixteen packets
		return hash == before && advances && len(data) < 16*tsSize
	}
	for _, seen := range &c.clocks {
		if seen.hash == hash && at.Sub(seen.at) < copyWindow {
			return true
		}
	}
	c.clocks[c.next].hash, c.clocks[c.next].at = hash, at
	c.next = (c.next + 1) % len(c.clocks)
	return false
}
