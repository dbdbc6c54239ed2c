package link

import (
	"math"
	"time"

	"charms/protocol"
)

const (
	// initialRTT stands in until a link's first Status.
	initialRTT = 100 * time.Millisecond
	maxRTT     = 10 * time.Second
	// gaugeStep is longer than a keyframe takes to drain from a queue, so only
	// a queue that stands shows in a step's least delay.
	gaugeStep = 250 * time.Millisecond
	// The least delay is renewed every baseSpan, or behind a queue every routeSpan.
	baseSpan, routeSpan = 15 * time.Second, 5 * time.Minute
	// StandingQueue is the delay that tells a full queue from jitter.
	StandingQueue = 20 * time.Millisecond
	// narrowSpell is how long repair rests before it is tried again.
	narrowSpell = 5 * time.Second
	// mostBehind is the seconds of stream that repair may owe on a link that is wide enough.
	mostBehind = 0.15
	// ampleWidth times the stream is more than it takes on the wire. A link that
	// carries so much is not narrow, though downloads that start cost it a packet.
	ampleWidth = 1.2
	// BadLoss is where a path counts as bad, whatever repair makes of it.
	BadLoss = 0.1
	// longRun is how many losses in a row are beyond parity's help.
	longRun = 3
	// randomMemory is the time in which loss by chance is half forgotten.
	randomMemory = 5 * time.Second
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

	// arrived counts bytes on the wire, and throughput is their rate a second.
	arrived, stepArrived int64
	throughput           float64

	stepAt time.Time
	last   counts
	// recent is all loss, and random that which came by chance and one or two at a time.
	recent, random share
	// peak is the longest recent queue. Out of missing, this step lost overflowed
	// at that peak, and inRuns several in a row.
	peak               time.Duration
	overflowed, inRuns float64
	missing            uint64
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

// sampleDelay takes the one-way delay of a packet.
func (g *gauge) sampleDelay(delay uint16, now time.Time) {
	g.sampleBase(delay, now)
	g.jitter += (between(g.delay, delay).Abs() - g.jitter) / 16
	g.delay = delay
	if !g.stepTimed {
		g.stepTimed, g.stepLeast = true, delay
	}
	g.stepLeast = least(g.stepLeast, delay)
}

// sampleBase follows the least delay. That is renewed for clocks that drift, but
// not while the round trips show a queue, unless that lasts like a change of route.
func (g *gauge) sampleBase(delay uint16, now time.Time) {
	if !g.timed {
		g.timed, g.delay, g.base, g.nextBase, g.baseAt = true, delay, delay, delay, now
	}
	g.base, g.nextBase = least(g.base, delay), least(g.nextBase, delay)
	queued := g.congestedSteps > 0 || g.rtt-g.minRTT > StandingQueue
	if age := now.Sub(g.baseAt); age > baseSpan && !queued || age > routeSpan {
		g.base, g.nextBase, g.baseAt = g.nextBase, delay, now
		if queued {
			g.minRTT = g.lastRTT
		}
	}
}

func between(from, to uint16) time.Duration { return time.Duration(int16(to-from)) * time.Millisecond }

func least(a, b uint16) uint16 {
	if between(a, b) < 0 {
		return b
	}
	return a
}

// sampleLoss tells a queue's overflow from chance, however shallow the queue:
// its losses come where the delay is at its peak. before is the queue of the
// packet before the latest, and missing the link's count of lost datagrams.
func (g *gauge) sampleLoss(before time.Duration, missing uint64) {
	queue := max(before, g.queue())
	g.peak = max(g.peak, queue)
	if missing > g.missing && queue > shallowQueue && queue > g.peak*2/3 {
		g.overflowed += float64(missing - g.missing)
	}
	g.missing = missing
}

// sampleRun takes how many packets of a lane have gone missing in a row.
func (g *gauge) sampleRun(packets int) {
	if packets >= longRun {
		g.inRuns += float64(packets)
	}
}

// queue is how long the latest packet stood in queues.
func (g *gauge) queue() time.Duration { return between(g.base, g.delay) }

// counts is what a gauge reads at each step.
type counts struct {
	// sent and missing count the link's datagrams.
	sent, missing uint64
	// packets counts those of this turn, lost those given up, and overdue those
	// that are missing still after two round trips.
	packets, lost, overdue int
	// rate is the stream's, or 0 where the relayer does not tell.
	rate protocol.Rate
}

// restart forgets the loss seen of late, and the verdict.
func (g *gauge) restart(c counts) {
	g.last, g.recent, g.stepAt, g.standing = c, share{}, time.Time{}, 0
	g.narrowUntil, g.congestedSteps, g.failingSteps = time.Time{}, 0, 0
}

// excuse says that this machine stood still, so that what looks like a queue was none.
func (g *gauge) excuse() { g.congestedSteps, g.failingSteps = 0, 0 }

// step closes a step if one is due.
func (g *gauge) step(c counts, now time.Time) {
	if g.stepAt.IsZero() {
		g.stepAt, g.stepArrived = now, g.arrived
	}
	took := now.Sub(g.stepAt)
	if took < gaugeStep || c.sent == g.last.sent {
		return
	}
	count, lost := float64(c.sent-g.last.sent), float64(int64(c.missing-g.last.missing))
	g.recent.add(count, lost, math.Exp2(-took.Seconds()))
	g.throughput += (float64(g.arrived-g.stepArrived)/took.Seconds() - g.throughput) * 3 / 4
	g.standing = 0
	if g.stepTimed {
		g.standing = between(g.base, g.stepLeast)
	}
	packets := float64(max(1, c.packets-g.last.packets))
	failed, behind := float64(c.lost-g.last.lost)/packets, float64(c.overdue)/packets*took.Seconds()
	if g.carries(c.rate, 0.9) { // nearly as much comes as there is, so repair may yet catch up
		behind = 0
	}
	if g.carries(c.rate, ampleWidth) {
		failed = 0
	}
	g.judge(lost/count, failed, behind, now)
	g.random.add(count, lost-min(max(g.overflowed, g.inRuns), max(lost, 0)), math.Exp2(-took.Seconds()/randomMemory.Seconds()))
	if g.congested(now) {
		g.random = share{}
	}
	g.stepAt, g.stepArrived, g.last, g.stepTimed = now, g.arrived, c, false
	g.peak, g.overflowed, g.inRuns = g.peak*7/8, 0, 0
}

// carries reports whether more than that part of a stream's rate, if it is known, has been getting through.
func (g *gauge) carries(rate protocol.Rate, part float64) bool {
	return rate > 0 && 8*g.throughput > part*float64(rate)
}

// judge decides whether the link is narrower than the stream. It is, if repair
// fails or falls ever further behind while a queue stands; or, as behind a
// policer, fails wholesale. A link that only shares its room with downloads loses
// packets too, but those give way, and repair keeps up. failed is the share of
// packets given up, and behind the seconds of stream that repair owes.
func (g *gauge) judge(loss, failed, behind float64, now time.Time) {
	g.congestedSteps = streak(g.congestedSteps, g.standing > StandingQueue && loss > 0)
	g.failingSteps = streak(g.failingSteps, failed > 0.1 && loss > 0.1 && !g.narrow(now))
	g.cleanSteps = streak(g.cleanSteps, g.congestedSteps == 0 && loss < BadLoss)
	switch {
	case g.cleanSteps >= 2:
		g.narrowUntil = time.Time{}
	case g.narrow(now) && loss < congestedShare:
	case g.congestedSteps >= 3 && (failed > 0.03 || behind > mostBehind):
		g.narrowUntil = now.Add(narrowSpell)
	case g.failingSteps >= 2:
		g.narrowUntil = now.Add(3 * narrowSpell) // no queue holds its trials back
	}
}

func streak(steps int, holds bool) int {
	if !holds {
		return 0
	}
	return steps + 1
}

// share is a part of a whole, both of which fade with time.
type share struct{ whole, part float64 }

func (s *share) add(whole, part, keep float64) {
	s.whole, s.part = keep*s.whole+whole, keep*s.part+part
}

func (s share) value() float64 { return min(1, max(0, s.part)/max(1, s.whole)) }

// loss is the share of datagrams lost in the last seconds.
func (g *gauge) loss() float64 { return g.recent.value() }

// pathLoss is the share of losses that parity could mend: not those in a queue or in long runs. A loss or two show none.
func (g *gauge) pathLoss() float64 {
	if g.random.part < 2.5 {
		return 0
	}
	return g.random.value()
}

func (g *gauge) narrow(now time.Time) bool { return now.Before(g.narrowUntil) }

func (g *gauge) congested(now time.Time) bool { return g.congestedSteps >= 2 || g.narrow(now) }
