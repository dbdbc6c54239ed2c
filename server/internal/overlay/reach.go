package overlay

import (
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"time"

	"charms/nat"
	"charms/protocol"
	"charms/server/internal/guard"
)

// This file tells which pairs of nodes can open a link, and remembers those that could not.

const (
	// maxEndpoints allows each channel a dozen addresses.
	maxEndpoints = 12 * protocol.Channels
	maxFailures  = 64
	// maxSearches is how many port searches a node takes part in at once; each needs hundreds of sockets.
	maxSearches = 2
	// quickSearches is how many searches follow each other at once. By calculation, under 0.2% of them fail.
	quickSearches = 3
)

// network is what matching needs of a Profile.
type network struct {
	// serial changes with the node's Reach.
	serial uint64
	nat    nat.Type
	// site is the node's public address, as the server saw it.
	site netip.Prefix
	// locals holds its interfaces' addresses, each with one of its ports.
	locals []netip.AddrPort
	v4, v6 bool
	// proven is set if its public IPv4 address is the one from which it was seen.
	proven bool
}

func (o *Overlay) setProfile(n *node, m *protocol.Profile) {
	old, first := n.profile, !n.ready
	p := *m
	p.Uplink, p.MaxHosts = min(max(p.Uplink, 0), maxRate), max(p.MaxHosts, 0)
	p.RTT = min(max(p.RTT, 0), time.Minute)
	p.Reach = o.checkedReach(n, p.Reach)
	n.profile, n.ready = p, true
	if p.Uplink != 0 && p.Uplink != n.Uplink && !p.UplinkFixed {
		n.Uplink = p.Uplink
		o.members[n.ID] = n.Member
		o.config.Recorder.Measured(n.ID, p.Uplink)
	}
	if !reflect.DeepEqual(old.Reach, p.Reach) || n.network.site != guard.SiteOf(o.publicAddr(n)) {
		n.network = networkOf(p.Reach, o.publicAddr(n), o.next())
		n.clearStrikes()
		o.recheckSessions(n, moved(old.Reach, p.Reach))
	} else if !first && old.Uplink == p.Uplink && old.Relay == p.Relay && old.MaxHosts == p.MaxHosts {
		return
	}
	o.enlist(n)
	o.changed(n)
	if first {
		o.subscribeBooked(n)
	}
}

// recheckSessions closes the sessions that a node's new Reach has doomed,
// without holding them against anyone.
func (o *Overlay) recheckSessions(n *node, hasMoved bool) {
	for _, s := range n.sessions() {
		switch {
		case hasMoved:
			o.close(s, "the public address of "+n.Name+" has changed")
		case s.state == protocol.Punching && !s.search && !s.local && !s.tunnel &&
			verdict(s.relayer.node, s.host.node) > nat.Try:
			o.close(s, "the two networks turned out not to allow a plain punch")
		}
	}
	for _, s := range n.seats {
		s.mainRetry, s.backupRetry = retry{}, retry{}
		o.stirred.add(s.stream)
	}
}

// publicAddr is where others find a node.
func (o *Overlay) publicAddr(n *node) netip.Addr {
	ours := n.isLastResort() || n.acts == protocol.RoleProbe
	if ours && n.beside && len(o.config.PublicIPs) > 0 && !slices.Contains(o.config.PublicIPs, n.seen) {
		return o.config.PublicIPs[0]
	}
	return n.seen
}

// checkedReach drops the endpoints that no peer should be sent to, and gives the
// last resort or a bandwidth server on the server's machine the server's public addresses.
func (o *Overlay) checkedReach(n *node, r protocol.Reach) protocol.Reach {
	for _, b := range []*protocol.Behaviour{&r.Mapping, &r.Filtering} {
		if *b != protocol.EndpointIndependent && *b != protocol.AddressDependent && *b != protocol.AddressAndPortDependent {
			*b = protocol.Unknown
		}
	}
	public, given := o.publicAddr(n), r.Endpoints
	r.Endpoints = nil
	add := func(e protocol.Endpoint) {
		if len(r.Endpoints) < maxEndpoints && !slices.Contains(r.Endpoints, e) {
			r.Endpoints = append(r.Endpoints, e)
		}
	}
	for _, e := range given[:min(len(given), 2*maxEndpoints)] {
		addr, port := e.Addr.Addr().Unmap().WithZone(""), e.Addr.Port()
		if addr.IsUnspecified() && n.acts == protocol.RoleProbe {
			addr = public
		}
		switch {
		case e.Channel < 0 || e.Channel >= protocol.Channels || port == 0:
		case public != n.seen && (addr.IsLoopback() || addr == n.seen):
			for _, ip := range firstOfEachFamily(o.config.PublicIPs) {
				add(protocol.Endpoint{Channel: e.Channel, Addr: netip.AddrPortFrom(ip, port), Public: true})
			}
		case addr.IsGlobalUnicast() || addr.IsLoopback() && n.seen.IsLoopback():
			e.Addr = netip.AddrPortFrom(addr, port)
			add(e)
		}
	}
	return r
}

func firstOfEachFamily(addrs []netip.Addr) []netip.Addr {
	var firsts []netip.Addr
	for _, addr := range addrs {
		if !slices.ContainsFunc(firsts, func(first netip.Addr) bool { return first.Is4() == addr.Is4() }) {
			firsts = append(firsts, addr)
		}
	}
	return firsts
}

