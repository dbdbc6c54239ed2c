package supply

import (
	"cmp"
	"math"
	"time"

	"charms/peer/internal/link"
	"charms/peer/internal/stream"
	"charms/protocol"
)

// This file has the stream thinned while the node's own link is too narrow for it.
//
//	       every path is narrow            a rest
//	whole ──────────────────────► thinned ────────► probing ──┐ the link carries the rate
//	  ▲                              ▲               │ │  ▲───┘ tried, so a higher one is
//	  │                              └── it does not ┘ │
//	  └─────────── it has carried the whole stream's ──┘
//
// A probe fills the link with zeros, a third more at each step, and stops at the
// first that does not get through. So it never floods the line, and the picture
// changes only when the outcome is known.

type throttleState uint8

const (
	whole throttleState = iota
	thinned
	probing
)

const (
	// headroom is the part of the link that a thinned stream takes.
	headroom = 0.85
	// leastLimit leaves room for the tables of a transport stream.
	leastLimit protocol.Rate = 48e3
	// wholeMargin is what a link must carry, for each bit of the stream, to get all of it again.
	wholeMargin = 1.2
	// probeRest, the steps from 300 kbit/s to 4 Mbit/s and mostProofs stay under 15 s together.
	probeRest, probeGain = 3 * time.Second, 1.35
	// A step is measured for probeTime, once a round trip and probeLead have passed.
	probeLead, probeTime = 60 * time.Millisecond, 400 * time.Millisecond
	// probeQueue and probeLoss are what a step may add to the path's.
	probeQueue, probeLoss = 25 * time.Millisecond, 0.05
	// The whole rate must pass leastProofs steps. After a return that did not
	// last for flapSpell it must pass twice as many, up to mostProofs.
	leastProofs, mostProofs, flapSpell = 3, 10, time.Minute
	// settling is how long a new limit takes to show.
	settling = 1500 * time.Millisecond
)

type throttle struct {
	state throttleState
	// since is when the state began, or the limit was last lowered.
	since time.Time
	limit protocol.Rate
	// window measures the rest before a probe, and then each step.
	window window
	probe  probe
	// proofs is how many steps at the whole rate must pass.
	proofs int
}

// probe is the trying of higher rates.
type probe struct {
	rate protocol.Rate
	// queue and loss are the path's before the first step.
	queue  time.Duration
	loss   float64
	passed int
}

// window measures a link's traffic from a time on.
type window struct {
	from  time.Time
	begun bool
	start link.Traffic
}

// measure returns the rate that got through, and the traffic, once the window has lasted that long.
func (w *window) measure(traffic link.Traffic, lasts time.Duration, now time.Time) (got protocol.Rate, span link.Traffic, done bool) {
	if !w.begun && !now.Before(w.from) {
		*w = window{from: now, begun: true, start: traffic}
	}
	if !w.begun || now.Sub(w.from) < lasts {
		return 0, link.Traffic{}, false
	}
	span = traffic.Since(w.start)
	return protocol.Rate(8 * float64(span.Bytes) / now.Sub(w.from).Seconds()), span, true
}

// thinnedSelection has the largest main alone carry the thinned stream.
func (s *Supply) thinnedSelection(l *Link) stream.Selection {
	selection := stream.Selection{Mask: stream.All, Limit: s.throttle.limit}
	if share := l.Share(); share < protocol.WholeShare && l.Relayer.Rate > 0 {
		selection.Limit = max(leastLimit, min(selection.Limit, l.Relayer.Rate*protocol.Rate(share)/protocol.Rate(protocol.WholeShare)))
	}
	carrier := s.Main()
	switch {
	case l == carrier && s.throttle.state == probing:
		selection.Fill = s.throttle.probe.rate
	case l == carrier, l.ordered == stream.All:
	case l != s.bestStandIn(carrier):
		return stream.Selection{}
	}
	return selection
}

// bestStandIn returns the helper that carries the thinned stream while its carrier is in trouble.
func (s *Supply) bestStandIn(carrier *Link) *Link {
	for _, l := range s.links {
		if l.help != 0 && (carrier == nil || l.help&carrier.own != 0) && !l.Silent {
			return l
		}
	}
	return nil
}

// Thinned reports whether less than the stream is being asked for.
func (s *Supply) Thinned() bool { return s.throttle.state != whole }

