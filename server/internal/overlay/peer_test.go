package overlay

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"charms/protocol"
	"charms/server/internal/live"
)

// peer models a real one as far as the server can tell, for one stream.
type peer struct {
	live.Member
	w       *world
	addr    netip.Addr
	profile protocol.Profile
	// rate is what its dish hears, and available what its paths carry.
	rate, available protocol.Rate
	// lan names the network on which its local address works.
	lan int

	// conn numbers its control connection, so that messages on an old one are lost.
	conn         int
	online, dead bool
	wants, has   bool
	links        []*link
	// main is its largest main, and next a whole one that it has been told to change to.
	main, next *link
	// order is a Shares that it has yet to take up.
	order    *protocol.Shares
	features []protocol.Feature
	waiting  string
	got      []protocol.Body
}

type link struct {
	*protocol.Session
	open bool
	path protocol.Path
	// part is what it carries as one of several mains; idle is set while it is a Candidate.
	part protocol.Share
	idle bool
}

type option func(*peer)

func maxHosts(n int) option              { return func(p *peer) { p.profile.MaxHosts = n } }
func uplink(rate protocol.Rate) option   { return func(p *peer) { p.profile.Uplink = rate } }
func rtt(d time.Duration) option         { return func(p *peer) { p.profile.RTT = d } }
func at(addr netip.Addr, lan int) option { return func(p *peer) { p.addr, p.lan = addr, lan } }
func shares(p *peer)                     { p.features = append(p.features, protocol.FeatureShares) }
func noRelay(p *peer)                    { p.profile.Relay = false }
func udpBlocked(p *peer)                 { p.profile.Reach.UDP = false }
func fullCone(p *peer)                   { p.profile.Reach.Filtering = protocol.EndpointIndependent }
func symmetric(p *peer)                  { p.profile.Reach.Mapping = protocol.AddressAndPortDependent }

// add joins a peer behind a port-restricted NAT, with an uplink of 100 Mbit/s.
func (w *world) add(role protocol.NodeRole, options ...option) *peer {
	id := len(w.peers) + 1
	p := &peer{
		Member: live.Member{ID: protocol.NodeID(id), Name: fmt.Sprint(role, id), Role: role},
		w:      w, addr: netip.AddrFrom4([4]byte{198, 18, byte(id >> 8), byte(id)}), lan: -id,
		wants: role == protocol.RoleHost, available: 100 * mega,
		profile: protocol.Profile{Relay: true, Uplink: 100 * mega, RTT: 2 * latency, Reach: protocol.Reach{
			UDP: true, NAT: true, Mapping: protocol.EndpointIndependent, Filtering: protocol.AddressAndPortDependent,
		}},
	}
	if role == protocol.RoleRelayer {
		p.rate = 2 * mega
	}
	for _, apply := range options {
		apply(p)
	}
	w.peers = append(w.peers, p)
	p.connect()
	return p
}

func (w *world) dish(options ...option) *peer { return w.add(protocol.RoleRelayer, options...) }
func (w *world) host(options ...option) *peer { return w.add(protocol.RoleHost, options...) }

func (w *world) lastResort(options ...option) *peer {
	return w.add(protocol.RoleLastResort, append(options, fullCone, at(netip.MustParseAddr("127.0.0.1"), 0))...)
}

// joined adds a host and lets it be placed.
func (w *world) joined(options ...option) *peer {
	p := w.host(options...)
	w.run(time.Second)
	return p
}

func (p *peer) String() string {
	if p == nil {
		return "nobody"
	}
	return p.Name
}

func (p *peer) isDish() bool { return p.Role == protocol.RoleRelayer }

func (p *peer) connect() {
	if p.dead {
		return
	}
	p.conn, p.online = p.conn+1, true
	p.w.o.Connect(p.w.now, Arrival{Member: p.Member, Acts: p.Role, Features: p.features, Seen: p.addr, Beside: p.addr.IsLoopback()})
	var resume protocol.Resume
	if p.isDish() || p.has {
		resume.Offers = []protocol.Offer{*p.offer()}
	}
	if p.wants {
		resume.Requests = []protocol.Request{{Stream: lecture}}
	}
	for _, l := range p.links {
		resume.Sessions = append(resume.Sessions, *p.state(l))
	}
	p.say(&resume)
	p.sayProfile()
}

func (p *peer) offer() *protocol.Offer {
	return &protocol.Offer{Stream: lecture, Source: p.isDish(), Media: video, Rate: p.rate}
}

func (p *peer) sayProfile() {
	profile := p.profile
	profile.Reach.Endpoints = []protocol.Endpoint{{Addr: netip.AddrPortFrom(netip.AddrFrom4([4]byte{192, 168, 1, byte(p.ID)}), 4000)}}
	if profile.Reach.UDP {
		profile.Reach.Endpoints = append(profile.Reach.Endpoints, protocol.Endpoint{Addr: netip.AddrPortFrom(p.addr, 4000), Public: true})
	}
	p.say(&profile)
}

