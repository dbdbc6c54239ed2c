package link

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
	// parityWait lets a burst's parity come before its holes are asked for.
	parityWait = 4 * time.Millisecond
	// congestedTries are made for a hole behind a full queue, at least leastSpread apart.
	congestedTries, leastSpread = 7, 40 * time.Millisecond
	// maxAsks bounds one round of NACKs.
	maxAsks = 1024
)

// repair is a host's policy for asking again.
type repair struct {
	reorder   time.Duration
	reorderAt time.Time
	// oldest is when the oldest hole was noticed, or zero. overdue counts the
	// holes that have outlasted two round trips.
	oldest  time.Time
	overdue int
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
	// next is when to plan again, or zero.
	next time.Time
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

func (r *Receiver) planRepair(now time.Time) (plan repairPlan) {
	state, g := &r.repair, &r.gauge
	state.oldest, state.overdue = time.Time{}, 0
	if r.turn.phase != Playing {
		return plan
	}
	// A relayer that cannot thin the stream is not also asked to repair its video.
	rest, silent := g.narrow(now) && !r.turn.selective, r.silent(now)
	for id, in := range r.turn.inputs {
		in.Silent = silent
		lane := stream.Lane(id)
		for index, hole := range in.Holes() {
			state.oldest = when.Sooner(state.oldest, hole.Noticed)
			if now.Sub(hole.Noticed) > 2*g.timeout() {
				state.overdue++
			}
			switch at := r.askAt(hole, now); {
			case silent || len(plan.asks) >= maxAsks:
			case now.Before(at):
				plan.next = when.Sooner(plan.next, at)
			case rest && r.env.IsVideo(lane):
				hole.Abandoned, plan.next = true, now.Add(time.Millisecond)
			default:
				r.ask(&plan, lane, index, hole, now)
			}
		}
	}
	r.planUnexplained(&plan, rest, now)
	r.planQueue(&plan, rest, now)
	return plan
}

// planUnexplained reports a datagram that went missing though no hole shows
// which: the relayer's Beat will.
func (r *Receiver) planUnexplained(plan *repairPlan, rest bool, now time.Time) {
	state := &r.repair
	if _, missing := r.opener.Counts(); missing <= state.reported {
		state.reported, state.unexplained = missing, time.Time{}
		return
	}
	state.unexplained = when.Sooner(state.unexplained, now)
	switch at := state.unexplained.Add(unexplainedWait); {
	case rest || !state.oldest.IsZero():
	case now.Before(at):
		plan.next = when.Sooner(plan.next, at)
	default:
		plan.copies = max(plan.copies, 1)
	}
}

// planQueue tells the relayer when its bursts are too much for a queue on the path.
func (r *Receiver) planQueue(plan *repairPlan, rest bool, now time.Time) {
	state, g, queue := &r.repair, &r.gauge, r.gauge.queue()
	plan.overrun = rest || len(plan.asks) > 0 && (queue > burstQueue || g.loss() > burstLoss) || len(plan.asks) >= 3 && queue > shallowQueue
	switch {
	case queue < openingQueue || now.Sub(r.turn.answered) > openingSpell:
		state.toldQueue = 0
	case queue > state.toldQueue && now.Sub(state.toldQueueAt) > g.roundTrip():
		plan.queueing, plan.copies = true, max(plan.copies, 2)
		state.toldQueue, state.toldQueueAt = queue, now
	}
}

// askAt returns when a hole is next asked for.
func (r *Receiver) askAt(hole *merge.Hole, now time.Time) time.Time {
	if hole.Asked > 0 {
		return hole.AskedAt.Add(askEvery(hole.Asked, r.gauge.timeout(), r.env.Latency, r.gauge.congested(now)))
	}
	wait := r.repair.tolerance(now)
	if r.feedback.wish.Group > 0 {
		wait = max(wait, parityWait)
	}
	return hole.Noticed.Add(wait)
}

// askEvery returns the time between two NACKs for a hole. One that keeps failing
// is asked for twice a round trip. A full queue drops copies that come together,
// so there the tries are spread over the time that is left, even within one round trip.
func askEvery(asked int, timeout, latency time.Duration, congested bool) time.Duration {
	switch {
	case congested:
		return min(timeout, max((latency-timeout)/congestedTries, leastSpread))
	case asked >= 3:
		return max(timeout/2, 10*time.Millisecond)
	}
	return timeout
}

func (r *Receiver) ask(plan *repairPlan, lane stream.Lane, index uint32, hole *merge.Hole, now time.Time) {
	left := hole.Noticed.Add(r.env.Latency).Sub(now)
	copies := copiesFor(hole.Asked, int(left/r.gauge.timeout()), r.gauge.loss())
	if r.gauge.congested(now) && r.env.IsVideo(lane) {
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
	plan.next = when.Sooner(plan.next, r.askAt(hole, now))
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