func (s *Supply) stepThrottle(now time.Time) {
	t, carrier, choked := &s.throttle, s.Main(), s.line.measure(s.links, now)
	switch {
	case s.source != nil:
	case t.state == whole:
		if width := cmp.Or(s.narrowWidth(), choked); width > 0 {
			t.begin(width, now)
			s.dismissAll()
		}
	case carrier == nil || carrier.Phase != link.Playing || carrier.Silent:
		t.rest(t.limit, now)
	case s.state == Helped && t.state == thinned: // a helper's traffic is no reason to lower the limit
	case !carrier.Relayer.Selective:
		t.state, t.since = whole, now
	case t.state == thinned:
		t.hold(carrier, now)
	default:
		t.try(&carrier.Path, s.wholeRate(carrier), now)
	}
}

// narrowWidth returns what gets through if some link that plays is narrow and all
// stand in a queue, or else 0. A small share has too few packets to show more.
func (s *Supply) narrowWidth() (width protocol.Rate) {
	for _, l := range s.links {
		switch {
		case l.Phase == link.Idle && l.help == 0 || l.Silent:
		case !l.Relayer.Selective || l.help != 0 || !l.Path.Narrow && !l.Path.Congested && l.Path.Queue <= link.StandingQueue:
			return 0
		default:
			width += l.Path.Throughput
		}
	}
	for _, l := range s.links {
		if l.Phase == link.Playing && l.Path.Narrow {
			return width
		}
	}
	return 0
}

// wholeRate returns the rate that is to be tried last. A relayer with room for a share cannot be asked for more.
func (s *Supply) wholeRate(carrier *Link) protocol.Rate {
	if carrier.own != stream.All {
		return carrier.Relayer.Rate * protocol.Rate(carrier.own.Share()) / protocol.Rate(protocol.WholeShare)
	}
	return scale(carrier.Relayer.Rate, wholeMargin)
}

func (t *throttle) begin(width protocol.Rate, now time.Time) {
	proofs := leastProofs
	if now.Sub(t.since) < flapSpell {
		proofs = min(2*t.proofs, mostProofs)
	}
	*t = throttle{proofs: proofs}
	t.rest(scale(width, headroom), now)
}

func (t *throttle) rest(limit protocol.Rate, now time.Time) {
	t.state, t.since, t.limit, t.window = thinned, now, max(leastLimit, limit), window{from: now.Add(settling)}
}

// hold lowers the limit if even that is too much, and otherwise probes after a rest.
func (t *throttle) hold(carrier *Link, now time.Time) {
	path := &carrier.Path
	got, span, done := t.window.measure(path.Traffic, probeRest-settling, now)
	switch {
	case !done:
	case t.limit > leastLimit && (path.Narrow || path.Congested && span.Loss() > link.BadLoss):
		t.rest(scale(min(t.limit, max(got, t.limit/2)), headroom), now)
	case now.Sub(carrier.Relayer.Fresh) > probeRest: // off the air, so there is nothing to gain
		t.rest(t.limit, now)
	default:
		t.state, t.probe = probing, probe{queue: path.Queue, loss: span.Loss()}
		// A relayer fills a link only up to twice its stream, which may have become far slower.
		t.step(min(scale(t.limit, probeGain), max(leastLimit, 2*carrier.Relayer.Rate)), path, now)
	}
}

func (t *throttle) step(rate protocol.Rate, path *link.Path, now time.Time) {
	t.probe.rate, t.window = rate, window{from: now.Add(path.RTT + probeLead)}
}

// try goes on with a probe, up to the rate most.
func (t *throttle) try(path *link.Path, most protocol.Rate, now time.Time) {
	p := &t.probe
	got, span, done := t.window.measure(path.Traffic, probeTime, now)
	if !done {
		return
	}
	// A step has few datagrams, so a lossy path may lose more of them by chance: three standard deviations.
	chance := 3 * math.Sqrt(p.loss/float64(max(1, span.Sent)))
	expected, strained := scale(p.rate, 1-p.loss), path.LastQueue > p.queue+probeQueue || span.Loss() > p.loss+probeLoss+chance
	if got < scale(expected, 0.75) || got < scale(expected, 0.95) && strained {
		if p.rate <= scale(t.limit, probeGain) { // a shaper lets the first step through on its savings
			got = 0
		}
		t.rest(max(t.limit, scale(got, headroom)), now)
		return
	}
	if p.rate >= scale(most, 0.9) { // the stream's rate varies
		p.passed++
	}
	if p.passed >= t.proofs {
		t.state, t.since = whole, now
		return
	}
	t.step(min(scale(p.rate, probeGain), max(most, p.rate)), path, now)
}

func scale(rate protocol.Rate, by float64) protocol.Rate { return protocol.Rate(float64(rate) * by) }
