package ingest

import (
	"context"
	"net/netip"
	"slices"

	"charms/internal/netio"
	"charms/peer/internal/sdp"
	"charms/peer/internal/stream"
	"charms/protocol"
)

// receiver takes a described session from its ports.
type receiver struct {
	listener *listener
	feed     *feed
}

// receive opens a session's ports and publishes it. The result must be run.
func (s *Source) receive(publisher stream.Publisher, name protocol.StreamName, session sdp.Session) (*receiver, error) {
	r := new(receiver)
	ports := portsOf(session.Inputs, func(route route, batch []netio.Datagram, dropped int) {
		r.feed.take(route, batch, dropped)
	})
	var err error
	if r.listener, err = s.listen(s.config.Log.With("stream", name), ports); err != nil {
		return nil, err
	}
	if r.feed, err = s.publish(publisher, name, session); err != nil {
		r.listener.close()
		return nil, err
	}
	return r, nil
}

// run returns once ctx has ended and the stream is withdrawn.
func (r *receiver) run(ctx context.Context) {
	r.listener.run(ctx)
	r.feed.close()
}

// portsOf returns one port for each address at which some track has its media or RTCP.
func portsOf(inputs []sdp.Input, take func(route, []netio.Datagram, int)) []*port {
	var ports []*port
	routes := map[netip.AddrPort]*route{}
	routeAt := func(addr netip.AddrPort, filter sdp.Filter, purpose purpose) *route {
		if i := slices.IndexFunc(ports, func(p *port) bool { return p.Addr == addr }); i >= 0 {
			ports[i].Filter = either(ports[i].Filter, filter)
			return routes[addr]
		}
		r := new(route)
		routes[addr] = r
		ports = append(ports, newPort(addr, filter, purpose, func(batch []netio.Datagram, dropped int) { take(*r, batch, dropped) }))
		return r
	}
	for i, in := range inputs {
		r := routeAt(in.Addr, in.Filter, forMedia)
		r.media = append(r.media, i)
	}
	for i, in := range inputs {
		if in.RTCP.Port() != 0 {
			r := routeAt(in.RTCP, in.Filter, forReports)
			r.control = append(r.control, i)
		}
	}
	return ports
}

// either returns a filter that admits what a or b admits.
func either(a, b sdp.Filter) sdp.Filter {
	var both sdp.Filter
	if len(a.Include) > 0 && len(b.Include) > 0 {
		both.Include = slices.Concat(a.Include, b.Include)
		slices.SortFunc(both.Include, netip.Addr.Compare)
		both.Include = slices.Compact(both.Include)
	}
	for _, sender := range slices.Concat(a.Exclude, b.Exclude) {
		if !a.Admits(sender) && !b.Admits(sender) && !slices.Contains(both.Exclude, sender) {
			both.Exclude = append(both.Exclude, sender)
		}
	}
	return both
}
