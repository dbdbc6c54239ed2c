package relay

import (
	"time"

	"charms/internal/when"
	"charms/peer/internal/merge"
	"charms/peer/internal/stream"
)

// This file tells what is wrong with a stream's primary upstream: its dish, or
// else its main. supply.go acts on it.

const (
	// dishStarved is the pause after which a dish is taken to have faded.
	// mainStarved leaves a main the time to get over its own failover first.
	dishStarved, mainStarved = 110 * time.Millisecond, 400 * time.Millisecond
	// starvedSpell is how long others are asked for a lane that nobody has.
	starvedSpell = 2 * time.Second
	// badLoss keeps a host on two paths, once repair has fallen short.
	badLoss = 0.1
	// hopelessLoss on two paths at once is more than chance gives.
	hopelessLoss = 0.45
	// sharedRest is how long a helper that did harm is left alone.
	sharedRest = 30 * time.Second
)

// primaryInputs returns the inputs of the primary upstream, if it has any.
func (s *liveStream) primaryInputs() (inputs []*merge.Input, starved time.Duration) {
	switch {
	case s.dish != nil:
		return s.dish.inputs, dishStarved
	case s.main != nil:
		return s.main.inputs, mainStarved
	}
	return nil, mainStarved
}

// starved reports whether the primary brings no media on a lane where some is
// due, and whether the stream stands still for it.
func (s *liveStream) starved(now time.Time) (primary, all bool) {
	inputs, least := s.primaryInputs()
	var heard time.Time
	for id, in := range inputs {
		if stream.Lane(id).IsControl() {
			continue
		}
		heard = when.Later(heard, in.Heard())
		r := &s.rhythms[id]
		if limit, regular := r.overdue(least); regular && now.Sub(r.at) < limit+starvedSpell && s.engine.overdue(in.Heard().Add(limit), now) {
			primary, all = true, all || s.engine.passed(r.at.Add(limit), now)
		}
	}
	// A stream that begins, or comes back after a long time, has no rhythm to go by.
	for _, p := range s.pulls {
		if inputs != nil && p != s.main && p.fresh.Sub(heard) > time.Second && now.Sub(p.fresh) < 2*statusEvery {
			primary, all = true, all || now.Sub(s.log.Newest()) > least
		}
	}
	return primary, all
}

// failing reports whether repair on the main is not enough: a hole is growing
// old, and another path could still fill it in time.
func (s *liveStream) failing(now time.Time) bool {
	main := s.main
	if main == nil || main.inputs == nil {
		return false
	}
	if main.gauge.narrow(now) || s.dual && main.gauge.loss() > badLoss {
		return true
	}
	patience := min(s.engine.config.Latency/2, max(200*time.Millisecond, 2*main.gauge.timeout()))
	return !main.repair.oldest.IsZero() && s.engine.passed(main.repair.oldest.Add(patience), now)
}

// sharesQueue reports whether p may stand in the queue that the main stands
// in. The narrow link is then this node's own, and a second path would only
// make it worse.
func (s *liveStream) sharesQueue(p *pull, now time.Time) bool {
	if s.main == nil || s.main == p || !s.main.good(now) {
		return false
	}
	g, queue := &p.gauge, s.main.gauge.standing
	return now.Before(p.sharedUntil) || queue > standingQueue && (now.Sub(g.rttAt) > 2*statusHurry || g.lastRTT-g.minRTT > queue/2)
}

// harms reports whether a helper only adds to the main's loss: it is congested
// in the same queue or, as behind a policer, loses as much while repair fails.
func (s *liveStream) harms(p *pull, now time.Time) bool {
	if s.main == nil || !s.main.good(now) {
		return false
	}
	return p.gauge.congested(now) && s.sharesQueue(p, now) || now.Sub(s.lostAt) < gaugeStep && min(p.gauge.loss(), s.main.gauge.loss()) > hopelessLoss
}
