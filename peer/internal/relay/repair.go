package relay

import (
	"math"
	"time"

	"charms/internal/when"
	"charms/peer/internal/envelope"
	"charms/peer/internal/merge"
	"charms/peer/internal/stream"
)

const (
	// A hole is asked for after the reordering that the link has shown lately,
	// within these bounds.
	minReorder, maxReorder = 2 * time.Millisecond, 100 * time.Millisecond
	reorderMemory          = 10 * time.Second
	// residual is the chance of staying lost that repair aims at, for each hole.
	residual = 1e-5
	// burstQueue is the delay that, with a loss, shows a burst to have filled a
	// queue; openingQueue is the delay at which a backlog slows before any loss.
	burstQueue, openingQueue = 12 * time.Millisecond, 25 * time.Millisecond
	// shallowQueue does for burstQueue where several packets go at once.
	shallowQueue = 4 * time.Millisecond
	// burstLoss is the loss at which bursts are spread out though no queue
	// shows, since a policer has none.
	burstLoss = 0.3
	// openingSpell covers the time in which a backlog gathers speed.
	openingSpell = 3 * time.Second
	// unexplainedWait lets the other sockets be read before a gap in the
	// envelopes' count is taken for a loss.
	unexplainedWait = 10 * time.Millisecond
	// maxAsks bounds one round of NACKs.
	maxAsks = 1024
)

// repair is a host's policy for asking again.
type repair struct {
	reorder   time.Duration
	reorderAt time.Time
	// oldest is when the oldest hole was noticed, or zero.
	oldest time.Time
	// reported is the count of missing datagrams in the last Feedback, and
	// unexplained when it was first exceeded.
	reported    uint64
	unexplained time.Time
	// toldQueue is the queue last reported, at toldQueueAt.
	toldQueue   time.Duration
	toldQueueAt time.Time
}

// repairPlan is the Feedback that repair calls for.
type repairPlan struct {
	asks []envelope.Ask
	// copies is how often to send it, since it may be lost too; 0 if it is not needed.
	copies            int
	overrun, queueing bool
}

// overtaken notes a packet that was late rather than lost.
func (r *repair) overtaken(by time.Duration, now time.Time) {
	if by > 0 && by*5/4 >= r.tolerance(now) {
		r.reorder, r.reorderAt = min(by*5/4, maxReorder), now
	}
}

func (r *repair) tolerance(now time.Time) time.Duration {
	if now.Sub(r.reorderAt) > reorderMemory {
		return minReorder
	}
	return r.reorder
}

func (p *pull) planRepair(missing uint64, now time.Time) (plan repairPlan) {
	r := &p.repair
	if r.oldest = (time.Time{}); p.inputs == nil {
		return plan
	}
	rest, silent := p.gauge.narrow(now), p.silent(now)
	for id, in := range p.inputs {
		in.Silent = silent
		lane := stream.Lane(id)
		for index, hole := range in.Holes() {
			r.oldest = when.Sooner(r.oldest, hole.Noticed)
			switch {
			case silent || len(plan.asks) >= maxAsks || !p.engine.passed(p.askAt(hole, now), now):
			case rest && p.stream.channels[lane] == videoRTP:
				hole.Abandoned = true
				p.engine.wakeBy(now)
			default:
				p.ask(&plan, lane, index, hole, now)
			}
		}
	}

	// A datagram went missing, and no hole shows which: the relayer's Beat will.
	if missing <= r.reported {
		r.reported, r.unexplained = missing, time.Time{}
	} else if r.unexplained = when.Sooner(r.unexplained, now); r.oldest.IsZero() && !rest && p.engine.passed(r.unexplained.Add(unexplainedWait), now) {
		plan.copies = max(plan.copies, 1)
	}

	queue := p.gauge.queue()
	plan.overrun = rest || len(plan.asks) > 0 && (queue > burstQueue || p.gauge.loss() > burstLoss) || len(plan.asks) >= 3 && queue > shallowQueue
	switch {
	case queue < openingQueue || now.Sub(p.answeredAt) > openingSpell:
		r.toldQueue = 0
	case queue > r.toldQueue && now.Sub(r.toldQueueAt) > p.gauge.roundTrip():
		plan.queueing, plan.copies, r.toldQueue, r.toldQueueAt = true, max(plan.copies, 2), queue, now
	}
	return plan
}

// askAt returns when a hole is next asked for. One that keeps failing is asked
// for twice a round trip.
func (p *pull) askAt(hole *merge.Hole, now time.Time) time.Time {
	if hole.Asked == 0 {
		return hole.Noticed.Add(p.repair.tolerance(now))
	}
	wait := p.gauge.timeout()
	if hole.Asked >= 3 && !p.gauge.congested(now) {
		wait = max(wait/2, 10*time.Millisecond)
	}
	return hole.AskedAt.Add(wait)
}

func (p *pull) ask(plan *repairPlan, lane stream.Lane, index uint32, hole *merge.Hole, now time.Time) {
	left := hole.Noticed.Add(p.engine.config.Latency).Sub(now)
	copies := copiesFor(hole.Asked, int(left/p.gauge.timeout()), p.gauge.loss())
	if p.gauge.congested(now) {
		copies = 1
	}
	ask := envelope.Ask{Lane: lane, Index: uint16(index), Copies: uint8(copies)}
	if hole.Have == 0 {
		plan.asks = append(plan.asks, ask)
	}
	for ask.Parts = hole.Parts; hole.Have != 0 && ask.Part < hole.Parts; ask.Part++ {
		if hole.Have&(1<<ask.Part) == 0 {
			plan.asks = append(plan.asks, ask)
		}
	}
	// Feedback is small, and its copies also outlast a run of losses on the way back.
	plan.copies = max(plan.copies, min(1+copies+hole.Asked, 8))
	hole.Asked++
	hole.AskedAt = now
	p.engine.wakeBy(p.askAt(hole, now))
}

// copiesFor returns how many copies of a packet to ask for, so that the round
// trips left are enough at this loss. The first try is single where it can be.
func copiesFor(asked, roundsLeft int, loss float64) int {
	if asked == 0 && roundsLeft >= 3 {
		return 1
	}
	needed := math.Log(residual) / math.Log(min(max(loss, 0.05), 0.9))
	copies := int(math.Ceil((needed - float64(asked)) / float64(max(1, roundsLeft))))
	if asked >= 2 {
		copies = max(copies, 2)
	}
	return min(max(copies, 1), maxCopies)
}
