package overlay

import (
	"net/netip"
	"slices"
	"time"

	"charms/protocol"
	"charms/server/internal/live"
)

// node is a peer that is connected, or that still has sessions.
type node struct {
	live.Member
	// acts is the role that it connected in.
	acts     protocol.NodeRole
	software string
	seen     netip.Addr
	beside   bool

	online bool
	since  time.Time
	// ready is set once this connection has brought a Profile.
	ready bool
	// resumed is unset while the node is known only by the word of others.
	resumed bool
	leaving bool
	// suspect is set from when a link to it fell silent until it shows life.
	suspect      bool
	suspectSince time.Time
	// narrowUntil is set while its own link is narrower than a stream.
	narrowUntil time.Time

	profile protocol.Profile
	network network
	viewers int
	seats   []*seat
	// shelved are the sessions that it claims, and that are kept out of the picture.
	shelved map[protocol.SessionID]protocol.SessionState

	// failures are its punches as a host that failed, by relayer.
	failures map[protocol.NodeID]failure
	// strikes and misses count its failed punches, as a host and as a relayer,
	// since one last succeeded. Until restUntil it tries none that it can do without.
	strikes, misses int
	restUntil       time.Time
	// searches counts the port searches that it takes part in.
	searches int
	// probingUntil is set while it measures a path.
	probingUntil time.Time
}

// Arrival is a node whose Hello was accepted.
type Arrival struct {
	live.Member
	// Acts is the role that it asked for.
	Acts     protocol.NodeRole
	Software string
	Seen     netip.Addr
	// Beside is set for a node on the server's own machine.
	Beside bool
}

// Connect begins a node's control connection, in place of any that it had.
func (o *Overlay) Connect(now time.Time, a Arrival) {
	o.begin(now)
	o.members[a.ID] = a.Member
	n := o.nodeOf(a.Member)
	o.endTurn(n)
	o.closeUnopened(n) // what was said about them on the old connection may be lost
	n.Member, n.acts, n.software, n.seen, n.beside = a.Member, a.Acts, clip(a.Software), a.Seen, a.Beside
	n.online, n.since = true, now
	n.ready, n.leaving, n.suspect = false, false, false
	o.enlist(n)
	o.enforceRights(n)
	o.refresh(n)
	o.record(n, live.Event{Kind: live.EventJoin, Detail: "from " + a.Seen.String()})
}

// Disconnect ends a node's control connection. Its open sessions stay, since
// media does not need the server, until their other ends report them lost.
func (o *Overlay) Disconnect(now time.Time, id protocol.NodeID, reason string) {
	o.begin(now)
	n := o.nodes[id]
	if n == nil || !n.online {
		return
	}
	n.online, n.ready, n.since = false, false, now
	o.record(n, live.Event{Kind: live.EventLeave, Detail: reason})
	o.enlist(n)
	o.endTurn(n)
	o.closeUnopened(n)
	if n.leaving {
		for _, s := range n.seats {
			o.closeAll(s, n.Name+" has stopped")
		}
	}
	o.changed(n)
	o.forgetIfIdle(n)
}

func (o *Overlay) closeUnopened(n *node) {
	for _, s := range n.sessions() {
		if s.state != protocol.Active {
			o.close(s, n.Name+" has lost its connection to the server")
		}
	}
}

// Alive says that a node has answered a Ping.
func (o *Overlay) Alive(now time.Time, id protocol.NodeID) {
	o.begin(now)
	if n := o.nodes[id]; n != nil && n.online {
		o.clearSuspicion(n)
	}
}

// Member returns what is known of a node that has joined.
func (o *Overlay) Member(id protocol.NodeID) live.Member { return o.members[id] }

