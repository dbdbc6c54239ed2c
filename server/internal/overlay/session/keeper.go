// Package session takes sessions through their lives, and adopts those that
// the peers hold after a restart.
//
//	Add ─► Held ─► Announce ─► both Primed ─► Punch ─► Open ─► Close
//	                   └──────── a deadline at each step ──────┘
package session

import (
	"encoding/binary"
	"fmt"
	"slices"
	"time"

	"charms/internal/when"
	"charms/nat"
	"charms/protocol"
	"charms/server/internal/live"
	"charms/server/internal/overlay/graph"
	"charms/server/internal/overlay/post"
	"charms/server/internal/overlay/reach"
)

const (
	// Each step may take this long, some round trips more, and longer with each retry: see allow.
	primeWithin = 4 * time.Second
	// openWithin and searchWithin are longer than the peers' own limits, and catch a peer that says nothing.
	openWithin   = 12 * time.Second
	searchWithin = 30 * time.Second
	switchWithin = 5 * time.Second
	// A link that is lost within diesYoung is not worth opening again at once.
	diesYoung = 10 * time.Second
	// A session is forgotten when both its ends have been offline this long:
	// soon if it leads nowhere, and late if a loop might depend on it.
	forgetLeafAfter  = 30 * time.Second
	forgetInnerAfter = 10 * time.Minute

	keySize = 16
)

// Keeper opens and closes sessions, and follows what their ends say of them.
type Keeper struct {
	g    *graph.Graph
	post *post.Post
	// lives holds every session but those of browsers, which their page opens by itself.
	lives map[protocol.SessionID]*life
}

// life is what the two ends have said of a session.
type life struct {
	*graph.Session
	relayer, host end
	// deadline is when its next step must have been taken, if there is one.
	deadline time.Time
}

type end struct {
	node *graph.Node
	// vouched is set while the node is known to hold the session.
	vouched, primed bool
}

func (l *life) ends() []*end { return []*end{&l.relayer, &l.host} }

// endsOf returns the end that a node is, and the other. Both are nil for any other node.
func (l *life) endsOf(n *graph.Node) (own, other *end) {
	switch n {
	case l.host.node:
		return &l.host, &l.relayer
	case l.relayer.node:
		return &l.relayer, &l.host
	}
	return nil, nil
}

// NewKeeper returns a Keeper without sessions.
func NewKeeper(g *graph.Graph, post *post.Post) *Keeper {
	return &Keeper{g, post, map[protocol.SessionID]*life{}}
}

// Find returns a session to one of its ends that knows of it, and nil to anyone else.
func (k *Keeper) Find(n *graph.Node, id protocol.SessionID) *graph.Session {
	if l := k.lives[id]; l != nil && l.State != graph.Held && (n == l.host.node || n == l.relayer.node) {
		return l.Session
	}
	return nil
}

// Add books a session's place. Neither end is told before Announce or Order.
func (k *Keeper) Add(relayer, host *graph.Seat, role graph.Role, route reach.Route, limit protocol.Share) (*graph.Session, error) {
	s := &graph.Session{Relayer: relayer, Host: host, Route: route, Limit: limit}
	if host.Node.IsBrowser() {
		s.State = graph.Open
		return s, k.g.Link(s, role)
	}
	for s.ID == 0 || k.lives[s.ID] != nil {
		s.ID = protocol.SessionID(binary.BigEndian.Uint64(k.post.Random(8)) >> 1)
	}
	if err := k.g.Link(s, role); err != nil {
		return nil, err
	}
	k.lives[s.ID] = &life{Session: s, relayer: end{node: relayer.Node}, host: end{node: host.Node}}
	countSearch(s, 1)
	return s, nil
}

func countSearch(s *graph.Session, by int) {
	if s.Route.Verdict == nat.Search && !s.Tunnel() {
		s.Host.Node.Net.Searches += by
		s.Relayer.Node.Net.Searches += by
	}
}

