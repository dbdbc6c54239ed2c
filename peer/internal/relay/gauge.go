package relay

import (
	"math"
	"time"
)

const (
	// initialRTT stands in until a link's first Status.
	initialRTT = 100 * time.Millisecond
	maxRTT     = 3 * time.Second
	// gaugeStep is longer than a keyframe takes to drain from a queue, so only
	// a queue that stands shows in a step's least delay.
	gaugeStep = 250 * time.Millisecond
	// baseSpan is how often the least delay is forgotten, for clocks that drift.
	baseSpan = 15 * time.Second
	// standingQueue is the delay that tells a full queue from jitter.
	standingQueue = 20 * time.Millisecond
	// narrowSpell is how long repair rests before it is tried again.
	narrowSpell = 5 * time.Second
)

// gauge measures a link at its host, and tells loss by congestion, which comes
// with a standing queue, from loss on the path.
type gauge struct {
	rtt, rttVar, minRTT, lastRTT time.Duration
	rttAt                        time.Time

	// One-way delays are in milliseconds, between clocks that do not agree.
	delay, stepLeast, base, nextBase uint16
	timed, stepTimed                 bool
	baseAt                           time.Time
	jitter                           time.Duration

	stepAt                 time.Time
	sent, missing          uint64
	packets, unrepaired    int64
	recentSent, recentLost float64
	// standing is the last step's queue.
	standing time.Duration
	// These count consecutive steps.
	congestedSteps, failingSteps, cleanSteps int
	narrowUntil                              time.Time
}

func (g *gauge) sampleRTT(rtt time.Duration, now time.Time) {
	if g.rttAt.IsZero() {
		g.rtt, g.rttVar, g.minRTT = rtt, rtt/8, rtt
	}
	g.rttVar += ((g.rtt - rtt).Abs() - g.rttVar) / 4
	g.rtt += (rtt - g.rtt) / 4
	g.minRTT, g.lastRTT, g.rttAt = min(g.minRTT, rtt), rtt, now
}

func (g *gauge) roundTrip() time.Duration {
	if g.rttAt.IsZero() {
		return initialRTT
	}
	return g.rtt
}

// timeout is when an answer is overdue.
func (g *gauge) timeout() time.Duration {
	return g.roundTrip() + min(2*g.rttVar, g.roundTrip()) + 5*time.Millisecond
}

func (g *gauge) sampleDelay(delay uint16, now time.Time) {
	if !g.timed {
		g.timed, g.delay, g.base, g.nextBase, g.baseAt = true, delay, delay, delay, now
	}
	g.jitter += (between(g.delay, delay).Abs() - g.jitter) / 16
	g.delay, g.base, g.nextBase = delay, least(g.base, delay), least(g.nextBase, delay)
	if !g.stepTimed {
		g.stepTimed, g.stepLeast = true, delay
	}
	g.stepLeast = least(g.stepLeast, delay)
	if now.Sub(g.baseAt) > baseSpan && g.congestedSteps == 0 {
		g.base, g.nextBase, g.baseAt = g.nextBase, delay, now
	}
}

func between(from, to uint16) time.Duration { return time.Duration(int16(to-from)) * time.Millisecond }

func least(a, b uint16) uint16 {
	if between(a, b) < 0 {
		return b
	}
	return a
}

// queue is how long the latest packet stood in queues.
func (g *gauge) queue() time.Duration { return between(g.base, g.delay) }

// restart forgets the loss seen so far.
func (g *gauge) restart(sent, missing uint64) {
	g.sent, g.missing, g.recentSent, g.recentLost = sent, missing, 0, 0
	g.stepAt, g.standing, g.narrowUntil = time.Time{}, 0, time.Time{}
	g.congestedSteps, g.failingSteps = 0, 0
}

// step closes a step if one is due. It takes the link's counts of datagrams,
// and the stream's of packets put in order and of those whose repair failed.
func (g *gauge) step(sent, missing uint64, packets, unrepaired int64, now time.Time) {
	if g.stepAt.IsZero() {
		g.stepAt, g.packets, g.unrepaired = now, packets, unrepaired
	}
	if now.Sub(g.stepAt) < gaugeStep || sent == g.sent {
		return
	}
	count, lost := float64(sent-g.sent), float64(int64(missing-g.missing))
	keep := math.Exp2(-now.Sub(g.stepAt).Seconds())
	g.recentSent, g.recentLost = keep*g.recentSent+count, keep*g.recentLost+lost
	if g.standing = 0; g.stepTimed {
		g.standing = between(g.base, g.stepLeast)
	}
	failed := unrepaired - g.unrepaired
	g.judge(lost/count, float64(failed)/float64(max(1, failed+packets-g.packets)), now)
	g.stepAt, g.sent, g.missing, g.packets, g.unrepaired, g.stepTimed = now, sent, missing, packets, unrepaired, false
}

// judge decides whether the link is narrower than the stream: repair fails
// behind a standing queue or, as behind a policer, fails wholesale. Repair
// then rests, but is tried again unless the loss is beyond its budget anyway.
func (g *gauge) judge(loss, failed float64, now time.Time) {
	count := func(steps *int, holds bool) {
		if *steps++; !holds {
			*steps = 0
		}
	}
	count(&g.congestedSteps, g.standing > standingQueue && loss > 0)
	count(&g.failingSteps, failed > 0.1 && loss > 0.1 && !g.narrow(now))
	count(&g.cleanSteps, g.congestedSteps == 0 && loss < badLoss)
	switch {
	case g.cleanSteps >= 2:
		g.narrowUntil = time.Time{}
	case g.narrow(now) && loss < congestedShare:
	case g.congestedSteps >= 3 && failed > 0.03:
		g.narrowUntil = now.Add(narrowSpell)
	case g.failingSteps >= 2:
		g.narrowUntil = now.Add(3 * narrowSpell) // no queue holds its trials back
	}
}

// loss is the share of datagrams lost in the last seconds.
func (g *gauge) loss() float64 { return min(1, max(0, g.recentLost)/max(1, g.recentSent)) }

func (g *gauge) narrow(now time.Time) bool { return now.Before(g.narrowUntil) }

func (g *gauge) congested(now time.Time) bool { return g.congestedSteps >= 2 || g.narrow(now) }
