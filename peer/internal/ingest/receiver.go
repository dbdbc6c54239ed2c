package ingest

import (
	"context"
	"net/netip"
	"slices"
	"time"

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
	ports := portsOf(session.Inputs, r)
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
	defer r.feed.close()
	r.listener.run(ctx)
}

func (r *receiver) take(route route, batch []netio.Datagram, dropped int) {
	r.feed.take(route, batch, dropped)
}

func (r *receiver) wantsParity(route route, now time.Time) bool {
	return r.feed != nil && r.feed.wantsParity(route, now)
}

// taker is what the ports of a session deliver to.
type taker interface {
	take(r route, batch []netio.Datagram, dropped int)
	wantsParity(r route, now time.Time) bool
}

// portsOf returns one port for each address at which some track has its media or RTCP, or may have parity.
func portsOf(inputs []sdp.Input, to taker) []*port {
	var ports []*port
	routes := map[netip.AddrPort]*route{}
	routeAt := func(addr netip.AddrPort, filter sdp.Filter, purpose purpose) *route {
		if i := slices.IndexFunc(ports, func(p *port) bool { return p.Addr == addr }); i >= 0 {
			ports[i].Filter = either(ports[i].Filter, filter)
			return routes[addr]
		}
		r := new(route)
		p := newPort(addr, filter, purpose, func(batch []netio.Datagram, dropped int) { to.take(*r, batch, dropped) })
		if purpose == forParity {
			p.wanted = func(now time.Time) bool { return to.wantsParity(*r, now) }
		}
		routes[addr], ports = r, append(ports, p)
		return r
	}
	eachInput := func(visit func(track int, in sdp.Input)) {
		for i, first := range inputs {
			for _, in := range append([]sdp.Input{first}, first.Copies...) {
				visit(i, in)
			}
		}
	}
	eachInput(func(i int, in sdp.Input) {
		r := routeAt(in.Addr, in.Filter, forMedia)
		r.media = append(r.media, i)
	})
	eachInput(func(i int, in sdp.Input) {
		if in.RTCP.Port() != 0 {
			r := routeAt(in.RTCP, in.Filter, forReports)
			r.control = append(r.control, i)
		}
	})
	eachInput(func(i int, in sdp.Input) {
		places := slices.Clone(in.Parity)
		for _, addr := range parityAddrs(in.Addr) {
			places = append(places, sdp.Input{Addr: addr, Filter: in.Filter})
		}
		for _, place := range places {
			if routes[place.Addr] == nil {
				routeAt(place.Addr, place.Filter, forParity).parity = []int{i}
			}
		}
	})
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
