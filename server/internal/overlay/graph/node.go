package graph

import (
	"net/netip"
	"slices"
	"time"

	"charms/protocol"
	"charms/server/internal/live"
	"charms/server/internal/overlay/reach"
)

// RoleBrowser is what a Node acts as that stands for a browser.
const RoleBrowser protocol.NodeRole = "browser"

// Node is a peer that is connected or still has sessions, or a browser.
type Node struct {
	live.Member
	// Acts is the role that it connected in.
	Acts     protocol.NodeRole
	Software string
	Features []protocol.Feature
	// Seen is the source of its control connection; Beside is set on the server's own machine.
	Seen   netip.Addr
	Beside bool

	// Online is set while its control connection stands, and Since is when that last changed.
	Online bool
	Since  time.Time
	// Resumed is unset while it is known only by the word of others.
	Resumed bool
	// Ready is set once this connection has brought a Profile.
	Ready   bool
	Leaving bool
	// SuspectSince is set from when a link to it fell silent until it shows life.
	SuspectSince time.Time
	// NarrowUntil is set while its own link is narrower than a stream.
	NarrowUntil time.Time
	// ProbingUntil is set while it measures a path.
	ProbingUntil time.Time

	// Profile has no Reach and no Proofs, which are taken into Net.
	Profile protocol.Profile
	Net     reach.Network
	Viewers int
	Seats   []*Seat

	uplinkShare float64
}

// IsLastResort reports whether it is the peer beside a server.
func (n *Node) IsLastResort() bool { return n.Acts == protocol.RoleLastResort }

// IsBrowser reports whether it stands for a browser.
func (n *Node) IsBrowser() bool { return n.Acts == RoleBrowser }

// Shares reports whether it can send and take a share of a stream.
func (n *Node) Shares() bool { return slices.Contains(n.Features, protocol.FeatureShares) }

// Suspect reports whether it owes a sign of life.
func (n *Node) Suspect() bool { return !n.SuspectSince.IsZero() }

// Narrow reports whether its own link is narrower than a stream.
func (n *Node) Narrow() bool { return !n.NarrowUntil.IsZero() }

// Present reports whether it can take part in a new session.
func (n *Node) Present() bool { return n.Ready && !n.Suspect() && !n.Leaving }

// Allows reports whether it may have a stream.
func (n *Node) Allows(name protocol.StreamName) bool {
	return !n.Revoked && n.Acts != protocol.RoleProbe && (len(n.Streams) == 0 || slices.Contains(n.Streams, name) || name.IsRehearsal())
}

// Covers reports whether an admin has put another node into its footprint.
func (n *Node) Covers(other *Node) bool {
	return slices.ContainsFunc(n.Footprint, func(p netip.Prefix) bool { return p.Contains(other.Seen) || p.Contains(other.Net.Addr) })
}

// Unfit says why it is to feed nobody, or is empty. It holds only lasting
// causes, for which its hosts are moved away.
func (n *Node) Unfit() string {
	switch {
	case n.Leaving:
		return "it is stopping"
	case n.Drained:
		return "an admin has drained it"
	case n.Ready && !n.Profile.Relay:
		return "it does not relay"
	}
	return ""
}

// Unable says why it is given no new hosts for now, or is empty.
func (n *Node) Unable() string {
	switch {
	case !n.Ready:
		return "it is not connected to the server"
	case n.Suspect():
		return "it has stopped answering"
	case n.Narrow():
		return "its own link is too narrow for the stream"
	case n.Profile.Overloaded:
		return "it is short of CPU"
	}
	return n.Unfit()
}

// Seat returns its seat in a stream, or nil.
func (n *Node) Seat(name protocol.StreamName) *Seat {
	for _, s := range n.Seats {
		if s.Stream.Name == name {
			return s
		}
	}
	return nil
}

// Sessions lists those of which it is either end.
func (n *Node) Sessions() (all []*Session) {
	for _, s := range n.Seats {
		all = append(append(all, s.ups...), s.Downs()...)
	}
	return all
}

// Spread lengthens a wait by up to a quarter, differently for each node, so
// that a crowd that came together does not stay in step.
func (n *Node) Spread(d time.Duration) time.Duration {
	return d + d/4*time.Duration(uint64(n.ID)*37%64)/64
}