// deliver runs a step after the latency, unless the connection has ended.
func (p *peer) deliver(step func()) {
	conn := p.conn
	p.w.after(latency, func() {
		if p.conn == conn && p.online && !p.dead {
			step()
		}
	})
}

func (p *peer) say(body protocol.Body) { p.deliver(func() { p.w.o.Handle(p.w.now, p.ID, body) }) }

func (p *peer) report(health protocol.Health) {
	p.say(&protocol.Report{Streams: []protocol.StreamReport{{Stream: lecture, Health: health}}})
}

func (p *peer) hangUp() {
	p.conn, p.online = p.conn+1, false
	p.w.o.Disconnect(p.w.now, p.ID, "hung up")
}

// unplug silences a peer for good. The server finds out after 15 s.
func (p *peer) unplug() {
	p.dead = true
	p.w.after(15*time.Second, p.hangUp)
	for _, l := range slices.Clone(p.links) {
		p.forget(l)
	}
}

func (p *peer) kill() {
	p.unplug()
	p.hangUp()
}

func (p *peer) link(id protocol.SessionID) *link {
	if i := slices.IndexFunc(p.links, func(l *link) bool { return l.ID == id }); i >= 0 {
		return p.links[i]
	}
	return nil
}

func (p *peer) state(l *link) *protocol.SessionState {
	state := &protocol.SessionState{Session: l.ID, Stream: lecture, Side: l.Side, Peer: l.Peer, Role: protocol.Backup, Fill: l.Fill, State: protocol.Punching, Path: l.path}
	host := p
	if l.Side == protocol.SideRelayer {
		host = p.w.peer(l.Peer)
	}
	if state.Share = l.Share; host.shareOf(host.link(l.ID)) > 0 {
		state.Role, state.Share = protocol.Main, host.link(l.ID).part
	}
	if l.open {
		state.State = protocol.Active
	}
	return state
}

func (p *peer) receive(body protocol.Body) {
	p.got = append(p.got, body)
	switch m := body.(type) {
	case *protocol.Session:
		if p.Role == protocol.RoleLastResort && !p.wants {
			p.w.t.Fatalf("the last resort is given a session of a stream that it does not want")
		}
		l := &link{Session: m, idle: m.Role == protocol.Candidate}
		if p.links = append(p.links, l); m.Side == protocol.SideHost && m.Role == protocol.Main {
			p.assign(l)
		}
		p.say(&protocol.Primed{Session: m.ID})
	case *protocol.Punch:
		p.punch(p.link(m.Session))
	case *protocol.Assign:
		if l := p.link(m.Session); l != nil {
			if l.idle = false; m.Role == protocol.Main {
				p.assign(l)
			}
		}
	case *protocol.Shares:
		if !slices.ContainsFunc(m.Mains, func(main protocol.MainShare) bool { return p.link(main.Session) == nil }) {
			p.order, p.next = m, nil
			p.steer()
		}
	case *protocol.Close:
		if l := p.link(m.Session); l != nil {
			p.forget(l)
		}
	case *protocol.ProbePath:
		p.w.after(time.Second, func() {
			p.say(&protocol.PathProbed{Session: m.Session, Available: min(p.available, m.Max), RTT: p.profile.RTT + 2*latency})
		})
	case *protocol.Waiting:
		p.waiting = m.Reason
	case *protocol.Subscribe:
		if p.wants = !m.Off; p.wants {
			p.say(&protocol.Request{Stream: m.Stream})
		} else {
			p.has = false
			p.say(&protocol.Release{Stream: m.Stream})
		}
	}
}

// pathTo returns how a link between two peers would open, if it does.
func (p *peer) pathTo(other *peer, l *link) protocol.Path {
	a, b := p.profile.Reach, other.profile.Reach
	strict := func(r protocol.Reach) bool { return r.Filtering != protocol.EndpointIndependent }
	varies := func(r protocol.Reach) bool { return r.Mapping == protocol.AddressAndPortDependent }
	switch {
	case p.lan == other.lan:
		return protocol.PathLocal
	case !a.UDP || !b.UDP || p.addr == other.addr || p.w.broken[[2]*peer{p, other}] || p.w.broken[[2]*peer{other, p}]:
	case (!varies(a) || !strict(b)) && (!varies(b) || !strict(a)):
		return protocol.PathPublic
	case l.Search && varies(a) != varies(b):
		return protocol.PathSearched
	}
	if p.w.tunnels[l.ID] {
		return protocol.PathTunnel
	}
	return ""
}

func (p *peer) punch(l *link) {
	if l == nil {
		return
	}
	other, takes := p.w.peer(l.Peer), 4*latency
	path := p.pathTo(other, l)
	if path == "" || l.Search {
		takes = 4 * time.Second
	}
	p.w.after(takes, func() {
		switch {
		case p.link(l.ID) == nil:
		case path == "" || other.link(l.ID) == nil:
			p.end(l, protocol.Failed)
		default:
			l.open, l.path = true, path
			p.say(p.state(l))
			p.steer()
		}
	})
}

func (p *peer) assign(l *link) {
	if p.order = nil; p.main == nil {
		p.main = l
	} else if p.shareOf(l) < protocol.WholeShare {
		p.next = l
	}
	p.steer()
}

