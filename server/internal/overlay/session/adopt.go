package session

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"charms/internal/when"
	"charms/protocol"
	"charms/server/internal/live"
	"charms/server/internal/overlay/graph"
)

const (
	// After a restart nothing that works is rearranged until no session has
	// been adopted for settleAfter, or for at most SettleWithin.
	settleAfter  = 3 * time.Second
	SettleWithin = time.Minute
	// ClaimsLast is how long after a start one end's word puts a session into the
	// picture, and how long it keeps it there. A host's word on its own mains always does.
	ClaimsLast = 10 * time.Minute
	// MaxClaims is how many sessions of one Resume are adopted on its word alone.
	// The size of a message bounds those that are shelved.
	MaxClaims = 2048
)

// claim is one end's word on a session.
type claim = protocol.SessionState

// Adopter rebuilds the graph from what the peers hold.
//
// A session that the server does not know is adopted on the word of one end,
// since it matters for loops even while the other end is away. That word grants
// nothing: no keys are sent, no tunnel opens, and no other session is closed.
// Until the other end speaks, a true claim looks like an invented one. So one
// that does not fit, or has waited too long, is shelved: the link is left
// alone, and counts for nothing.
//
//	claim ─► adopted ◄─► shelved
//	            └─────┬─────┘ the other end resumes
//	      with it: kept, without it: closed
type Adopter struct {
	k       *Keeper
	g       *graph.Graph
	members map[protocol.NodeID]live.Member
	started time.Time
	// shelves holds the claims that are kept out of the graph, by claimant.
	shelves map[*graph.Node]map[protocol.SessionID]claim
}

// NewAdopter returns an Adopter for a server that starts now. The caller keeps the members up to date.
func NewAdopter(k *Keeper, members map[protocol.NodeID]live.Member) *Adopter {
	return &Adopter{k, k.g, members, k.g.Now, map[*graph.Node]map[protocol.SessionID]claim{}}
}

// Resume takes in the sessions of a Resume. Between closing those that the node
// no longer holds and adopting the others, it calls seat to take in the rest.
func (a *Adopter) Resume(n *graph.Node, claims []claim, seat func()) {
	n.Resumed = true
	delete(a.shelves, n)
	held := make(map[protocol.SessionID]*claim, len(claims))
	for i := range claims {
		if c := &claims[i]; held[c.Session] == nil && (c.State == protocol.Active || c.State == protocol.Punching) {
			held[c.Session] = c
		}
	}
	for _, s := range n.Sessions() {
		if l := a.k.lives[s.ID]; l != nil {
			if own, _ := l.endsOf(n); held[s.ID] == nil || !own.vouched && !l.matches(n, held[s.ID]) {
				own.vouched = false
				a.k.Close(s, n.Name+" came back without the session")
			}
		}
	}
	seat()
	for i := range claims {
		if c := &claims[i]; held[c.Session] == c && !a.confirm(n, c) && !a.takeClaim(n, c, i < MaxClaims) {
			a.disown(n, c.Session)
		}
	}
	for _, h := range n.Seats {
		a.takeRoles(h, held)
	}
	a.refuteClaims(n)
}

// takeRoles takes a host's word on which of its sessions it plays.
func (a *Adopter) takeRoles(h *graph.Seat, held map[protocol.SessionID]*claim) {
	var mains graph.Parts
	for _, s := range h.Ups() {
		switch c := held[s.ID]; {
		case c == nil || s.State != graph.Open || s.Role() == graph.Fill:
		case c.Role != protocol.Main && s.Adopted:
			s.Limit = shareOf(c)
		case c.Role == protocol.Main && mains.Sum()+int(shareOf(c)) <= int(graph.Whole):
			mains = append(mains, graph.Part{Session: s, Share: shareOf(c)})
		}
	}
	_ = a.g.SetMains(h, mains) // shares that the host cannot have leave the mains as they were
}

func shareOf(c *claim) protocol.Share { return min(cmp.Or(c.Share, graph.Whole), graph.Whole) }

// matches reports whether one end's claim describes the session.
func (l *life) matches(n *graph.Node, c *claim) bool {
	_, other := l.endsOf(n)
	return c.Peer == other.node.ID && c.Stream == l.Host.Stream.Name && c.Fill == (l.Role() == graph.Fill) &&
		(c.Side == protocol.SideHost) == (n == l.host.node)
}

