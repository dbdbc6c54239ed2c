package overlay

import (
	"fmt"
	"slices"
	"time"

	"charms/internal/when"
	"charms/protocol"
	"charms/server/internal/live"
	"charms/server/internal/overlay/air"
	"charms/server/internal/overlay/graph"
	"charms/server/internal/overlay/leaves"
	"charms/server/internal/overlay/plan"
	"charms/server/internal/overlay/post"
	"charms/server/internal/overlay/probes"
	"charms/server/internal/overlay/session"
)

const (
	// reviewsPerRun bounds how long one run keeps events waiting, and changesPerReview how long one seat does.
	reviewsPerRun    = 500
	changesPerReview = 8
	// smallStream is the most seats for which every gain of room has all reviewed.
	smallStream = 64
	// serveEvery spaces out the rounds through a queue, so that a crowd is sorted seldom.
	serveEvery = 20 * time.Millisecond
	// missesPerRound ends a round in which room is left that nobody can use.
	missesPerRound = 32
)

// matcher reviews the seats that are due, and carries out what the planner proposes.
type matcher struct {
	g       *graph.Graph
	post    *post.Post
	keeper  *session.Keeper
	adopter *session.Adopter
	planner *plan.Planner
	paths   *probes.Paths
	seats   *air.Seats
	leaves  *leaves.Leaves
	// refused is the last change that the graph would not take, which shows a fault of the planner.
	refused error
	// inTurn is set while a queue is gone through in its order.
	inTurn bool
}

// run returns when more is due, and whether anything was.
func (m *matcher) run() (next time.Time, worked bool) {
	g := m.g
	for _, st := range slices.Clone(g.Stirred.Items()) {
		if !g.Now.Before(st.Waiting.ServeAt) {
			g.Stirred.Remove(st)
			m.serve(st)
			worked = true
		}
	}
	for range reviewsPerRun {
		h := g.Due.Pop(g.Now)
		if h == nil {
			break
		}
		m.review(h)
		worked = true
	}
	next = g.Due.Next()
	for _, st := range g.Stirred.Items() {
		next = when.Sooner(next, when.Later(g.Now, st.Waiting.ServeAt))
	}
	return next, worked
}

// serve hands out the room that a stream has gained.
func (m *matcher) serve(st *graph.Stream) {
	st.Waiting.ServeAt = m.g.Now.Add(serveEvery)
	m.serveInTurn(st.Waiting.InOrder())
	if st.Seats.Len() <= smallStream {
		for _, s := range st.Seats.Items() {
			s.Revision++
			m.g.Touch(s)
		}
	}
}

// serveInTurn reviews seats that wait, and reports whether any has got a place.
func (m *matcher) serveInTurn(queue []*graph.Seat) (placed bool) {
	m.inTurn = true
	defer func() { m.inTurn = false }()
	misses := 0
	for _, h := range queue {
		if h.Node.Present() && h.Wants() && misses < missesPerRound {
			if m.review(h); len(h.Feed()) == 0 {
				misses++
			} else {
				placed = true
			}
		}
	}
	return placed
}

// review takes every decision about one seat.
func (m *matcher) review(h *graph.Seat) {
	m.g.Due.Add(h, m.keeper.Expire(h))
	m.g.Due.Add(h, m.adopter.Expire(h))
	m.keeper.StepExchange(h)
	for s := h.SurplusBrowser(); s != nil; s = h.SurplusBrowser() {
		m.keeper.Close(s, "its relayer has no more room for it")
	}
	m.g.Due.Add(h, m.seats.Unsubscribe(h))
	if m.seats.DropIfIdle(h) {
		return
	}
	if h.Source != nil {
		m.seats.Listen(h.Stream)
	}
	switch {
	case !h.Node.Present() || h.Source == nil && !h.Wants():
		// It is reviewed again when that changes.
	case h.Stream.Ended == "":
		m.improve(h)
	case h.Wants():
		m.wait(h, graph.Wait{Cause: live.WaitEnded, Reason: h.Stream.Ended})
	}
	if h.Node.IsBrowser() {
		m.leaves.Reviewed(h)
	}
}

// improve makes the planner's changes for a seat, until it has none.
func (m *matcher) improve(h *graph.Seat) {
	for range changesPerReview {
		c := m.planner.Next(h, m.paths.Step(h))
		m.g.Due.Add(h, c.Again)
		switch c.Kind {
		case plan.None:
			return
		case plan.Wait:
			m.wait(h, c.Wait)
			return
		case plan.Close:
			m.keeper.Close(c.Session, c.Reason)
		default:
			if !m.inTurn && m.serveInTurn(leaves.Ahead(c)) {
				continue // the room may be gone
			}
			if err := m.link(c); err != nil {
				m.refused = fmt.Errorf("a change for %s was refused: %w", c.Host.Node.Name, err)
				for _, o := range c.Offers {
					c.Host.Node.Net.Avoid(m.g.Now, &o.Relayer.Node.Net, time.Second, err.Error())
				}
				return
			}
		}
	}
}

// link gives a host the links of a change.
func (m *matcher) link(c plan.Change) error {
	parts, err := m.book(c)
	if err != nil {
		return err
	}
	// The last resort must want the stream before it hears of a session. Its own
	// mains are opened at the same time, and before others can take their room.
	if r := parts[0].Relayer; r.Node.IsLastResort() && !r.Subscribed {
		m.seats.Subscribe(r)
		defer m.improve(r)
	}
	switch {
	case c.Giver != nil:
		gets, err := m.book(*c.Giver)
		if err == nil {
			m.keeper.Exchange(&graph.Exchange{Taker: c.Host, Giver: c.Giver.Host, Takes: parts, Gets: gets})
		}
		return err
	case c.Role == graph.Main:
		err = m.keeper.Order(c.Host, parts)
	case c.Kind == plan.Link:
		for _, p := range parts {
			m.keeper.Announce(p.Session, c.Role)
		}
	}
	return err
}

// book adds the sessions of a change that are missing.
func (m *matcher) book(c plan.Change) (parts graph.Parts, err error) {
	role := c.Role
	if role == graph.Main {
		role = graph.Candidate
	}
	for _, o := range c.Offers {
		s := c.Host.UpFrom(o.Relayer)
		if s == nil {
			if s, err = m.keeper.Add(o.Relayer, c.Host, role, o.Route, o.Limit); err != nil {
				return nil, err
			}
		}
		parts = append(parts, graph.Part{Session: s, Share: o.Share})
	}
	return parts, nil
}

// wait queues a host, and tells it why if that is news.
func (m *matcher) wait(h *graph.Seat, why graph.Wait) {
	h.WaitingSince = when.Sooner(h.WaitingSince, m.g.Now)
	h.Stream.Waiting.Add(h)
	if why.Cause != "" && why != h.Wait {
		h.Wait = why
		m.post.Tell(h.Node, &protocol.Waiting{Stream: h.Stream.Name, Reason: why.Reason})
	}
}

func (m *matcher) forget(s *graph.Seat) {
	m.planner.Forget(s)
	m.paths.Forget(s)
	m.adopter.Forget(s.Node)
}