// steer plays what the server has asked for, a round trip later.
func (p *peer) steer() {
	p.w.after(2*latency, func() {
		if p.next != nil && p.next.open {
			p.switchTo(p.next, protocol.CauseMoved)
		}
		p.takeUpOrder()
		p.flow()
	})
}

func (p *peer) switchTo(l *link, cause protocol.Cause) {
	if p.main != nil && p.main.part > 0 {
		p.play(map[*link]protocol.Share{l: protocol.WholeShare}, cause)
		return
	}
	m := &protocol.Switched{Stream: lecture, To: l.ID, Cause: cause}
	if p.main != nil {
		m.From = p.main.ID
	}
	if p.main = l; p.next == l {
		p.next = nil
	}
	p.say(m)
}

// flow has a peer and its hosts offer the stream once it reaches them.
func (p *peer) flow() {
	if p.has || !p.playing() {
		return
	}
	p.has = true
	if !p.isDish() {
		p.say(p.offer())
	}
	for _, l := range p.links {
		if l.Side == protocol.SideRelayer {
			p.w.peer(l.Peer).flow()
		}
	}
}

// forget drops a link. The other end switches away from it, and then finds it silent.
func (p *peer) forget(l *link) {
	p.links = slices.DeleteFunc(p.links, func(other *link) bool { return other == l })
	if p.next == l {
		p.next = nil
	}
	if p.order != nil && slices.ContainsFunc(p.order.Mains, func(main protocol.MainShare) bool { return main.Session == l.ID }) {
		p.order = nil
	}
	if l.part > 0 {
		if p.main == l {
			p.main = p.largest()
		}
		p.w.after(2*latency, func() { p.spread(nil, protocol.CauseLeaving) })
	} else if p.main == l {
		p.main = nil
		p.w.after(2*latency, func() { p.failOver(nil, protocol.CauseLeaving) })
	}
	other := p.w.peer(l.Peer)
	if far := other.link(l.ID); far != nil && far.open {
		p.w.after(400*time.Millisecond, func() { other.failOver(far, protocol.CauseSilence) })
		p.w.after(3*time.Second, func() { other.end(far, protocol.Lost) })
	}
}

func (p *peer) failOver(from *link, cause protocol.Cause) {
	if from != nil && from.part > 0 {
		p.spread(from, cause)
	}
	if p.main != from || from != nil && from.part > 0 {
		return
	}
	for _, l := range p.backups() {
		if l.Share == 0 {
			p.switchTo(l, cause)
			p.flow()
			return
		}
	}
	p.spread(from, cause)
}

func (p *peer) end(l *link, how protocol.LinkState) {
	if p.link(l.ID) != nil {
		state := p.state(l)
		state.State = how
		p.forget(l)
		p.say(state)
	}
}

// parent returns the peer that feeds this one now, or nil.
func (p *peer) parent() *peer {
	if p.main == nil || !p.main.open || p.w.peer(p.main.Peer).link(p.main.ID) == nil {
		return nil
	}
	return p.w.peer(p.main.Peer)
}

// backup returns the peer that stands by for this one, or nil.
func (p *peer) backup() *peer {
	for _, l := range p.links {
		if r := p.w.peer(l.Peer); p.shareOf(l) == 0 && l.Side == protocol.SideHost && l.open && !r.dead {
			return r
		}
	}
	return nil
}

func (p *peer) hosts() (n int) {
	for _, l := range p.links {
		if host := p.w.peer(l.Peer); l.Side == protocol.SideRelayer && host.shareOf(host.link(l.ID)) > 0 {
			n++
		}
	}
	return n
}

// depth is the most hops from a dish, or -1. A loop fails the test.
func (p *peer) depth() int { return p.depthFrom(func(*peer) bool { return true }, map[*peer]int{}) }

func (p *peer) playing() bool {
	return p.depthFrom(func(dish *peer) bool { return !dish.dead && dish.rate > 0 }, map[*peer]int{}) >= 0
}

func (p *peer) depthFrom(counts func(dish *peer) bool, known map[*peer]int) int {
	const visiting = -2
	if depth, ok := known[p]; depth == visiting {
		p.w.t.Fatalf("the peers play in a loop")
	} else if ok {
		return depth
	}
	known[p] = visiting
	depth, sum := -1, protocol.Share(0)
	for _, l := range p.links {
		if r := p.w.peer(l.Peer); p.shareOf(l) > 0 && l.open && r.link(l.ID) != nil {
			if above := r.depthFrom(counts, known); above >= 0 {
				depth, sum = max(depth, above+1), sum+p.shareOf(l)
			}
		}
	}
	if p.isDish() && counts(p) {
		depth = 0
	} else if sum < protocol.WholeShare {
		depth = -1
	}
	known[p] = depth
	return depth
}

// received returns the messages of one type that a peer has been sent.
func received[M protocol.Body](p *peer) []M {
	var all []M
	for _, body := range p.got {
		if m, ok := body.(M); ok {
			all = append(all, m)
		}
	}
	return all
}