// NodeChanged takes in what an admin has done to a node.
func (o *Overlay) NodeChanged(now time.Time, member live.Member) {
	o.begin(now)
	o.members[member.ID] = member
	n := o.nodes[member.ID]
	if n == nil {
		return
	}
	n.Member = member
	o.enforceRights(n)
	if !member.Revoked {
		o.changed(n)
		return
	}
	o.out.Expel(n.ID, &protocol.Error{Code: protocol.CodeRevoked, Reason: "an admin has revoked this node: ask for a new invite"})
	o.Disconnect(now, n.ID, "revoked")
}

func (o *Overlay) nodeOf(member live.Member) *node {
	n := o.nodes[member.ID]
	if n == nil {
		n = &node{Member: member, acts: member.Role, since: o.now}
		o.nodes[n.ID] = n
	}
	return n
}

func (o *Overlay) forgetIfIdle(n *node) {
	if !n.online && len(n.seats) == 0 {
		delete(o.nodes, n.ID)
		o.claimants.put(n, false)
	}
}

// enlist keeps the lists of last resorts and bandwidth servers true.
func (o *Overlay) enlist(n *node) {
	o.lastResorts.put(n, n.ready && n.isLastResort())
	o.meters.remote.put(n, n.ready && n.acts == protocol.RoleProbe)
	o.meters.stirred = true
}

// enforceRights takes a node out of the streams that it may not be in.
func (o *Overlay) enforceRights(n *node) {
	for _, s := range slices.Clone(n.seats) {
		if !n.allows(s.stream.name) || s.source && n.acts != protocol.RoleRelayer {
			o.vacate(s, n.Name+" may no longer have this stream")
			o.dropIfIdle(s)
		}
	}
}

// suspectNode gives a node no new sessions until it shows life. The TCP
// connection of one that was unplugged stays open for many seconds.
func (o *Overlay) suspectNode(n *node) {
	if !n.online || n.suspect {
		return
	}
	n.suspect, n.suspectSince = true, o.now
	o.out.Ping(n.ID)
	o.refresh(n)
	o.wakeHosts(n, o.now.Add(doubtAfter))
}

func (o *Overlay) clearSuspicion(n *node) {
	if n.suspect {
		n.suspect = false
		o.refresh(n)
		for _, s := range n.seats {
			o.touch(s)
		}
	}
}

// changed has a node, and the hosts that depend on it, reviewed.
func (o *Overlay) changed(n *node) {
	o.refresh(n)
	for _, s := range n.seats {
		o.touch(s)
	}
	o.wakeHosts(n, o.now)
}

func (o *Overlay) wakeHosts(n *node, at time.Time) {
	for _, r := range n.seats {
		for _, s := range r.downs.items {
			o.wake(s.host, at)
		}
	}
}

func (n *node) clearStrikes() { n.strikes, n.misses, n.restUntil = 0, 0, time.Time{} }

func (n *node) isLastResort() bool { return n.acts == protocol.RoleLastResort }

func (n *node) allows(name protocol.StreamName) bool {
	return !n.Revoked && n.acts != protocol.RoleProbe && (len(n.Streams) == 0 || slices.Contains(n.Streams, name))
}

// unfit says why a node is to feed nobody, whatever the stream, or is empty.
// It holds only lasting causes, for which its hosts are moved away.
func (n *node) unfit() string {
	switch {
	case n.leaving:
		return "it is stopping"
	case n.Drained:
		return "an admin has drained it"
	case !n.narrowUntil.IsZero():
		return "its own link is too narrow for the stream"
	case n.ready && !n.profile.Relay:
		return "it does not relay"
	}
	return ""
}

// usable reports whether a node can be given a session as the relayer.
func (n *node) usable() bool { return n.ready && !n.suspect && n.unfit() == "" }

func (n *node) seat(name protocol.StreamName) *seat {
	for _, s := range n.seats {
		if s.stream.name == name {
			return s
		}
	}
	return nil
}

// sessions lists those of which the node is either end.
func (n *node) sessions() []*session {
	var all []*session
	for _, s := range n.seats {
		all = append(append(all, s.ups...), s.downs.items...)
	}
	return all
}
