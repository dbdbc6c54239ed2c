package overlay

import (
	"slices"
	"time"

	"charms/internal/when"
	"charms/protocol"
)

// This file works behind a running stream: it has a host's relayers measure
// their paths to it, and moves the host where that is a clear gain.

const (
	// trialDelay lets the opening burst pass before the first probe.
	trialDelay = 500 * time.Millisecond
	// trialLength is how long probes may begin. Each takes a second or two, so
	// a host's links are quiet about five seconds after it joined.
	trialLength = 3 * time.Second
	probeWithin = 4 * time.Second
	trialEvery  = 15 * time.Minute
	// improveEvery is how often a host's main is compared with others.
	improveEvery = 20 * time.Second
)

// trial is one round of probes for a host, one after another.
type trial struct {
	// from is when it begins, and is zero before the host has had the stream.
	from time.Time
	// probing is being measured until the deadline.
	probing  *session
	deadline time.Time
	// widened is set once a candidate has been opened for it.
	widened bool
	// compareAt is when the main is next compared with others.
	compareAt time.Time
}

// probe is what was measured of a session's path.
type probe struct {
	at        time.Time
	available protocol.Rate
	rtt       time.Duration
}

// narrow reports whether the path leaves no room for repair.
func (p probe) narrow(st *stream) bool { return p.available > 0 && p.available < st.cost()+st.cost()/8 }

func (p probe) wide(st *stream) bool { return p.available >= st.cost()+st.cost()/2 }

func (o *Overlay) beginTrial(h *seat) {
	if h.trial.from.IsZero() {
		h.trial.from = o.now.Add(trialDelay)
	}
}

func (o *Overlay) improve(h *seat) {
	if h.main == nil || h.next != nil || !o.settled(h) || h.main.relayer.node.isLastResort() {
		return
	}
	if o.runTrial(h) || !o.movable(h) || !o.reached(h, h.trial.compareAt) {
		return
	}
	h.trial.compareAt = o.now.Add(h.paced(improveEvery))
	o.wake(h, h.trial.compareAt)
	if c := o.betterMain(h); c.found() {
		h.movedAt = o.now
		o.take(h, c)
	} else if h.depth > o.maxDepth(h.stream) {
		o.beginSwap(h)
	}
	for _, s := range slices.Clone(h.ups) {
		if s.candidate && !h.stream.swap.holds(s) {
			o.close(s, "it was opened only to be measured")
		}
	}
}

// movable reports whether a host may be moved for a gain, its own or another's.
func (o *Overlay) movable(h *seat) bool {
	n := h.node
	return n.ready && !n.suspect && !n.leaving && n.narrowUntil.IsZero() && h.main != nil && h.next == nil && h.depth != unrooted &&
		!h.stream.swap.involves(h) && o.reached(h, when.Later(h.movedAt.Add(moveEvery), n.restUntil))
}

// runTrial takes the next step of a round of probes, and reports whether one is under way.
func (o *Overlay) runTrial(h *seat) bool {
	t := &h.trial
	if t.probing != nil && !t.probing.closed && !o.reached(h, t.deadline) {
		return true
	}
	t.probing = nil
	if t.from.IsZero() || t.from.Sub(o.now) > trialDelay {
		if !t.from.IsZero() {
			o.wake(h, t.from)
		}
		return false
	}
	end := t.from.Add(trialLength)
	if t.widened {
		end = end.Add(trialLength)
	}
	if !o.reached(h, t.from) || !o.reached(h, end) && o.probeNext(h) {
		return true
	}
	*t = trial{from: o.now.Add(spread(h.node, trialEvery))}
	return false
}

// probeNext has the next path measured, and reports whether any is left.
// With one relayer alone there is nothing to choose, and nothing is measured.
func (o *Overlay) probeNext(h *seat) bool {
	t, st := &h.trial, h.stream
	if h.main.local || !st.sounding || !h.node.narrowUntil.IsZero() {
		return false
	}
	links := []*session{h.main}
	for _, s := range h.ups {
		if s != h.main && s.relayer.canFeed() && s.relayer.spare(o.config.UplinkShare, false).holds(demandOf(s.local)) {
			links = append(links, s)
		}
	}
	if len(links) == 1 {
		return false
	}
	for _, s := range links {
		n := s.relayer.node
		switch {
		case !s.probe.at.Before(t.from) || !n.ready:
		case s.open != [2]bool{true, true} || o.now.Before(n.probingUntil) || o.meters.turns[n] != nil:
			o.wake(h, o.now.Add(250*time.Millisecond)) // two probes on one uplink would measure each other
			return true
		default:
			s.probe.at, t.probing, t.deadline = o.now, s, o.now.Add(probeWithin)
			n.probingUntil = t.deadline
			o.send(n, &protocol.ProbePath{Session: s.id, Max: 2 * st.cost()})
			o.wake(h, t.deadline)
			return true
		}
	}
	return o.widen(h, links)
}

// widen opens a candidate where the main's path is narrow and no other is known to be wide.
func (o *Overlay) widen(h *seat, links []*session) bool {
	st := h.stream
	if h.trial.widened || !h.main.probe.narrow(st) || slices.ContainsFunc(links, func(s *session) bool { return s.probe.wide(st) }) {
		return false
	}
	c := o.findMain(h).best
	if !c.found() || h.upFrom(c.relayer) != nil {
		return false
	}
	s := o.plan(c.relayer, h, c.route, false)
	s.candidate, h.trial.widened = true, true
	o.book(s)
	o.announce(s)
	return true
}

func (o *Overlay) probed(s *session, m *protocol.PathProbed) {
	if t := &s.host.trial; t.probing == s {
		t.probing, s.relayer.node.probingUntil = nil, time.Time{}
		s.probe.available, s.probe.rtt = min(max(m.Available, 0), maxRate), max(m.RTT, 0)
		o.touch(s.host)
	}
}

// betterMain returns a relayer that is clearly better than the host's, if there is one.
func (o *Overlay) betterMain(h *seat) choice {
	main, st, limit := h.main, h.stream, o.maxDepth(h.stream)
	if main.probe.narrow(st) {
		v := o.survey(h)
		for _, s := range h.ups {
			if s.probe.wide(st) {
				v.weighMain(s.relayer, limit)
			}
		}
		if v.best.found() {
			o.avoid(main, trialEvery, "the path from it is too narrow for the stream")
			return v.best
		}
	}
	c := o.findMain(h).best
	cost := depthCost(main.relayer.depth, limit, true) + o.linkCost(main.relayer, h, main, main.local)
	switch {
	case !c.found() || c.cost+clearGain > cost:
	case c.route.local && !main.local:
		return c
	case c.relayer.depth > main.relayer.depth && !h.fitsUnder(c.relayer, limit):
	case c.reserved || h.depth > limit:
		return c
	}
	return choice{}
}
