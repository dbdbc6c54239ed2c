// Package leaves gives browsers their places in the graph. The planner treats a
// browser as a host that relays nothing; its links need no punch, and its page
// opens them by itself.
package leaves

import (
	"cmp"
	"time"

	"charms/protocol"
	"charms/server/internal/live"
	"charms/server/internal/overlay/air"
	"charms/server/internal/overlay/graph"
	"charms/server/internal/overlay/post"
	"charms/server/internal/overlay/reach"
	"charms/server/internal/overlay/session"
)

// avoidFor is how long a browser first keeps away from a peer that it could not use.
const avoidFor = 10 * time.Second

// Leaves holds the browsers. Whoever adds them bounds their number.
type Leaves struct {
	g      *graph.Graph
	post   *post.Post
	keeper *session.Keeper
	seats  *air.Seats
	byID   map[live.LeafID]*leaf
}

// leaf has a seat for each way that it may take: from peers, and from the last resort.
type leaf struct {
	live.Leaf
	since            time.Time
	direct, fallback *graph.Seat
	told             live.Placement
}

// New returns Leaves without any.
func New(g *graph.Graph, post *post.Post, keeper *session.Keeper, seats *air.Seats) *Leaves {
	return &Leaves{g, post, keeper, seats, map[live.LeafID]*leaf{}}
}

// Set adds a browser, or changes what it asks for. It keeps its place in the queue.
func (ls *Leaves) Set(wish live.Leaf) {
	l := ls.byID[wish.ID]
	if l == nil || l.Stream != wish.Stream || l.Addr != wish.Addr {
		ls.Remove(wish.ID)
		l = &leaf{since: ls.g.Now}
	}
	if err := wish.Stream.Check(); err != nil {
		ls.post.Place(wish.ID, live.Placement{Waiting: err.Error()})
		return
	}
	l.Leaf, ls.byID[wish.ID] = wish, l
	l.direct = ls.keep(l, l.direct, !wish.NoPeers, true)
	l.fallback = ls.keep(l, l.fallback, wish.NoPeers || wish.Fallback, false)
	ls.tell(l)
}

// Remove takes a browser out.
func (ls *Leaves) Remove(id live.LeafID) {
	if l := ls.byID[id]; l != nil {
		delete(ls.byID, id)
		ls.keep(l, l.direct, false, true)
		ls.keep(l, l.fallback, false, false)
	}
}

// keep makes or drops one of a leaf's seats, and returns it.
func (ls *Leaves) keep(l *leaf, s *graph.Seat, wanted, udp bool) *graph.Seat {
	switch {
	case wanted && s == nil:
		n := &graph.Node{
			Member: live.Member{ID: protocol.NodeID(l.ID), Name: "a browser"}, Acts: graph.RoleBrowser,
			Seen: l.Addr, Online: true, Ready: true, Since: l.since,
		}
		n.Net.Update(protocol.Reach{UDP: udp}, reach.Sighting{From: l.Addr}, ls.g.Serial())
		if udp {
			ls.wakeNeighbour(n, l.Stream)
		}
		return ls.seats.Request(n, l.Stream)
	case !wanted && s != nil:
		ls.seats.Vacate(s, "the browser has left")
		ls.seats.DropIfIdle(s)
		return nil
	}
	return s
}

// wakeNeighbour subscribes an idle host on a browser's LAN, so that the stream crosses the site's link once.
func (ls *Leaves) wakeNeighbour(browser *graph.Node, name protocol.StreamName) {
	hasRoom := func(n *graph.Node) bool {
		return n.Unable() == "" && !n.IsLastResort() && n.Allows(name) && n.Load().Browsers < n.Profile.Browsers
	}
	serves := func(n *graph.Node) bool {
		s := n.Seat(name)
		return s != nil && (s.Source != nil || s.Wants()) && hasRoom(n)
	}
	if st := ls.g.Stream(name); st == nil || !st.OnAir() || ls.g.NodeAt(browser.Net.Sites, serves) != nil {
		return
	}
	if n := ls.g.NodeAt(browser.Net.Sites, hasRoom); n != nil {
		if s := ls.g.Seat(n, name); s != nil {
			ls.seats.Subscribe(s) // it is due before the browser, which then finds it on its way
		}
	}
}

// link returns a browser's session from a node, or nil.
func (ls *Leaves) link(id live.LeafID, node protocol.NodeID) *graph.Session {
	l, n := ls.byID[id], ls.g.Node(node)
	if l == nil || n == nil {
		return nil
	}
	if n.IsLastResort() && l.fallback != nil {
		return l.fallback.UpFrom(n.Seat(l.Stream))
	}
	if l.direct == nil {
		return nil
	}
	return l.direct.UpFrom(n.Seat(l.Stream))
}

// Failed takes in that a browser cannot use a node.
func (ls *Leaves) Failed(id live.LeafID, node protocol.NodeID) {
	if s := ls.link(id, node); s != nil {
		s.Host.Node.Net.Avoid(ls.g.Now, &s.Relayer.Node.Net, avoidFor, "the browser could not connect to it")
		ls.keeper.Close(s, "the link failed")
	}
}

// Switched takes in that a browser now plays from its backup.
func (ls *Leaves) Switched(id live.LeafID, node protocol.NodeID) {
	if s := ls.link(id, node); s != nil && ls.g.SetMains(s.Host, graph.Parts{{Session: s, Share: graph.Whole}}) == nil {
		s.Host.MovedAt = ls.g.Now
	}
}

// Reviewed tells a browser where it is served, if the review of one of its seats has changed that.
func (ls *Leaves) Reviewed(s *graph.Seat) {
	s.LostMain = "" // a browser does not ask for what it missed
	if l := ls.byID[live.LeafID(s.Node.ID)]; l != nil {
		ls.tell(l)
	}
}

func (ls *Leaves) tell(l *leaf) {
	var at live.Placement
	var whyNot string
	if s := l.direct; s != nil {
		at.Main, at.Backup, whyNot = relayerOf(s, graph.Main), relayerOf(s, graph.Backup), s.Wait.Reason
	}
	if s := l.fallback; s != nil {
		at.LastResort, whyNot = relayerOf(s, graph.Main), cmp.Or(whyNot, s.Wait.Reason)
	}
	if at == (live.Placement{}) {
		at.Waiting = whyNot
	}
	if at != l.told {
		l.told = at
		ls.post.Place(l.ID, at)
	}
}

// relayerOf returns the newest relayer that has a role for a browser, or 0.
func relayerOf(s *graph.Seat, role graph.Role) (id protocol.NodeID) {
	for _, up := range s.Ups() {
		if up.Role() == role {
			id = up.Relayer.Node.ID
		}
	}
	return id
}

// Placed counts the browsers of each stream that have a place.
func (ls *Leaves) Placed() map[protocol.StreamName]int {
	counts := map[protocol.StreamName]int{}
	for _, l := range ls.byID {
		if l.told.Main != 0 || l.told.LastResort != 0 {
			counts[l.Stream]++
		}
	}
	return counts
}
