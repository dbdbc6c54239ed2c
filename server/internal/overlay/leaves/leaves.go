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
	"charms/server/internal/overlay/plan"
	"charms/server/internal/overlay/post"
	"charms/server/internal/overlay/reach"
	"charms/server/internal/overlay/session"
)

const (
	// avoidFor is how long a browser first keeps away from a peer that it could not reach.
	avoidFor = 10 * time.Second
	// retryAfter takes its place where there is nothing else to try, and for a link that had worked.
	retryAfter = time.Second
	// workedAfter is longer than the page and the peer wait for a link to open.
	workedAfter = 20 * time.Second
	// drawEvery spaces out the tries to move one browser to a peer on its LAN.
	drawEvery = 10 * time.Second
)

// Leaves holds the browsers. Whoever adds them bounds their number.
type Leaves struct {
	g          *graph.Graph
	post       *post.Post
	keeper     *session.Keeper
	seats      *air.Seats
	planner    *plan.Planner
	byID       map[live.LeafID]*leaf
	neighbours neighbours
}

// leaf has a seat for each way that it may take: from peers, and from the last resort.
type leaf struct {
	live.Leaf
	since            time.Time
	direct, fallback *graph.Seat
	told             live.Placement
	// drawnAt is when it was last to be moved to a peer on its LAN.
	drawnAt time.Time
}

// New returns Leaves without any.
func New(g *graph.Graph, post *post.Post, keeper *session.Keeper, seats *air.Seats, planner *plan.Planner) *Leaves {
	return &Leaves{g: g, post: post, keeper: keeper, seats: seats, planner: planner, byID: map[live.LeafID]*leaf{}}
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
		if len(s.Mains()) > 0 && s.Stream.Waiting.Len() > 0 {
			ls.g.Stirred.Add(s.Stream) // the graph itself looks out only for room that hosts could use
		}
		ls.seats.Vacate(s, "the browser has left")
		ls.seats.DropIfIdle(s)
		return nil
	}
	return s
}

// wakeNeighbour has a peer on a browser's LAN take the stream, so that it crosses the site's link once.
// It reports whether one has it now, or is being given it.
func (ls *Leaves) wakeNeighbour(browser *graph.Node, name protocol.StreamName) bool {
	if st := ls.g.Stream(name); st == nil || !st.OnAir() {
		return false
	}
	var idle *graph.Node
	for _, n := range ls.neighbours.of(ls.g, browser) {
		if n.Unable() != "" || !n.Allows(name) || n.Load().Browsers >= n.Profile.Browsers || browser.Net.Avoids(ls.g.Now, &n.Net) {
			continue
		}
		if s := n.Seat(name); s != nil && (s.Source != nil || s.Wants()) {
			return true
		}
		idle = cmp.Or(idle, n)
	}
	if idle == nil {
		return false
	}
	s := ls.g.Seat(idle, name)
	if s != nil {
		ls.seats.Subscribe(s)
		ls.g.Touch(s) // it is due before the browser, which then finds it on its way
	}
	return s != nil
}

// draw has a browser placed anew if it plays from afar or waits, although a peer on its LAN could serve it.
// That peer may have come after the browser, or the stream after both.
func (ls *Leaves) draw(l *leaf) bool {
	s := l.direct
	if mains := s.Mains(); len(mains) > 0 && mains[0].Route.Local || ls.g.Now.Sub(l.drawnAt) < drawEvery || !ls.wakeNeighbour(s.Node, l.Stream) {
		return false
	}
	l.drawnAt = ls.g.Now
	ls.planner.Reconsider(s)
	return true
}

// Ahead returns, in their order, the browsers that wait for the kind of room which a change would give to a later one.
func Ahead(c plan.Change) []*graph.Seat {
	h := c.Host
	if !h.Node.IsBrowser() || c.Role != graph.Main || len(h.Mains()) > 0 || c.Offers[0].Route.Local {
		return nil
	}
	var ahead graph.Queue
	for _, s := range h.Stream.Waiting.Items() {
		if n := s.Node; n.IsBrowser() && n.Net.Reach.UDP == h.Node.Net.Reach.UDP && n.Since.Before(h.Node.Since) {
			ahead.Add(s)
		}
	}
	return ahead.InOrder()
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
	s := ls.link(id, node)
	if s == nil {
		return
	}
	browser, relayer, pause := &s.Host.Node.Net, &s.Relayer.Node.Net, avoidFor
	// A stall of the browser's own line ends all its links, and says nothing against their peers.
	worked := ls.g.Now.Sub(s.Created) >= workedAfter
	if worked {
		browser.Forgive(relayer)
	}
	if worked || s.Tunnel() {
		pause = retryAfter
	}
	browser.Avoid(ls.g.Now, relayer, pause, "the browser could not connect to it")
	ls.keeper.Close(s, "the link failed")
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
	l := ls.byID[live.LeafID(s.Node.ID)]
	if l == nil || s == l.direct && ls.draw(l) {
		return // one that is drawn is reviewed again at once
	}
	ls.tell(l)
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