// Announce has the host hold a session in a role, which both ends first open if need be.
func (k *Keeper) Announce(s *graph.Session, role graph.Role) {
	if was := s.Role(); s.State != graph.Held {
		if k.g.SetRole(s, role); role != was {
			k.post.Tell(s.Host.Node, &protocol.Assign{Session: s.ID, Role: role.Wire()})
		}
		return
	}
	k.g.SetRole(s, role)
	l, st := k.lives[s.ID], s.Host.Stream
	s.State, s.Created = graph.Opening, k.g.Now
	k.allow(l, primeWithin)
	if s.Tunnel() {
		k.post.OpenTunnel(s.ID, l.relayer.node.ID, l.host.node.ID)
	}
	down, up, check := k.post.Random(keySize), k.post.Random(keySize), k.post.Random(keySize)
	tell := func(to *end, peer *graph.Node, side protocol.Side, send, receive protocol.Key) {
		to.vouched = true
		k.post.Tell(to.node, &protocol.Session{
			ID: s.ID, Stream: st.Name, Media: st.Media, Rate: st.Rate, Role: role.Wire(), Side: side, Fill: role == graph.Fill,
			Peer: peer.ID, PeerName: peer.Name, Reach: peer.Net.Reach, Seen: peer.Net.Addr, Share: s.Limit % graph.Whole,
			Search: s.Route.Verdict == nat.Search, Tunnel: s.Tunnel(), SendKey: send, ReceiveKey: receive, CheckKey: check,
		})
	}
	tell(&l.relayer, l.host.node, protocol.SideRelayer, down, up)
	tell(&l.host, l.relayer.node, protocol.SideHost, up, down)
}

// allow sets the deadline of a session's next step. Six round trips cover a
// punch and the messages around it. Each failure of the pair adds half again, up to four.
func (k *Keeper) allow(l *life, within time.Duration) {
	r, h := l.relayer.node, l.host.node
	within += 6 * min(r.Profile.RTT+h.Profile.RTT, 20*time.Second)
	l.deadline = k.g.Now.Add(within + within/2*time.Duration(min(h.Net.Failures(&r.Net), 4)))
	k.g.Due.Add(l.Host, l.deadline)
}

// Primed takes in that one end is ready for the punch.
func (k *Keeper) Primed(n *graph.Node, s *graph.Session) {
	l := k.lives[s.ID]
	own, other := l.endsOf(n)
	if s.State != graph.Opening || own.primed {
		return
	}
	if own.primed = true; !other.primed {
		return
	}
	for _, e := range l.ends() {
		k.post.Tell(e.node, &protocol.Punch{Session: s.ID})
	}
	if s.Route.Verdict == nat.Search {
		k.allow(l, searchWithin)
	} else {
		k.allow(l, openWithin)
	}
}

// Report takes in a SessionState from one end.
func (k *Keeper) Report(n *graph.Node, s *graph.Session, m *protocol.SessionState) {
	own, other := k.lives[s.ID].endsOf(n)
	switch m.State {
	case protocol.Active:
		k.markOpen(n, s, m)
	case protocol.Failed, protocol.Lost:
		own.vouched = false // it has forgotten the session, and needs no Close
		if s.State == graph.Opening {
			k.fail(s, post.Clip(m.Reason))
			return
		}
		if k.g.Now.Sub(s.Opened) < diesYoung {
			k.avoid(s, 500*time.Millisecond, "the last link to it did not hold")
		}
		k.suspect(other.node)
		k.Close(s, "the link was lost: "+post.Clip(m.Reason))
	}
}

// markOpen notes that one end has the link. It counts as open by the host's word.
func (k *Keeper) markOpen(n *graph.Node, s *graph.Session, m *protocol.SessionState) {
	if k.g.Touch(s.Host); n != s.Host.Node {
		s.RelayerOpen = true
		return
	}
	setPath(s, m)
	if k.g.Book(s); s.State == graph.Open {
		return
	}
	countSearch(s, -1)
	s.State, s.Opened, k.lives[s.ID].deadline = graph.Open, k.g.Now, time.Time{}
	n.Net.Opened(&s.Relayer.Node.Net, s.Route.Local)
	s.Host.Revision++
	k.awaitSwitch(s.Host)
	k.post.SessionOpened(s.View())
}

