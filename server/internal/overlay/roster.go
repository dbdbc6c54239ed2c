package overlay

import (
	"net/netip"
	"slices"
	"time"

	"charms/nat"
	"charms/protocol"
	"charms/server/internal/live"
	"charms/server/internal/overlay/air"
	"charms/server/internal/overlay/graph"
	"charms/server/internal/overlay/post"
	"charms/server/internal/overlay/probes"
	"charms/server/internal/overlay/reach"
	"charms/server/internal/overlay/session"
)

// maxFeatures bounds what is kept of a Hello's list.
const maxFeatures = 32

// Arrival is a node whose Hello was accepted.
type Arrival struct {
	live.Member
	// Acts is the role that it asked for.
	Acts     protocol.NodeRole
	Software string
	Features []protocol.Feature
	Seen     netip.Addr
	// Beside is set for a node on the server's own machine.
	Beside bool
}

// roster follows the nodes' connections, and passes each message to the part that it is for.
type roster struct {
	g       *graph.Graph
	post    *post.Post
	keeper  *session.Keeper
	adopter *session.Adopter
	seats   *air.Seats
	queue   *probes.Queue
	paths   *probes.Paths

	members   map[protocol.NodeID]live.Member
	publicIPs []netip.Addr
	started   time.Time
}

func (r *roster) connect(a Arrival) {
	r.members[a.ID] = a.Member
	n := r.g.Enter(a.Member)
	r.interrupt(n) // what was said on the old connection may be lost
	var features []protocol.Feature
	for _, feature := range a.Features[:min(len(a.Features), maxFeatures)] {
		features = append(features, protocol.Feature(post.Clip(string(feature))))
	}
	if n.Shares() && !slices.Contains(features, protocol.FeatureShares) {
		r.closeAll(n, n.Name+" now runs an older release")
	}
	n.Member, n.Acts, n.Software, n.Features, n.Seen, n.Beside = a.Member, a.Acts, post.Clip(a.Software), features, a.Seen, a.Beside
	n.Online, n.Leaving, n.SuspectSince, n.Net.Tunnel = true, false, time.Time{}, n.IsLastResort()
	r.seats.EnforceRights(n)
	r.g.Refresh(n)
	r.post.Record(r.g.Now, n, live.Event{Kind: live.EventJoin, Detail: "from " + a.Seen.String()})
}

func (r *roster) disconnect(id protocol.NodeID, reason string) {
	n := r.g.Node(id)
	if n == nil || !n.Online {
		return
	}
	n.Online = false
	r.post.Record(r.g.Now, n, live.Event{Kind: live.EventLeave, Detail: reason})
	if r.interrupt(n); n.Leaving {
		r.closeAll(n, n.Name+" has stopped")
	}
	r.g.Changed(n)
	r.g.ForgetIfIdle(n)
	r.adopter.Forget(n)
}

// interrupt ends what depends on a node's control connection.
func (r *roster) interrupt(n *graph.Node) {
	n.Ready, n.Since = false, r.g.Now
	r.enlist(n)
	r.queue.End(n)
	for _, s := range n.Sessions() {
		if s.State != graph.Open {
			r.keeper.Close(s, n.Name+" has lost its connection to the server")
		}
	}
}

func (r *roster) closeAll(n *graph.Node, reason string) {
	for _, s := range n.Seats {
		r.keeper.CloseAll(s, reason)
	}
}

// enlist keeps the lists of last resorts and bandwidth servers true.
func (r *roster) enlist(n *graph.Node) {
	r.g.LastResorts.Put(n, n.Ready && n.IsLastResort())
	before := r.queue.Landmarks()
	if r.queue.Enlist(n); !slices.Equal(before, r.queue.Landmarks()) {
		for _, other := range r.g.Nodes() {
			r.tellLandmarks(other)
		}
	}
}

func (r *roster) tellLandmarks(n *graph.Node) {
	if n.Ready && slices.Contains(n.Features, protocol.FeatureLandmarks) {
		r.post.Tell(n, &protocol.Landmarks{Landmarks: r.queue.Landmarks()})
	}
}

func (r *roster) change(member live.Member) {
	r.members[member.ID] = member
	n := r.g.Node(member.ID)
	if n == nil {
		return
	}
	n.Member = member
	r.seats.EnforceRights(n)
	r.g.Changed(n)
	if r.enlist(n); member.Revoked {
		r.post.Expel(n.ID, &protocol.Error{Code: protocol.CodeRevoked, Reason: "an admin has revoked this node: ask for a new invite"})
		r.disconnect(n.ID, "revoked")
	}
}