// moved reports whether a node's links cannot have survived its new Reach. A
// NAT that maps each destination anew says nothing by changing a port.
func moved(old, now protocol.Reach) bool {
	byPort := old.Mapping != protocol.AddressDependent && old.Mapping != protocol.AddressAndPortDependent
	return slices.ContainsFunc(old.Endpoints, func(was protocol.Endpoint) bool {
		rivals := 0
		for _, is := range now.Endpoints {
			if !was.Public || !is.Public || is.Channel != was.Channel || is.Addr.Addr().Is4() != was.Addr.Addr().Is4() {
				continue
			}
			if is.Addr.Addr() == was.Addr.Addr() && (!byPort || is.Addr == was.Addr) {
				return false
			}
			rivals++
		}
		return rivals > 0
	})
}

func networkOf(r protocol.Reach, seen netip.Addr, serial uint64) network {
	w := network{serial: serial, site: guard.SiteOf(seen), nat: nat.Type{Mapping: nat.Behaviour(r.Mapping), Filtering: nat.Behaviour(r.Filtering)}}
	for _, e := range r.Endpoints {
		addr := e.Addr.Addr()
		if e.Public {
			w.v4, w.v6 = w.v4 || addr.Is4(), w.v6 || addr.Is6()
			w.proven = w.proven || addr.Is4() && addr == seen
		} else if !slices.ContainsFunc(w.locals, func(l netip.AddrPort) bool { return l.Addr() == addr }) {
			w.locals = append(w.locals, e.Addr)
		}
	}
	return w
}

// nearby reports whether two nodes seem to share a LAN. Peers do not give
// their prefix lengths, so it takes a wide one and lets the punch decide.
func nearby(a, b *node) bool {
	if a.network.site != b.network.site {
		return false
	}
	for _, x := range a.network.locals {
		bits := 64
		if x.Addr().Is4() {
			bits = 16
		}
		lan := netip.PrefixFrom(x.Addr(), bits)
		if slices.ContainsFunc(b.network.locals, func(y netip.AddrPort) bool { return x != y && lan.Contains(y.Addr()) }) {
			return true
		}
	}
	return false
}

// verdict says how two nodes can be joined across the internet.
func verdict(a, b *node) nat.Verdict {
	x, y := &a.network, &b.network
	switch {
	case !a.profile.Reach.UDP || !b.profile.Reach.UDP:
		return nat.Impossible
	case x.v6 && y.v6:
		return nat.Direct
	case x.v6 && !x.v4 || y.v6 && !y.v4:
		return nat.Impossible
	}
	v := nat.Compatible(x.nat, y.nat)
	if x.site == y.site && a.profile.Reach.NAT && b.profile.Reach.NAT {
		v = max(v, nat.Try) // the router may not loop traffic back
	}
	if v == nat.Search && (a.profile.Reach.NoPortSearch || b.profile.Reach.NoPortSearch || !x.proven || !y.proven || x.site == y.site) {
		return nat.Impossible
	}
	return v
}

// failure is what a host holds against a relayer, while neither's Reach changes.
type failure struct {
	serials [2]uint64
	count   int
	until   time.Time
	why     string
	// apart is set once the two have shown that they are not on one LAN.
	apart bool
}

func (n *node) failureWith(relayer *node) failure {
	serials := [2]uint64{n.network.serial, relayer.network.serial}
	if f := n.failures[relayer.ID]; f.serials == serials {
		return f
	}
	return failure{serials: serials}
}

func (n *node) remember(relayer *node, f failure) {
	if n.failures == nil {
		n.failures = map[protocol.NodeID]failure{}
	}
	if _, known := n.failures[relayer.ID]; !known && len(n.failures) >= maxFailures {
		delete(n.failures, slices.MinFunc(slices.Sorted(maps.Keys(n.failures)), func(a, b protocol.NodeID) int {
			return n.failures[a].until.Compare(n.failures[b].until)
		}))
	}
	n.failures[relayer.ID] = f
}

// avoid keeps a session's two ends apart: for the given time at first, and
// twice as long each time after, up to 64 times.
func (o *Overlay) avoid(s *session, first time.Duration, why string) {
	host, relayer := s.host.node, s.relayer.node
	f := host.failureWith(relayer)
	f.until, f.why = o.now.Add(first<<min(f.count, 6)), why
	f.count++
	if s.search && f.count < quickSearches {
		f.until = o.now
	}
	f.apart = f.apart || s.local && s.state == protocol.Punching && f.count > 1
	host.remember(relayer, f)
}

// route is how a relayer can be joined to a host.
type route struct {
	verdict nat.Verdict
	local   bool
	// barred says why it cannot be for now, or is empty.
	barred string
}

func (o *Overlay) route(relayer, host *node) route {
	f := host.failureWith(relayer)
	r := route{verdict: verdict(relayer, host)}
	switch {
	case o.now.Before(f.until):
		r.barred = f.why
	case relayer.isLastResort() || host.isLastResort():
		r.verdict = min(r.verdict, nat.Try) // the tunnel is always there
	case !f.apart && nearby(relayer, host):
		r.verdict, r.local = nat.Direct, true
	case !host.profile.Reach.UDP:
		r.barred = "UDP is blocked at the host"
	case !relayer.profile.Reach.UDP:
		r.barred = "UDP is blocked there"
	case r.verdict == nat.Impossible:
		r.barred = "the two networks allow no direct link"
	case r.verdict == nat.Search && max(relayer.searches, host.searches) >= maxSearches:
		r.barred = "it needs a port search, and others are under way"
	}
	return r
}
