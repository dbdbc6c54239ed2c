package mesh

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"charms/nat"
	"charms/protocol"
)

const (
	// maxLocalAddresses bounds what a machine full of virtual interfaces claims.
	maxLocalAddresses = 6
	// Ports below firstUserPort belong to services, which a claim must not aim checks at.
	firstUserPort = 1024
)

// allows reports whether the mesh may send to an address.
func (m *Mesh) allows(to netip.AddrPort) bool {
	addr := to.Addr()
	if to.Port() == 0 || addr.Zone() != "" || addr.Is4In6() {
		return false
	}
	if m.cfg.Loopback {
		return addr.IsLoopback()
	}
	return addr.IsGlobalUnicast() && !slices.ContainsFunc(m.watch.interfaces, func(subnet netip.Prefix) bool {
		return isBroadcast(subnet, addr)
	})
}

func isBroadcast(subnet netip.Prefix, addr netip.Addr) bool {
	if !addr.Is4() || !subnet.Contains(addr) || subnet.Bits() > 30 {
		return false
	}
	hostBits := ^uint32(0) >> subnet.Bits()
	return binary.BigEndian.Uint32(addr.AsSlice())&hostBits == hostBits
}

// localAddresses returns the addresses at which a set of sockets can be reached
// without a NAT, those of IPv4 first.
func (m *Mesh) localAddresses(set *socketSet) []netip.Addr {
	if set.host.IsValid() {
		return []netip.Addr{set.host}
	}
	var found []netip.Addr
	for _, prefix := range m.watch.interfaces {
		if addr := prefix.Addr(); addr.IsGlobalUnicast() && !slices.Contains(found, addr) {
			found = append(found, addr)
		}
	}
	slices.SortStableFunc(found, func(a, b netip.Addr) int { return a.BitLen() - b.BitLen() })
	return found
}

// endpoints lists where the peer's sockets may be reached, the public ones first.
func (m *Mesh) endpoints() []protocol.Endpoint {
	var list []protocol.Endpoint
	for _, known := range m.discovery.known {
		for channel, addr := range known.Mapped {
			if addr.IsValid() {
				list = append(list, protocol.Endpoint{Channel: channel, Addr: addr, Public: true})
			}
		}
	}
	public := publicAddresses(list)
	local := slices.DeleteFunc(m.localAddresses(m.sockets), func(a netip.Addr) bool { return slices.Contains(public, a) })
	for _, addr := range local[:min(len(local), maxLocalAddresses)] {
		for channel := range protocol.Channels {
			list = append(list, protocol.Endpoint{Channel: channel, Addr: netip.AddrPortFrom(addr, m.sockets.port(channel))})
		}
	}
	return list
}

func publicAddresses(endpoints []protocol.Endpoint) []netip.Addr {
	var found []netip.Addr
	for _, e := range endpoints {
		if e.Public && !slices.Contains(found, e.Addr.Addr()) {
			found = append(found, e.Addr.Addr())
		}
	}
	return found
}

// candidates picks those of the other end's claims that are worth a check.
func (m *Mesh) candidates(session *protocol.Session, set *socketSet) []nat.Candidate {
	// A private address means something only behind the same public one. Elsewhere
	// it is a last hope, for a site that has several.
	own, other := publicAddresses(m.Findings().Reach.Endpoints), publicAddresses(session.Reach.Endpoints)
	neighbours := len(own) == 0 || len(other) == 0 ||
		slices.ContainsFunc(own, func(a netip.Addr) bool { return slices.Contains(other, a) })

	local := m.localAddresses(set)
	hasIPv6 := slices.ContainsFunc(local, netip.Addr.Is6)
	var list []nat.Candidate
	for _, e := range session.Reach.Endpoints {
		addr := e.Addr.Addr()
		switch {
		case e.Channel < 0 || e.Channel >= protocol.Channels || !m.allows(e.Addr):
		case addr.Is6() && !hasIPv6:
		case e.Addr.Port() < firstUserPort && addr != session.Seen:
		case slices.Contains(local, addr) && e.Addr.Port() == set.port(e.Channel): // our own socket
		default:
			private := !e.Public && (addr.Is4() || addr.IsPrivate())
			list = append(list, nat.Candidate{Channel: e.Channel, Addr: e.Addr, Local: private, Doubtful: private && !neighbours})
		}
	}
	return list
}