func (r *roster) handle(from protocol.NodeID, body protocol.Body) {
	n := r.g.Node(from)
	if n == nil || !n.Online {
		return
	}
	if n.Suspect() {
		n.SuspectSince = time.Time{}
		r.g.Changed(n)
	}
	switch m := body.(type) {
	case *protocol.Resume:
		r.resume(n, m)
	case *protocol.Profile:
		r.setProfile(n, *m)
	case *protocol.Leave:
		n.Leaving = true
		r.g.Changed(n)
	case *protocol.Offer:
		r.seats.Offer(n, m)
	case *protocol.Withdraw:
		if s := n.Seat(m.Stream); s != nil {
			r.seats.Withdraw(s)
		}
	case *protocol.Request:
		r.seats.Request(n, m.Stream)
	case *protocol.Release:
		if s := n.Seat(m.Stream); s != nil {
			r.seats.Release(s)
		}
	case *protocol.Browse:
		r.post.Tell(n, r.seats.Catalog(n))
	case *protocol.Report:
		r.seats.Report(n, m)
	case *protocol.MeasureRequest:
		r.queue.Ask(n)
	case *protocol.Measured:
		r.queue.End(n)
	case *protocol.Primed:
		if s := r.keeper.Find(n, m.Session); s != nil {
			r.keeper.Primed(n, s)
		}
	case *protocol.SessionState:
		if s := r.keeper.Find(n, m.Session); s != nil {
			r.keeper.Report(n, s, m)
		} else {
			r.adopter.Unknown(n, m)
		}
	case *protocol.Switched:
		r.adopter.Played(n, m.Stream, protocol.MainShare{Session: m.To})
		r.keeper.Switched(n, m)
	case *protocol.Shares:
		r.adopter.Played(n, m.Stream, m.Mains[:min(len(m.Mains), int(graph.Whole))]...)
		r.keeper.Shared(n, m)
	case *protocol.PathProbed:
		if s := r.keeper.Find(n, m.Session); s != nil && s.Relayer.Node == n {
			r.paths.Probed(s, m)
		}
	}
}

func (r *roster) resume(n *graph.Node, m *protocol.Resume) {
	carried := map[protocol.StreamName]bool{}
	for _, claim := range m.Sessions {
		if claim.State == protocol.Active && !n.Resumed && r.g.Now.Sub(r.started) < session.SettleWithin {
			carried[claim.Stream] = true
		}
	}
	r.adopter.Resume(n, m.Sessions, func() { r.seats.Resume(n, m, carried) })
	r.g.Changed(n)
}

func (r *roster) setProfile(n *graph.Node, told protocol.Profile) {
	seen := reach.Sighting{From: n.Seen, Proofs: told.Proofs, Listens: n.Acts == protocol.RoleProbe}
	if (n.IsLastResort() || seen.Listens) && n.Beside && !slices.Contains(r.publicIPs, n.Seen) {
		seen.StandIns = r.publicIPs
	}
	changed, moved := n.Net.Update(told.Reach, seen, r.g.Serial())
	old, p, first := n.Profile, checkedProfile(told), !n.Ready
	n.Profile, n.Ready = p, true
	if p.Uplink != 0 && p.Uplink != n.Uplink && !p.UplinkFixed {
		n.Uplink = p.Uplink
		r.members[n.ID] = n.Member
		r.post.Measured(n.ID, p.Uplink)
	}
	if changed {
		r.recheckSessions(n, moved)
	}
	if changed || first || old.Uplink != p.Uplink || old.Relay != p.Relay || old.MaxHosts != p.MaxHosts || old.Overloaded != p.Overloaded || old.Browsers != p.Browsers {
		r.enlist(n)
		r.g.Changed(n)
	}
	if first {
		r.tellLandmarks(n)
		for _, name := range r.seats.Programme.BookedFor(n.ID) {
			r.seats.Book(n.ID, name, true)
		}
	}
}

func checkedProfile(p protocol.Profile) protocol.Profile {
	p.Reach, p.Proofs = protocol.Reach{}, nil
	p.Uplink, p.MaxHosts, p.Browsers = min(max(p.Uplink, 0), graph.MaxRate), max(p.MaxHosts, 0), max(p.Browsers, 0)
	p.RTT = min(max(p.RTT, 0), time.Minute)
	p.Landmarks = slices.DeleteFunc(slices.Clone(p.Landmarks[:min(len(p.Landmarks), protocol.MaxLandmarks)]),
		func(l protocol.Landmark) bool { return l.RTT <= 0 || l.RTT > time.Minute })
	return p
}

// recheckSessions closes the sessions that a node's new Reach has doomed,
// without holding them against anyone.
func (r *roster) recheckSessions(n *graph.Node, moved bool) {
	for _, s := range n.Sessions() {
		switch {
		case moved:
			r.keeper.Close(s, "the public address of "+n.Name+" has changed")
		case s.State != graph.Open && s.Route.Plain() && !s.Route.Local && !s.Tunnel() && reach.Verdict(&s.Relayer.Node.Net, &s.Host.Node.Net) > nat.Try:
			r.keeper.Close(s, "the two networks turned out not to allow a plain punch")
		}
	}
	for _, s := range n.Seats {
		s.Revision++
		r.g.Stirred.Add(s.Stream)
	}
}
