package mesh

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"time"

	"charms/internal/netio"
	"charms/internal/witness"
	"charms/nat"
	"charms/peer/internal/portmap"
	"charms/protocol"
)

// This file has the router map the five ports, and has the server test them.
//
//	behind a NAT ─► the router grants ─► the server calls each port ─► trusted
//	                       ▲                                             │
//	                       └──────────────── each renewal ───────────────┘

// The server is asked for its calls callTries times, enough for 20% loss each way.
const callTries, callGap = 10, 200 * time.Millisecond

var errNotReached = errors.New("the router has mapped the ports, but the server did not reach them: " +
	"another NAT or a firewall lies beyond the router, or the server needs an upgrade")

// PortMapping is what has come of Config.MapPorts.
type PortMapping struct {
	// Pending is set until the first try has ended.
	Pending bool
	// Protocol names how the ports are mapped, once the server has reached them.
	Protocol string
	// Trouble says why they are not.
	Trouble string
}

// mapping is the mapped ports of one set of sockets behind one public address.
type mapping struct {
	sockets *socketSet
	public  netip.Addr
	// stop ends the goroutine that keeps the ports, and released is closed when it has let go of them.
	stop     context.CancelFunc
	released chan struct{}

	// granted is the router's last word, and trusted the ports that the server has reached.
	granted portmap.Mapping
	trusted []uint16
	test    *portTest
	outcome PortMapping
}

// portTest is a round of the server's calls.
type portTest struct {
	// awaited holds the calls that have not come, by channel.
	awaited map[int]witness.Call
	tries   int
	next    time.Time
	// heard is set once the server has shown that it is up.
	heard bool
}

// followNAT keeps ports mapped while the peer is behind a NAT, and maps anew when it has moved.
func (m *Mesh) followNAT() {
	var public netip.Addr
	if own := m.discovery.known[ipv4]; m.cfg.MapPorts && !m.cfg.Loopback && own.NAT {
		public = own.Mapped[slices.IndexFunc(own.Mapped, netip.AddrPort.IsValid)].Addr()
	}
	old := m.mapping
	if old.public == public && (old.sockets == m.sockets || !public.IsValid()) {
		return
	}
	if old.stop != nil {
		old.stop()
	}
	m.mapping = mapping{released: old.released}
	if !public.IsValid() {
		return
	}
	ctx, stop := context.WithCancel(m.life)
	released := make(chan struct{})
	m.mapping = mapping{sockets: m.sockets, public: public, stop: stop, released: released, outcome: PortMapping{Pending: true}}
	config := portmap.Config{Network: m.cfg.Network, Route: m.cfg.route}
	for channel := range protocol.Channels {
		config.Ports = append(config.Ports, m.sockets.port(channel))
	}
	m.workers.Go(func() {
		defer close(released)
		if old.released != nil {
			<-old.released // they may be the same ports
		}
		portmap.Keep(ctx, config, func(granted portmap.Mapping) {
			m.post(func(now time.Time) {
				if ctx.Err() == nil {
					m.mapping.granted = granted
					m.testPorts(now)
				}
			})
		})
	})
}

// testPorts asks the server to call the ports that the router has granted.
func (m *Mesh) testPorts(now time.Time) {
	p := &m.mapping
	if p.granted.Err != nil {
		m.concludeMapping(nil, p.granted.Err)
	}
	if p.granted.External == nil {
		return
	}
	p.test = &portTest{awaited: map[int]witness.Call{}}
	for channel, port := range p.granted.External {
		p.test.awaited[channel] = witness.NewCall(port)
	}
	m.recheck(now) // whose answers tell a server that is away from calls that do not get in
	m.tickPortTest(now)
}

func (m *Mesh) tickPortTest(now time.Time) {
	p, d := &m.mapping, &m.discovery
	switch t := p.test; {
	case t == nil:
	case now.Before(t.next):
		m.wakeAt(t.next)
	case t.tries < callTries:
		for channel, call := range t.awaited {
			conn := p.sockets.conns[channel]
			m.outbox[conn] = append(m.outbox[conn], netio.Datagram{Data: call.Request(), Addr: d.servers[ipv4]})
		}
		t.tries++
		t.next = now.Add(callGap)
		if t.tries == callTries {
			t.next = t.next.Add(2 * d.roundTrip(ipv4))
		}
		m.wakeAt(t.next)
	case len(t.awaited) == protocol.Channels && !t.heard && slices.Equal(p.trusted, p.granted.External):
		p.test = nil // the server is away, which changes nothing here
	default:
		m.concludeMapping(nil, errNotReached)
	}
}

// handleCall reports whether a message was one of the server's calls.
func (m *Mesh) handleCall(a arrival) bool {
	p := &m.mapping
	if p.test == nil {
		return false
	}
	call, awaited := p.test.awaited[a.socket]
	if !awaited || a.conn != p.sockets.conns[a.socket] || !call.AnsweredBy(a.data) {
		p.test.heard = p.test.heard || a.from == m.discovery.servers[ipv4]
		return false
	}
	if delete(p.test.awaited, a.socket); len(p.test.awaited) == 0 {
		m.concludeMapping(p.granted.External, nil)
	}
	return true
}

func (m *Mesh) concludeMapping(trusted []uint16, trouble error) {
	p := &m.mapping
	outcome := PortMapping{Protocol: p.granted.Protocol}
	if trouble != nil {
		outcome = PortMapping{Trouble: trouble.Error()}
	}
	switch {
	case outcome == p.outcome && slices.Equal(trusted, p.trusted):
	case trouble != nil:
		m.cfg.Log.Warn("--map-ports has no effect for now, so links are punched as usual", "cause", trouble)
	default:
		m.cfg.Log.Info("the router lets this peer's ports in", "by", outcome.Protocol, "ports", trusted)
	}
	p.trusted, p.outcome, p.test = trusted, outcome, nil
	m.publish()
}

// widen adds trusted ports to a Reach. To others, the peer is then behind no more than a full cone.
func (p *mapping) widen(reach *protocol.Reach, own nat.Behaviour) {
	if p.trusted == nil {
		return
	}
	var mapped []protocol.Endpoint
	for channel, port := range p.trusted {
		mapped = append(mapped, protocol.Endpoint{Channel: channel, Addr: netip.AddrPortFrom(p.public, port), Public: true})
	}
	// The ports that the server saw stay listed where open links may be using them.
	varies := own == nat.AddressDependent || own == nat.AddressAndPortDependent
	others := slices.DeleteFunc(reach.Endpoints, func(e protocol.Endpoint) bool {
		return slices.Contains(mapped, e) || varies && e.Public && e.Addr.Addr().Is4()
	})
	reach.Endpoints = append(mapped, others...)
	reach.Mapping, reach.Filtering = protocol.EndpointIndependent, protocol.EndpointIndependent
}
