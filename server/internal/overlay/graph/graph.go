// Package graph holds who is joined to whom, and what that takes of each uplink.
//
//	Node ──< Seat >── Stream      a node has a seat in each stream that it offers or asks for
//	          │ │
//	        Session               joins the seat of a relayer to that of a host
//
// It decides nothing, but refuses whatever would break these invariants:
//
//   - A stream's sessions, open or not, form no loop. Fills are exempt.
//   - Two seats have one session at most, and a host has a bounded number.
//   - A host's mains are open, and carry no more than the whole stream.
//   - An order covers the whole stream, and fits the room of every relayer in it.
//
// Exported fields are facts that others record, and then call Refresh. What the
// invariants rest on is changed only by the methods of Graph.
package graph

import (
	"maps"
	"slices"
	"time"

	"charms/protocol"
	"charms/server/internal/live"
)

// MaxSeats is the most streams that one node may offer and ask for.
const MaxSeats = 64

// Graph is the server's picture of nodes, streams and sessions.
type Graph struct {
	// Now is the time of the event in hand.
	Now time.Time
	// Settling is when a picture that is being rebuilt after a restart counts as whole.
	Settling time.Time
	// Due holds the seats that are to be reviewed, and Stirred the streams that have gained room.
	Due     Agenda
	Stirred Set[*Stream]
	// LastResorts are those that are ready.
	LastResorts Set[*Node]

	uplinkShare float64
	nodes       map[protocol.NodeID]*Node
	streams     map[protocol.StreamName]*Stream
	serial      uint64
}

// New returns an empty Graph, in which hosts may take the given part of each uplink.
func New(now time.Time, uplinkShare float64) *Graph {
	return &Graph{Now: now, uplinkShare: uplinkShare, nodes: map[protocol.NodeID]*Node{}, streams: map[protocol.StreamName]*Stream{}}
}

// Serial returns a number that it has not returned before, and never 0.
func (g *Graph) Serial() uint64 {
	g.serial++
	return g.serial
}

// Node returns nil for a node that is not connected and has no seat.
func (g *Graph) Node(id protocol.NodeID) *Node { return g.nodes[id] }

// Stream returns nil for a stream in which nobody has a seat.
func (g *Graph) Stream(name protocol.StreamName) *Stream { return g.streams[name] }

// Nodes lists all by ID, and no browsers.
func (g *Graph) Nodes() []*Node { return byKey(g.nodes) }

// Streams lists all by name.
func (g *Graph) Streams() []*Stream { return byKey(g.streams) }

func byKey[K protocol.NodeID | protocol.StreamName, V any](m map[K]V) []V {
	list := make([]V, 0, len(m))
	for _, key := range slices.Sorted(maps.Keys(m)) {
		list = append(list, m[key])
	}
	return list
}

// Enter returns a member's node, which it makes if need be.
func (g *Graph) Enter(member live.Member) *Node {
	n := g.nodes[member.ID]
	if n == nil {
		n = &Node{Member: member, Acts: member.Role, Since: g.Now, uplinkShare: g.uplinkShare}
		g.nodes[n.ID] = n
	}
	return n
}

// ForgetIfIdle removes a node that is not connected and has no seat.
func (g *Graph) ForgetIfIdle(n *Node) {
	if !n.Online && len(n.Seats) == 0 && g.nodes[n.ID] == n {
		delete(g.nodes, n.ID)
	}
}

// Seat returns a node's seat in a stream, which it makes if need be. It is nil
// for a node that has too many.
func (g *Graph) Seat(n *Node, name protocol.StreamName) *Seat {
	if s := n.Seat(name); s != nil || len(n.Seats) >= MaxSeats {
		return s
	}
	if g.streams[name] == nil {
		g.streams[name] = &Stream{Name: name}
	}
	s := &Seat{Node: n, Stream: g.streams[name], DepthSince: g.Now, depth: Unrooted}
	n.Seats = append(n.Seats, s)
	s.Stream.Seats.Add(s)
	g.Touch(s)
	return s
}

// Drop removes a seat that has no sessions and no source.
func (g *Graph) Drop(s *Seat) {
	n, st := s.Node, s.Stream
	s.Requested, s.Subscribed = false, false
	g.Refresh(n)
	g.Due.retire(s)
	n.Seats = slices.DeleteFunc(n.Seats, func(other *Seat) bool { return other == s })
	st.Waiting.Remove(s)
	if st.Seats.Remove(s); st.Seats.Len() == 0 {
		delete(g.streams, st.Name)
	}
	g.ForgetIfIdle(n)
}

// SetSource makes a seat a dish or, with nil, no longer one.
func (g *Graph) SetSource(s *Seat, source *Source) {
	s.Source = source
	s.Stream.Dishes.Put(s, source != nil)
	g.reroot(s)
	g.Changed(s.Node)
}

// Touch has a seat reviewed at once.
func (g *Graph) Touch(s *Seat) { g.Due.Add(s, g.Now) }

// Changed refreshes a node, and has it reviewed with the hosts that depend on it.
func (g *Graph) Changed(n *Node) {
	g.Refresh(n)
	for _, s := range n.Seats {
		g.Touch(s)
	}
	g.WakeHosts(n, g.Now)
}

// WakeHosts has every host with a session from a node reviewed by the given time.
func (g *Graph) WakeHosts(n *Node, at time.Time) {
	for _, r := range n.Seats {
		for _, s := range r.Downs() {
			g.Due.Add(s.Host, at)
		}
	}
}

// Refresh lists a node anew in all its streams, since they share its capacity.
func (g *Graph) Refresh(n *Node) {
	for _, s := range n.Seats {
		if s.Stream.Feeders.update(s) {
			g.Stirred.Add(s.Stream)
		}
		if s.load.browsers.links > 0 && s.SurplusBrowser() != nil {
			g.Touch(s)
		}
	}
}
