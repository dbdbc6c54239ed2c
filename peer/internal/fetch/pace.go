package fetch

import (
	"math"
	"time"
)

// This file decides how fast a client asks. Time is cut into rounds. If even
// the quickest piece of a round stood in a queue, the rate falls below what
// came, so that the queue empties; otherwise it rises.

const (
	// maxQueue is a fifth of a home router's smallest buffer, and longQueue more than half.
	maxQueue, longQueue = 15 * time.Millisecond, 60 * time.Millisecond
	// minRound outlasts the burst of a keyframe.
	minRound = 100 * time.Millisecond
	// Rates are in bytes a second.
	minRate, firstRate, maxRate = 2_000, 12_000, 5_000_000
	// leastRise lets a rate that others' traffic has pushed down recover, though its rounds are long.
	leastRise = 1_000
	// slack is how far ahead of its time a piece may be asked for, so that one Pull asks for several.
	slack = 5 * time.Millisecond
	// baseLife is how long the quickest way is remembered, since clocks drift and routes change.
	baseLife = 30 * time.Second
	// wireOverhead is what a piece's bytes are wrapped in, down to Ethernet.
	wireOverhead = maxDatagram - pieceSize + 42
)

// Line is what a node's own line is doing.
type Line uint8

// The states of a line.
const (
	Idle Line = iota // no live stream is coming in
	Live
	Full // a live stream is being thinned, so there is no room to spare
)

// pacer is a state machine that is handed the time.
type pacer struct {
	rate float64
	// ceiling is the rate at which a queue last formed, near which it rises slowly.
	ceiling float64
	// next is when the next piece is due to be asked for.
	next time.Time
	// slowed is when the rate last fell. Pieces asked for before say nothing of the new rate.
	slowed time.Time

	minRTT, rtt time.Duration
	// base and olderBase are the shortest ways of this baseLife and the last.
	base, olderBase time.Duration
	baseSince       time.Time

	round struct {
		start             time.Time
		bytes, came, lost int
		queue             time.Duration
		// held says that the rate or the window kept a piece waiting.
		held bool
	}
}

func newPacer(now time.Time) *pacer {
	p := &pacer{rate: firstRate, base: math.MaxInt64, olderBase: math.MaxInt64, baseSince: now}
	p.round.start = now
	return p
}

// window is the most bytes on the way. It stops the asking when the pieces stop coming.
func (p *pacer) window() int { return int(p.rate * (p.minRTT + 2*maxQueue + slack).Seconds()) }

// timeout is how long a piece may take.
func (p *pacer) timeout() time.Duration {
	if p.rtt == 0 {
		return time.Second
	}
	return 2*p.rtt + 200*time.Millisecond
}

// ready returns when another piece may be asked for.
func (p *pacer) ready() time.Time { return p.next.Add(-slack) }

func (p *pacer) asked(size int, now time.Time) {
	if p.next.Before(now) {
		p.next = now
	}
	p.next = p.next.Add(time.Duration(float64(size+wireOverhead) / p.rate * float64(time.Second)))
}

// stalled takes the news that nothing came within the timeout, which at first may only be too short.
func (p *pacer) stalled() {
	if p.rtt > 0 {
		p.rate = max(p.rate/2, minRate)
	}
}

// came takes a piece, whose way is the difference of the two ends' clocks.
func (p *pacer) came(size int, rtt, way time.Duration, line Line, now time.Time) {
	if p.rtt == 0 {
		p.minRTT, p.rtt = rtt, rtt
	}
	p.minRTT, p.rtt = min(p.minRTT, rtt), max(p.rtt+(rtt-p.rtt)/8, 1)
	r := &p.round
	r.bytes += size + wireOverhead
	if size == pieceSize { // a slow line carries a short one so much sooner that the rest would seem to queue
		if now.Sub(p.baseSince) > baseLife {
			p.base, p.olderBase, p.baseSince = way, p.base, now
		}
		p.base = min(p.base, way)
	}
	if now.Add(-rtt).Before(p.slowed) {
		r.start, r.bytes, r.lost = now, 0, 0
		return
	}
	if queue := way - min(p.base, p.olderBase, way); r.came == 0 || queue < r.queue {
		r.queue = queue
	}
	if r.came++; r.came >= 2 && now.Sub(r.start) >= max(p.minRTT, minRound) {
		p.adjust(float64(r.bytes)/now.Sub(r.start).Seconds(), line, now)
		r.start, r.bytes, r.came, r.lost, r.held = now, 0, 0, 0, false
	}
}

// adjust ends a round in which that many bytes a second came.
func (p *pacer) adjust(delivered float64, line Line, now time.Time) {
	r := &p.round
	// A policer drops without queueing. Radio loses a smaller share, at any rate.
	policed := r.lost > 2 && r.lost*3 > r.came
	switch {
	case r.queue > maxQueue || policed:
		p.ceiling, p.slowed = max(min(p.rate, delivered), p.rate/2), now
		if p.rate = 0.85 * p.ceiling; r.queue > longQueue {
			p.rate = 0.6 * p.ceiling
		}
	case r.held && p.rate < 2*delivered:
		p.rate = max(p.rate*p.growth(line), p.rate+leastRise)
	}
	p.rate = min(max(p.rate, minRate), maxRate)
}

// growth is the factor of one round. A step too far is felt a round trip later,
// so beside live media it is small enough to add little queue in that time.
func (p *pacer) growth(line Line) float64 {
	const slow, quick, step = 1.04, 1.5, 25 * time.Millisecond
	switch {
	case p.rate > 0.7*p.ceiling && p.rate < 1.2*p.ceiling:
		return slow
	case line == Idle && p.ceiling == 0:
		return quick
	}
	return max(slow, 1+float64(step)/float64(max(p.minRTT, minRound)))
}