func (l *life) oneSided() bool { return l.relayer.vouched != l.host.vouched }

// confirm takes a node's word on a session that the server knows as that node's, and reports whether it is one.
func (a *Adopter) confirm(n *graph.Node, c *claim) bool {
	s := a.k.Find(n, c.Session)
	if s == nil {
		return false
	}
	l := a.k.lives[s.ID]
	if own, _ := l.endsOf(n); !own.vouched {
		own.vouched = true
		if !l.matches(n, c) || n == s.Host.Node && c.Fill != (s.Host.Source != nil) {
			a.k.Close(s, "its two ends do not agree")
			return true
		}
		if s.Tunnel() {
			a.k.post.OpenTunnel(s.ID, l.relayer.node.ID, l.host.node.ID)
		}
	}
	if c.State == protocol.Active {
		a.k.markOpen(n, s, c)
	}
	return true
}

// takeClaim takes in a session that the server does not know as the node's, and reports whether the node may keep it.
func (a *Adopter) takeClaim(n *graph.Node, c *claim, withinCap bool) bool {
	own, hosting := n.Seat(c.Stream), c.Side == protocol.SideHost
	member, known := a.members[c.Peer]
	if own == nil || own.Stream.Ended != "" || !known || c.Peer == n.ID || c.Session <= 0 || c.State != protocol.Active ||
		c.Fill && (own.Source == nil || member.Role != protocol.RoleRelayer) || !c.Fill && hosting && own.Source != nil {
		return false
	}
	other := a.g.Enter(member)
	defer a.g.ForgetIfIdle(other)
	if !other.Allows(c.Stream) {
		return false
	}
	if other.Resumed {
		twin, shelved := a.shelves[other][c.Session]
		if !shelved || twin.Peer != n.ID || twin.Stream != c.Stream || twin.Fill != c.Fill ||
			(twin.Side == protocol.SideHost) == hosting || !a.adopt(other, n, &twin, true) {
			return false
		}
		a.unshelve(other, twin.Session)
		return a.confirm(n, c)
	}
	ownMain := hosting && c.Role == protocol.Main && !c.Fill && own.Mains().Sum()+int(shareOf(c)) <= int(graph.Whole)
	if !ownMain && (!withinCap || a.g.Now.Sub(a.started) >= ClaimsLast) || !a.adopt(n, other, c, false) {
		a.shelve(n, *c)
	}
	return true
}

// adopt puts a claimed session into the graph, and reports whether it fits.
// If both ends agree on it, those for which only one vouches make way.
func (a *Adopter) adopt(n, other *graph.Node, c *claim, agreed bool) bool {
	relayer, role := n.Seat(c.Stream), graph.Backup
	if relayer == nil {
		return false
	}
	host := a.g.Seat(other, c.Stream)
	if host == nil {
		return false
	}
	if c.Side == protocol.SideHost {
		host, relayer = relayer, host
	}
	if c.Fill {
		role = graph.Fill
	}
	if !c.Fill && host.Source != nil || !a.makeWay(c.Session, relayer, host, role, agreed) {
		return false
	}
	s := &graph.Session{
		ID: c.Session, Relayer: relayer, Host: host, State: graph.Open, Limit: graph.Whole,
		Adopted: true, Opened: a.g.Now, RelayerOpen: n == relayer.Node,
	}
	if setPath(s, c); a.g.Link(s, role) != nil {
		return false
	}
	a.k.lives[s.ID] = &life{Session: s, relayer: end{node: relayer.Node, vouched: n == relayer.Node}, host: end{node: host.Node, vouched: n == host.Node}}
	if main := (graph.Part{Session: s, Share: shareOf(c)}); c.Role == protocol.Main && !c.Fill {
		// The relayer's word counts only for a share that no other main has.
		if a.g.SetMains(host, append(slices.Clone(host.Mains()), main)) != nil && n == host.Node {
			_ = a.g.SetMains(host, graph.Parts{main}) // as above
		}
	}
	a.g.Settling = when.Sooner(a.g.Now.Add(settleAfter), a.started.Add(SettleWithin))
	a.g.Touch(host)
	a.k.post.SessionOpened(s.View())
	return true
}

