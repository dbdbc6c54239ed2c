package overlay

import (
	"slices"
	"time"

	"charms/internal/when"
	"charms/protocol"
)

// This file rebuilds the picture from what the peers hold.
//
// A session that the server does not know is adopted on the word of one end,
// since it matters for loops even while the other end is away. That word
// grants nothing: no keys are sent, no tunnel opens, and the session is closed
// as soon as the other end resumes without it. Nor does it get any other
// session closed: see claim.go.

const (
	// After a restart nothing that works is rearranged until no session has
	// been adopted for settleAfter, or for at most settleWithin.
	settleAfter  = 3 * time.Second
	settleWithin = time.Minute
)

func (o *Overlay) resume(n *node, m *protocol.Resume) {
	first := !n.resumed && o.now.Sub(o.started) < settleWithin
	n.resumed, n.shelved = true, nil
	o.claimants.put(n, false)
	held := make(map[protocol.SessionID]*protocol.SessionState, len(m.Sessions))
	carries := map[protocol.StreamName]bool{}
	for i := range m.Sessions {
		claim := &m.Sessions[i]
		if held[claim.Session] == nil && (claim.State == protocol.Active || claim.State == protocol.Punching) {
			held[claim.Session] = claim
		}
		if first && claim.State == protocol.Active {
			carries[claim.Stream] = true
		}
	}
	for _, s := range n.sessions() {
		if end, _ := s.end(n); held[s.id] == nil || !s.vouched[end] && !s.matches(end, held[s.id]) {
			s.vouched[end] = false
			o.close(s, n.Name+" came back without the session")
		}
	}
	offers, requests := m.Offers[:min(len(m.Offers), maxSeats+1)], m.Requests[:min(len(m.Requests), maxSeats+1)]
	o.resumeSeats(n, offers, requests, carries)
	for i := range m.Sessions {
		if claim := &m.Sessions[i]; held[claim.Session] == claim && !o.confirm(n, claim) && !o.takeClaim(n, claim, i < maxClaims) {
			o.disown(n, claim.Session)
		}
	}
	o.refuteClaims(n)
	o.changed(n)
}

func (o *Overlay) resumeSeats(n *node, offers []protocol.Offer, requests []protocol.Request, carries map[protocol.StreamName]bool) {
	for _, s := range slices.Clone(n.seats) {
		name := s.stream.name
		source := slices.ContainsFunc(offers, func(m protocol.Offer) bool { return m.Source && m.Stream == name })
		if !source {
			o.withdraw(s)
		}
		s.requested = slices.Contains(requests, protocol.Request{Stream: name})
		if !source && !s.requested {
			o.vacate(s, n.Name+" no longer has the stream")
			o.dropIfIdle(s)
		}
	}
	for _, request := range requests {
		o.request(n, request.Stream)
		if s := n.seat(request.Stream); s != nil && n.isLastResort() {
			o.subscribe(s)
		}
	}
	for i := range offers {
		how := repeated
		if carries[offers[i].Stream] {
			how = carried
		}
		o.offer(n, &offers[i], how)
	}
}

// confirm takes a node's word on a session that the server knows as that node's.
func (o *Overlay) confirm(n *node, claim *protocol.SessionState) bool {
	s, end := o.sessionOf(n, claim.Session)
	if s == nil {
		return false
	}
	if !s.vouched[end] {
		s.vouched[end] = true
		if !s.matches(end, claim) || s.fill != s.host.source && end == hostEnd {
			o.close(s, "its two ends do not agree")
			return true
		}
		if s.tunnel {
			o.out.OpenTunnel(s.id, s.relayer.node.ID, s.host.node.ID)
		}
	}
	if claim.State != protocol.Active {
		return true
	}
	o.markOpen(s, end, claim)
	if h := s.host; end == hostEnd && !s.fill {
		switch {
		case claim.Role == protocol.Main && s == h.next:
			o.setFeeds(h, s, nil)
		case claim.Role == protocol.Main:
			o.setFeeds(h, s, h.next)
		case s == h.main:
			o.setFeeds(h, nil, h.next)
		}
	}
	return true
}

// adopt puts a claimed session into the picture, and reports whether it fits.
// If both ends vouch for it, those for which only one does make way.
func (o *Overlay) adopt(n, other *node, claim *protocol.SessionState, agreed bool) bool {
	own := n.seat(claim.Stream)
	if own == nil {
		return false
	}
	host, relayer, end := o.seatOf(other, claim.Stream), own, relayerEnd
	if host == nil {
		return false
	}
	if claim.Side == protocol.SideHost {
		host, relayer, end = own, host, hostEnd
	}
	if !claim.Fill && host.source {
		return false
	}
	for {
		inTheWay := o.obstacles(claim, relayer, host)
		if len(inTheWay) == 0 {
			break
		}
		i := slices.IndexFunc(inTheWay, (*session).oneSided)
		if !agreed || i < 0 {
			return false
		}
		o.shelveSession(inTheWay[i])
	}
	s := &session{
		id: claim.Session, host: host, relayer: relayer, fill: claim.Fill,
		tunnel:    n.isLastResort() || other.isLastResort(),
		announced: true, state: protocol.Active, created: o.now, opened: o.now,
	}
	s.vouched[end], s.open[end] = true, true
	s.setPath(claim)
	o.attach(s)
	if claim.Role == protocol.Main && !s.fill && (host.main == nil || end == hostEnd) {
		o.setFeeds(host, s, nil)
	}
	host.trial = trial{from: o.now.Add(spread(host.node, trialEvery))}
	o.settling = when.Sooner(o.now.Add(settleAfter), o.started.Add(settleWithin))
	o.config.Recorder.SessionOpened(s.view())
	return true
}

// settled reports whether a host's working sessions may be rearranged.
func (o *Overlay) settled(h *seat) bool {
	return !slices.ContainsFunc(h.ups, (*session).adopted) || o.reached(h, o.settling)
}

// adopted reports whether the session was open before the server knew of it.
func (s *session) adopted() bool { return s.state == protocol.Active && s.primed == [2]bool{} }
