// Package reach tells which pairs of nodes can open a link, and remembers those that could not.
package reach

import (
	"net/netip"
	"reflect"
	"slices"

	"charms/nat"
	"charms/protocol"
	"charms/server/internal/guard"
)

// maxEndpoints allows each channel a dozen addresses.
const maxEndpoints = 12 * protocol.Channels

// Network is how one node is joined to the internet, and how its punches have gone.
type Network struct {
	Reach protocol.Reach
	// Addr is where others find the node.
	Addr  netip.Addr
	Sites Sites
	// Tunnel is set for the last resort, which every node reaches over the server's TLS port.
	Tunnel bool
	// Searches counts the port searches that the node takes part in.
	Searches int
	Record

	// serial is unique to this node's present Reach.
	serial uint64
	nat    nat.Type
	// locals holds its interfaces' addresses, each with one of its ports.
	locals []netip.AddrPort
	v4, v6 bool
	// proven is set if Addr is its public IPv4 address.
	proven bool
	// failures are its links as a host that failed, by the relayer's serial.
	failures map[uint64]failure
}

// Sites holds a node's public IPv4 address and IPv6 network. Either may be invalid.
type Sites [2]netip.Prefix

// SitesOf returns the sites of the first address of each family.
func SitesOf(addrs ...netip.Addr) (sites Sites) {
	for _, addr := range slices.Backward(addrs) {
		if addr.Is4() {
			sites[0] = guard.SiteOf(addr)
		} else if addr.Is6() {
			sites[1] = guard.SiteOf(addr)
		}
	}
	return sites
}

// Meet reports whether two nodes share a site.
func (s Sites) Meet(other Sites) bool {
	return s[0].IsValid() && s[0] == other[0] || s[1].IsValid() && s[1] == other[1]
}

// Sighting is what the server itself knows of where a node is.
type Sighting struct {
	// From is the source of its control connection, which may be a proxy.
	From netip.Addr
	// Proofs are the addresses at which it has been shown to receive UDP.
	Proofs []protocol.Proof
	// StandIns replace the addresses of a node on the server's own machine.
	StandIns []netip.Addr
	// Listens is set for a bandwidth server, whose endpoints may name a port alone.
	Listens bool
}

func (s Sighting) addrs() (public netip.Addr, sites Sites) {
	if len(s.StandIns) > 0 {
		return s.StandIns[0], SitesOf(s.StandIns[0])
	}
	var proven []netip.Addr
	for _, proof := range s.Proofs {
		proven = append(proven, proof.Addr.Unmap())
	}
	switch i := slices.IndexFunc(proven, netip.Addr.Is4); {
	case len(proven) == 0:
		return s.From, SitesOf(s.From)
	case i >= 0:
		return proven[i], SitesOf(proven...)
	case s.From.Is4():
		return s.From, SitesOf(proven...)
	}
	return proven[0], SitesOf(proven...)
}

// Update takes in the Reach of a Profile. It reports whether that is news, and
// whether the node's links cannot have survived it. News voids all failures.
func (w *Network) Update(told protocol.Reach, seen Sighting, serial uint64) (changed, moved bool) {
	public, sites := seen.addrs()
	r, old := checked(told, seen, public), w.Reach
	if w.serial != 0 && reflect.DeepEqual(old, r) && w.Sites == sites && guard.SiteOf(w.Addr) == guard.SiteOf(public) {
		w.Addr = public
		return false, false
	}
	*w = Network{
		Reach: r, Addr: public, Sites: sites, Tunnel: w.Tunnel, Searches: w.Searches,
		serial: serial, nat: nat.Type{Mapping: nat.Behaviour(r.Mapping), Filtering: nat.Behaviour(r.Filtering)},
	}
	for _, e := range r.Endpoints {
		addr := e.Addr.Addr()
		if e.Public {
			w.v4, w.v6 = w.v4 || addr.Is4(), w.v6 || addr.Is6()
			w.proven = w.proven || addr.Is4() && addr == public
		} else if !slices.ContainsFunc(w.locals, func(l netip.AddrPort) bool { return l.Addr() == addr }) {
			w.locals = append(w.locals, e.Addr)
		}
	}
	return true, hasMoved(old, r)
}

// checked drops the endpoints that no peer should be sent to, and puts in the stand-ins.
func checked(r protocol.Reach, seen Sighting, public netip.Addr) protocol.Reach {
	for _, b := range []*protocol.Behaviour{&r.Mapping, &r.Filtering} {
		if *b != protocol.EndpointIndependent && *b != protocol.AddressDependent && *b != protocol.AddressAndPortDependent {
			*b = protocol.Unknown
		}
	}
	given := r.Endpoints
	r.Endpoints = nil
	add := func(e protocol.Endpoint) {
		if len(r.Endpoints) < maxEndpoints && !slices.Contains(r.Endpoints, e) {
			r.Endpoints = append(r.Endpoints, e)
		}
	}
	for _, e := range given[:min(len(given), 2*maxEndpoints)] {
		addr, port := e.Addr.Addr().Unmap().WithZone(""), e.Addr.Port()
		if addr.IsUnspecified() && seen.Listens {
			addr = public
		}
		switch {
		case e.Channel < 0 || e.Channel >= protocol.Channels || port == 0:
		case len(seen.StandIns) > 0 && (addr.IsLoopback() || addr == seen.From):
			for i, ip := range seen.StandIns {
				if !slices.ContainsFunc(seen.StandIns[:i], func(earlier netip.Addr) bool { return earlier.Is4() == ip.Is4() }) {
					add(protocol.Endpoint{Channel: e.Channel, Addr: netip.AddrPortFrom(ip, port), Public: true})
				}
			}
		case addr.IsGlobalUnicast() || addr.IsLoopback() && seen.From.IsLoopback():
			e.Addr = netip.AddrPortFrom(addr, port)
			add(e)
		}
	}
	return r
}

// hasMoved reports whether a public endpoint has changed. A NAT that maps each
// destination anew says nothing by changing a port.
func hasMoved(old, now protocol.Reach) bool {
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
