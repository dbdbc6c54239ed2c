package overlay

import (
	"slices"
	"time"

	"charms/protocol"
)

// This file rebuilds the picture from what the peers hold.
//
// A session that the server does not know is adopted on the word of one end,
// since it matters for loops even while the other end is away. That word
// grants nothing: no keys are sent, no tunnel opens, and the session is closed
// as soon as the other end resumes without it.

const (
	// After a restart nothing that works is rearranged until no session has
	// been adopted for settleAfter, or for at most settleWithin.
	settleAfter  = 3 * time.Second
	settleWithin = time.Minute
)

func (o *Overlay) resume(n *node, m *protocol.Resume) {
	n.resumed = true
	held := make(map[protocol.SessionID]bool, len(m.Sessions))
	for _, claim := range m.Sessions {
		held[claim.Session] = claim.State == protocol.Active || claim.State == protocol.Punching
	}
	for _, s := range n.sessions() {
		if end, _ := s.end(n); !held[s.id] {
			s.vouched[end] = false
			o.close(s, n.Name+" came back without the session")
		}
	}
	offers, requests := m.Offers[:min(len(m.Offers), maxSeats+1)], m.Requests[:min(len(m.Requests), maxSeats+1)]
	o.resumeSeats(n, offers, requests)
	for i := range m.Sessions {
		if claim := &m.Sessions[i]; held[claim.Session] && !o.confirm(n, claim) && !o.adopt(n, claim) {
			o.disown(n, claim.Session)
		}
		delete(held, m.Sessions[i].Session)
	}
	o.changed(n)
}

func (o *Overlay) resumeSeats(n *node, offers []protocol.Offer, requests []protocol.Request) {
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
		o.offer(n, &offers[i], false)
	}
}

// confirm takes a node's word on a session that the server knows as that node's.
func (o *Overlay) confirm(n *node, claim *protocol.SessionState) bool {
	s, end := o.sessionOf(n, claim.Session)
	if s == nil {
		return false
	}
	if !s.vouched[end] {
		other := [2]*node{s.host.node, s.relayer.node}[end]
		s.vouched[end] = true
		if claim.Peer != other.ID || claim.Stream != s.host.stream.name || claim.Fill != s.fill ||
			(claim.Side == protocol.SideHost) != (end == hostEnd) || s.fill != s.host.source && end == hostEnd {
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

// adopt takes on a session from before the server started, and reports whether it did.
func (o *Overlay) adopt(n *node, claim *protocol.SessionState) bool {
	own := n.seat(claim.Stream)
	member, known := o.members[claim.Peer]
	if own == nil || own.stream.ended != "" || !known || claim.Peer == n.ID ||
		claim.Session <= 0 || o.sessions[claim.Session] != nil || claim.State != protocol.Active {
		return false
	}
	other := o.nodeOf(member)
	defer o.forgetIfIdle(other)
	if other.resumed || !other.allows(claim.Stream) {
		return false
	}
	host, relayer, end := o.seatOf(other, claim.Stream), own, relayerEnd
	if host == nil {
		return false
	}
	if claim.Side == protocol.SideHost {
		host, relayer, end = own, host, hostEnd
	}
	switch {
	case len(host.ups) >= maxUps || host.upFrom(relayer) != nil:
		return false
	case claim.Fill && (!own.source || member.Role != protocol.RoleRelayer):
		return false
	case !claim.Fill && (host.source || o.wouldLoop(relayer, host)):
		return false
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
	o.settling = earlier(o.now.Add(settleAfter), o.started.Add(settleWithin))
	o.config.Recorder.SessionOpened(s.view())
	return true
}

// settled reports whether a host's working sessions may be rearranged.
func (o *Overlay) settled(h *seat) bool {
	return !slices.ContainsFunc(h.ups, (*session).adopted) || o.reached(h, o.settling)
}

// adopted reports whether the session was open before the server knew of it.
func (s *session) adopted() bool { return s.state == protocol.Active && s.primed == [2]bool{} }