func setPath(s *graph.Session, m *protocol.SessionState) {
	if slices.Contains([]protocol.Path{protocol.PathLocal, protocol.PathPublic, protocol.PathSearched, protocol.PathTunnel}, m.Path) {
		s.Path = m.Path
	}
	s.Channels = min(max(m.Channels, 0), protocol.Channels)
	// Peers without NAT reach each other by their own addresses from afar, too.
	a, b := &s.Host.Node.Net, &s.Relayer.Node.Net
	s.Route.Local = s.Path == protocol.PathLocal && !s.Tunnel() && (a.Sites.Meet(b.Sites) || !a.Addr.IsValid() || !b.Addr.IsValid())
}

func (k *Keeper) avoid(s *graph.Session, first time.Duration, why string) {
	s.Host.Node.Net.Avoid(k.g.Now, &s.Relayer.Node.Net, first, why)
}

// suspect gives a node no new sessions until it shows life. The TCP connection
// of one that was unplugged stays open for many seconds.
func (k *Keeper) suspect(n *graph.Node) {
	if n.Online && !n.Suspect() {
		n.SuspectSince = k.g.Now
		k.post.Ping(n.ID)
		k.g.Changed(n)
	}
}

// fail closes a session that did not open, and remembers that.
func (k *Keeper) fail(s *graph.Session, reason string) {
	host, relayer := s.Host.Node, s.Relayer.Node
	host.Net.PunchFailed(k.g.Now, &relayer.Net, s.Route)
	k.post.Record(k.g.Now, host, live.Event{Kind: live.EventPunchFailed, Stream: s.Host.Stream.Name, To: relayer.Name, Detail: reason})
	k.Close(s, "the link did not open: "+reason)
}

// Expire ends those of a host's sessions that have missed a deadline, and returns when the next one may.
func (k *Keeper) Expire(h *graph.Seat) (next time.Time) {
	for _, s := range slices.Clone(h.Ups()) {
		l := k.lives[s.ID]
		if l == nil {
			continue
		}
		deadline, abandoned := l.deadline, !h.Node.Online && !l.relayer.node.Online
		switch {
		case abandoned && len(h.Downs()) > 0 && s.Role() != graph.Fill:
			deadline = when.Later(h.Node.Since, l.relayer.node.Since).Add(forgetInnerAfter)
		case abandoned:
			deadline = when.Later(h.Node.Since, l.relayer.node.Since).Add(forgetLeafAfter)
		case s.State == graph.Open && (h.Order().Of(s) == 0 || !h.Node.Online):
			continue // a host that is offline may well have switched, and says so when it is back
		}
		switch {
		case deadline.IsZero() || k.g.Now.Before(deadline):
			next = when.Sooner(next, deadline)
		case abandoned:
			k.Close(s, "both ends have left")
		default:
			k.timeOut(l)
		}
	}
	return next
}

func (k *Keeper) timeOut(l *life) {
	switch {
	case l.State == graph.Open:
		k.dropOrder(l.Host)
	case l.relayer.primed && l.host.primed:
		k.fail(l.Session, "neither end reported on it in time")
	default:
		for _, e := range l.ends() {
			if !e.primed {
				k.suspect(e.node)
			}
		}
		k.avoid(l.Session, time.Second, "it did not answer in time")
		k.Close(l.Session, fmt.Sprintf("an end did not answer within %v", l.deadline.Sub(l.Created).Round(time.Second)))
	}
}

// Close ends a session, and tells the ends that know of it.
func (k *Keeper) Close(s *graph.Session, reason string) {
	if s.State == graph.Closed {
		return
	}
	if l := k.lives[s.ID]; l != nil {
		delete(k.lives, s.ID)
		if s.State != graph.Open {
			countSearch(s, -1)
		}
		if s.State != graph.Held {
			k.post.SessionEnded(s.View(), k.g.Now, reason)
			k.post.CloseTunnel(s.ID)
		}
		for _, e := range l.ends() {
			if e.vouched {
				k.post.Tell(e.node, &protocol.Close{Session: s.ID, Reason: reason})
			}
		}
	}
	k.g.Unlink(s)
	if len(s.Host.Mains()) == 0 {
		k.awaitSwitch(s.Host)
	}
}

// CloseAll ends every session of a seat.
func (k *Keeper) CloseAll(s *graph.Seat, reason string) {
	for _, link := range slices.Concat(s.Downs(), s.Ups()) {
		k.Close(link, reason)
	}
}
