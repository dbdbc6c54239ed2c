package server

import (
	"context"
	"net/netip"
	"slices"

	"charms/internal/binding"
	"charms/internal/control"
	"charms/protocol"
)

// tellAddresses sends the Profile that says where probes are to go. The control
// connection shows only one family's address, or a proxy's, so each is asked of
// the server's STUN ports. Those list IPv4 first, which most schools need.
func (n *probeServer) tellAddresses(ctx context.Context, conn *control.Conn, stun []netip.AddrPort) {
	if len(n.PublicIPs) > 0 {
		conn.Send(n.profile(n.PublicIPs))
		return
	}
	var seen, connected []netip.Addr
	if !conn.Way().Proxy {
		connected = []netip.Addr{netip.IPv4Unspecified()} // for which the server puts the connection's source
	}
	for _, server := range stun {
		if ip := n.seenBy(ctx, server, conn); ip.IsValid() {
			seen = append(seen, ip)
			conn.Send(n.profile(slices.Concat(seen, connected)))
		}
	}
	if len(seen) > 0 || ctx.Err() != nil {
		return
	}
	conn.Send(n.profile(connected))
	if len(connected) == 0 {
		n.Log.Warn("no probes will come: the server sees only the proxy, and its STUN port does not answer; give --public-ip")
	}
}

// seenBy returns the zero Addr if a STUN server does not answer.
func (n *probeServer) seenBy(ctx context.Context, server netip.AddrPort, conn *control.Conn) netip.Addr {
	local := n.Listen.Addr()
	if local.IsValid() && local.Is4() != server.Addr().Is4() {
		return netip.Addr{}
	}
	socket, err := binding.Open(n.Network, local)
	if err != nil {
		return netip.Addr{}
	}
	defer socket.Close()
	return socket.Ask(ctx, server, conn.RoundTrip()).Seen
}

// profile gives the probe port at each address.
func (n *probeServer) profile(ips []netip.Addr) *protocol.Profile {
	reach := protocol.Reach{UDP: true, Mapping: protocol.Unknown, Filtering: protocol.Unknown}
	for _, ip := range ips {
		reach.Endpoints = append(reach.Endpoints, protocol.Endpoint{Addr: netip.AddrPortFrom(ip, n.local.Port()), Public: true})
	}
	return &protocol.Profile{Reach: reach}
}
