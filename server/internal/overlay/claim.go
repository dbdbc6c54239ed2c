package overlay

import (
	"slices"
	"time"

	"charms/protocol"
)

// This file weighs one end's claim to a session.
//
// Until the other end speaks, a true claim looks like an invented one. So one
// that does not fit the picture, or has waited too long, is shelved: the link
// is left alone, and counts for nothing.
//
//	claim ─► adopted ◄─► shelved
//	            └─────┬─────┘ the other end resumes
//	      with it: kept, without it: closed

const (
	// claimsLast is how long after a start one end's word puts a session into the
	// picture, and how long it keeps it there. A host's word on its own main always does.
	claimsLast = 10 * time.Minute
	// maxClaims is how many sessions of one Resume are adopted on its word alone.
	// The size of a message bounds those that are shelved.
	maxClaims = 2048
)

// takeClaim takes in a session that the server does not know as the node's,
// and reports whether the node may keep it.
func (o *Overlay) takeClaim(n *node, claim *protocol.SessionState, withinCap bool) bool {
	own := n.seat(claim.Stream)
	member, known := o.members[claim.Peer]
	if own == nil || own.stream.ended != "" || !known || claim.Peer == n.ID || claim.Session <= 0 || claim.State != protocol.Active {
		return false
	}
	hosting := claim.Side == protocol.SideHost
	if claim.Fill && (!own.source || member.Role != protocol.RoleRelayer) || !claim.Fill && hosting && own.source {
		return false
	}
	other := o.nodeOf(member)
	defer o.forgetIfIdle(other)
	if !other.allows(claim.Stream) {
		return false
	}
	if other.resumed {
		twin, shelved := other.shelved[claim.Session]
		if !shelved || twin.Peer != n.ID || twin.Stream != claim.Stream || twin.Fill != claim.Fill ||
			(twin.Side == protocol.SideHost) == hosting || !o.adopt(other, n, &twin, true) {
			return false
		}
		o.unshelve(other, twin.Session)
		return o.confirm(n, claim)
	}
	ownMain := hosting && claim.Role == protocol.Main && !claim.Fill && own.main == nil
	if !ownMain && (!withinCap || o.now.Sub(o.started) >= claimsLast) || !o.adopt(n, other, claim, false) {
		o.shelve(n, *claim)
	}
	return true
}

// obstacles returns sessions of which one must go before a claim fits, or none.
func (o *Overlay) obstacles(claim *protocol.SessionState, relayer, host *seat) []*session {
	switch {
	case o.sessions[claim.Session] != nil:
		return []*session{o.sessions[claim.Session]}
	case host.upFrom(relayer) != nil:
		return []*session{host.upFrom(relayer)}
	case len(host.ups) >= maxUps:
		return host.ups
	case claim.Fill:
		return nil
	}
	return o.chain(host, relayer)
}

func (o *Overlay) shelve(n *node, claim protocol.SessionState) {
	if n.shelved == nil {
		n.shelved = map[protocol.SessionID]protocol.SessionState{}
	}
	claim.Reason = ""
	n.shelved[claim.Session] = claim
	o.claimants.put(n, true)
}

func (o *Overlay) unshelve(n *node, id protocol.SessionID) {
	delete(n.shelved, id)
	o.claimants.put(n, len(n.shelved) > 0)
}

// switchShelved keeps the roles of a host's shelved claims true.
func (n *node) switchShelved(m *protocol.Switched) {
	for id, claim := range n.shelved {
		if claim.Stream == m.Stream && claim.Side == protocol.SideHost {
			if claim.Role = protocol.Backup; id == m.To {
				claim.Role = protocol.Main
			}
			n.shelved[id] = claim
		}
	}
}

// shelveSession takes a one-sided session out of the picture, and tells neither end.
func (o *Overlay) shelveSession(s *session) {
	claim := protocol.SessionState{
		Session: s.id, Stream: s.host.stream.name, Side: protocol.SideRelayer, Peer: s.host.node.ID,
		Role: s.view().Role, Fill: s.fill, State: protocol.Active, Path: s.path, Channels: s.channels,
	}
	claimant := s.relayer.node
	if s.vouched[hostEnd] {
		claimant, claim.Side, claim.Peer = s.host.node, protocol.SideHost, s.relayer.node.ID
	}
	s.vouched = [2]bool{}
	o.close(s, "only one end has reported it")
	o.shelve(claimant, claim)
}

// refuteClaims closes the sessions with a node that are still shelved after its Resume.
func (o *Overlay) refuteClaims(n *node) {
	for _, claimant := range o.claimants.copied() {
		var refuted []protocol.SessionID
		for _, claim := range claimant.shelved {
			if claim.Peer == n.ID {
				refuted = append(refuted, claim.Session)
			}
		}
		slices.Sort(refuted)
		for _, id := range refuted {
			o.unshelve(claimant, id)
			o.disown(claimant, id)
		}
	}
}

func (s *session) oneSided() bool { return s.vouched[relayerEnd] != s.vouched[hostEnd] }

// matches reports whether one end's claim describes the session.
func (s *session) matches(end sessionEnd, claim *protocol.SessionState) bool {
	other := [2]*node{s.host.node, s.relayer.node}[end]
	return claim.Peer == other.ID && claim.Stream == s.host.stream.name && claim.Fill == s.fill &&
		(claim.Side == protocol.SideHost) == (end == hostEnd)
}