// makeWay reports whether nothing is in the way of a session, once those are shelved that may be.
func (a *Adopter) makeWay(id protocol.SessionID, relayer, host *graph.Seat, role graph.Role, agreed bool) bool {
	for {
		inTheWay := a.g.Obstacles(relayer, host, role)
		if l := a.k.lives[id]; l != nil {
			inTheWay = []*graph.Session{l.Session}
		}
		i := slices.IndexFunc(inTheWay, func(s *graph.Session) bool { return a.k.lives[s.ID].oneSided() })
		if !agreed || i < 0 {
			return len(inTheWay) == 0
		}
		a.shelveSession(a.k.lives[inTheWay[i].ID])
	}
}

// Expire shelves those of a host's sessions whose other end has stayed away, and returns when the next one is due.
func (a *Adopter) Expire(h *graph.Seat) (next time.Time) {
	for _, s := range slices.Clone(h.Ups()) {
		switch l, due := a.k.lives[s.ID], s.Created.Add(ClaimsLast); {
		case l == nil || !l.oneSided() || s.Role() == graph.Main && l.host.vouched:
		case a.g.Now.Before(due):
			next = when.Sooner(next, due)
		default:
			a.shelveSession(l)
		}
	}
	return next
}

// shelveSession takes a one-sided session out of the graph, and tells neither end.
func (a *Adopter) shelveSession(l *life) {
	v, claimant := l.View(), l.relayer.node
	c := claim{
		Session: l.ID, Stream: v.Stream, Side: protocol.SideRelayer, Peer: v.Host,
		Role: v.Role, Share: v.Share, Fill: v.Fill, State: protocol.Active, Path: v.Path, Channels: v.Channels,
	}
	if l.host.vouched {
		claimant, c.Side, c.Peer = l.host.node, protocol.SideHost, v.Relayer
	}
	l.relayer.vouched, l.host.vouched = false, false
	a.k.Close(l.Session, "only one end has reported it")
	a.shelve(claimant, c)
}

func (a *Adopter) shelve(n *graph.Node, c claim) {
	if a.shelves[n] == nil {
		a.shelves[n] = map[protocol.SessionID]claim{}
	}
	c.Reason = ""
	a.shelves[n][c.Session] = c
}

func (a *Adopter) unshelve(n *graph.Node, id protocol.SessionID) {
	if delete(a.shelves[n], id); len(a.shelves[n]) == 0 {
		delete(a.shelves, n)
	}
}

// Shelved counts the nodes that have shelved claims.
func (a *Adopter) Shelved() int { return len(a.shelves) }

// Forget drops the claims of a node that the graph has forgotten.
func (a *Adopter) Forget(n *graph.Node) {
	if a.g.Node(n.ID) != n {
		delete(a.shelves, n)
	}
}

// Unknown takes in a SessionState for a session that is not in the graph.
func (a *Adopter) Unknown(n *graph.Node, m *protocol.SessionState) {
	if m.State != protocol.Active {
		a.unshelve(n, m.Session)
	} else if _, shelved := a.shelves[n][m.Session]; !shelved {
		a.disown(n, m.Session)
	}
}

// Played keeps the roles of a host's shelved claims true.
func (a *Adopter) Played(n *graph.Node, name protocol.StreamName, mains ...protocol.MainShare) {
	for id, c := range a.shelves[n] {
		if c.Stream == name && c.Side == protocol.SideHost {
			c.Role = protocol.Backup
			if i := slices.IndexFunc(mains, func(m protocol.MainShare) bool { return m.Session == id }); i >= 0 {
				c.Role, c.Share = protocol.Main, mains[i].Share
			}
			a.shelves[n][id] = c
		}
	}
}

func (a *Adopter) disown(n *graph.Node, id protocol.SessionID) {
	a.k.post.Tell(n, &protocol.Close{Session: id, Reason: "the server does not keep this session"})
}

// refuteClaims closes the sessions with a node that are still shelved after its Resume.
func (a *Adopter) refuteClaims(n *graph.Node) {
	for _, claimant := range slices.SortedFunc(maps.Keys(a.shelves), func(x, y *graph.Node) int { return cmp.Compare(x.ID, y.ID) }) {
		var refuted []protocol.SessionID
		for id, c := range a.shelves[claimant] {
			if c.Peer == n.ID {
				refuted = append(refuted, id)
			}
		}
		slices.Sort(refuted)
		for _, id := range refuted {
			a.unshelve(claimant, id)
			a.disown(claimant, id)
		}
	}
}
