package link

import (
	"time"

	"charms/peer/internal/envelope"
)

// feedback is what a host has told its relayer, and has yet to.
type feedback struct {
	// askedAt is when a Status was last asked for.
	askedAt time.Time
	clock   uint32
	// large and padding are those of an envelope.Feedback.
	large   uint32
	padding uint16
	wish    envelope.Wish
}

// sendFeedback sends what is due, and returns when more is.
func (r *Receiver) sendFeedback(plan repairPlan, now time.Time) time.Time {
	f := &r.feedback
	every := StatusEvery
	if r.gauge.rttAt.Before(f.askedAt) || r.Hurry || r.gauge.loss() > 0.01 {
		every = statusHurry
	}
	wish := r.wish()
	changed := wish != f.wish && (f.wish.Turn == wish.Turn || wish != envelope.Wish{Turn: wish.Turn})
	ask := changed || !now.Before(f.askedAt.Add(every))
	f.wish = wish
	if wish.Group > 0 && r.restorer == nil {
		r.restorer = new(restorer)
	}
	if ask {
		f.askedAt, every = now, statusHurry
	}
	if ask && r.turn.selective {
		r.send(videoRTCP, wish.Append(r.env.frame()), now)
	}
	if ask || f.padding > 0 || plan.copies > 0 {
		r.sendReports(ask, plan, now)
	}
	return f.askedAt.Add(every)
}

func (r *Receiver) wish() envelope.Wish {
	t := &r.turn
	if !t.selective {
		return envelope.Wish{}
	}
	wish := envelope.Wish{Turn: t.number, Limit: t.selection.Limit, Fill: t.selection.Fill}
	if wish.Limit == 0 {
		wish.Group = groupFor(r.gauge.pathLoss(), r.gauge.roundTrip(), r.feedback.wish.Group)
	}
	return wish
}

func (r *Receiver) sendReports(ask bool, plan repairPlan, now time.Time) {
	f := &r.feedback
	sent, missing := r.opener.Counts()
	reports, err := envelope.MarshalReports(envelope.Reception{Loss: r.gauge.loss(), Sent: sent, Missing: missing, Jitter: r.gauge.jitter}, plan.asks)
	if err != nil {
		return
	}
	for i, report := range reports {
		if clock := r.env.micros(now); f.clock-clock < 1000 {
			f.clock++ // several in one instant must still differ
		} else {
			f.clock = clock
		}
		feedback := envelope.Feedback{
			Clock: f.clock, Ask: ask && i == 0, Queueing: plan.queueing, Overrun: plan.overrun, Congested: r.gauge.narrow(now),
			RTT: r.gauge.roundTrip(), Large: f.large, Padding: f.padding, RTCP: report,
		}
		frame := feedback.Append(r.env.frame())
		for range max(1, plan.copies) {
			r.send(videoRTCP, frame, now)
		}
	}
	f.padding, r.repair.reported = 0, missing
}
