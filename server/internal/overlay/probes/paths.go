package probes

import (
	"slices"
	"time"

	"charms/protocol"
	"charms/server/internal/overlay/graph"
	"charms/server/internal/overlay/plan"
	"charms/server/internal/overlay/post"
)

const (
	// roundDelay lets the opening burst pass before the first probe.
	roundDelay = 500 * time.Millisecond
	// roundLength is how long probes may begin. Each takes a second or two, so
	// a host's links are quiet about five seconds after it joined.
	roundLength = 3 * time.Second
	roundEvery  = 15 * time.Minute
	probeWithin = 4 * time.Second
	busyRetry   = 250 * time.Millisecond
)

// Paths has a host's relayers measure their paths to it, one after another, behind a running stream.
type Paths struct {
	g      *graph.Graph
	post   *post.Post
	queue  *Queue
	rounds map[*graph.Seat]*round
}

// round is one host's next or present round of probes.
type round struct {
	from, until time.Time
	// probing is being measured until the deadline.
	probing  *graph.Session
	deadline time.Time
	// widened is set once one more link has been asked for.
	widened bool
}

// NewPaths returns Paths that keep clear of the queue's turns.
func NewPaths(g *graph.Graph, post *post.Post, queue *Queue) *Paths {
	return &Paths{g, post, queue, map[*graph.Seat]*round{}}
}

// Forget takes in that a seat has been dropped.
func (p *Paths) Forget(h *graph.Seat) { delete(p.rounds, h) }

func (p *Paths) schedule(h *graph.Seat, after time.Duration) {
	from := p.g.Now.Add(after)
	p.rounds[h] = &round{from: from, until: from.Add(roundLength)}
}

// Step takes the next step of a host's round, and has the host reviewed when another is due.
func (p *Paths) Step(h *graph.Seat) plan.Probing {
	if h.OfferedAt.IsZero() || len(h.Mains()) == 0 || len(h.Order()) > 0 {
		return plan.NotProbing
	}
	if p.rounds[h] == nil && h.Mains()[0].Adopted {
		p.schedule(h, h.Node.Spread(roundEvery))
	} else if p.rounds[h] == nil {
		p.schedule(h, roundDelay)
	}
	r, now := p.rounds[h], p.g.Now
	switch {
	case r.probing != nil && r.probing.State != graph.Closed && now.Before(r.deadline):
		p.g.Due.Add(h, r.deadline)
		return plan.Measuring
	case r.from.Sub(now) > roundDelay:
		p.g.Due.Add(h, r.from)
		return plan.NotProbing
	case now.Before(r.from):
		p.g.Due.Add(h, r.from)
		return plan.Measuring
	case now.Before(r.until):
		if state := p.probeNext(h, r); state != plan.NotProbing {
			return state
		}
	}
	p.schedule(h, h.Node.Spread(roundEvery))
	p.g.Due.Add(h, p.rounds[h].from)
	return plan.NotProbing
}

// probeNext has the next path measured. With one relayer alone there is nothing
// to choose, and a probe would not fit beside the shares of thin uplinks.
func (p *Paths) probeNext(h *graph.Seat, r *round) plan.Probing {
	main, now := h.Mains()[0], p.g.Now
	if main.Share < graph.Whole || main.Route.Local || main.Tunnel() || !h.Stream.Sounding || h.Node.Narrow() || h.Node.Profile.Overloaded {
		return plan.NotProbing
	}
	links := []*graph.Session{main.Session}
	for _, s := range h.Ups() {
		if s != main.Session && s.Relayer.CanFeed() && s.Relayer.RoomFor(h, s, s.Route.Local).Free == graph.Whole {
			links = append(links, s)
		}
	}
	if len(links) == 1 {
		return plan.NotProbing
	}
	for _, s := range links {
		n := s.Relayer.Node
		switch {
		case !s.Probe.At.Before(r.from) || !n.Ready || n.Profile.Overloaded:
			continue
		case s.State != graph.Open || !s.RelayerOpen || now.Before(n.ProbingUntil) || p.queue.Measures(n):
			p.g.Due.Add(h, now.Add(busyRetry))
		default:
			s.Probe.At, r.probing, r.deadline = now, s, now.Add(probeWithin+4*min(n.Profile.RTT+h.Node.Profile.RTT, 10*time.Second))
			n.ProbingUntil = r.deadline
			p.post.Tell(n, &protocol.ProbePath{Session: s.ID, Max: 2 * h.Stream.Rate})
			p.g.Due.Add(h, r.deadline)
		}
		return plan.Measuring
	}
	if r.widened || !main.Narrow() || slices.ContainsFunc(links, (*graph.Session).Wide) {
		return plan.NotProbing
	}
	r.widened, r.until = true, r.until.Add(roundLength)
	p.g.Due.Add(h, now.Add(busyRetry))
	return plan.AllNarrow
}

// Probed takes in the result from a session's relayer.
func (p *Paths) Probed(s *graph.Session, m *protocol.PathProbed) {
	if r := p.rounds[s.Host]; r != nil && r.probing == s {
		r.probing, s.Relayer.Node.ProbingUntil = nil, time.Time{}
		s.Probe.Available, s.Probe.RTT = min(max(m.Available, 0), graph.MaxRate), max(m.RTT, 0)
		p.g.Touch(s.Host)
	}
}
