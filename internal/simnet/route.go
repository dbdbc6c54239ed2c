package simnet

// The way of a datagram between sites:
//
//	ascend: NATs, link up ──► core: tap ──► descend: link down ──► land: NATs, socket
//
// It waits for an event before landing, and in the core only where something
// there depends on the order of arrival.

import (
	"net/netip"
	"slices"
	"time"
)

type packet struct {
	Packet
	net            *Internet
	origin, target *Site // target is nil until the packet has left the core
	ttl            int
	at             time.Duration
}

func (n *Internet) newPacket(from, to netip.AddrPort, data []byte) *packet {
	var p *packet
	if last := len(n.spare) - 1; last >= 0 {
		p, n.spare = n.spare[last], n.spare[:last]
	} else {
		p = new(packet)
	}
	*p = packet{Packet: Packet{from, to, append(p.Data[:0], data...)}, net: n, ttl: defaultTTL}
	return p
}

func (n *Internet) recycle(p *packet) { n.spare = append(n.spare, p) }

func (p *packet) size() int { return len(p.Data) + udpHeaders }

func (p *packet) clone() *packet {
	twin := p.net.newPacket(p.From, p.To, p.Data)
	twin.origin, twin.target, twin.ttl = p.origin, p.target, p.ttl
	return twin
}

// hop passes some routers, and reports whether the packet survives them.
func (p *packet) hop(routers int) bool {
	p.ttl -= routers
	return p.ttl > 0
}

func (n *Internet) ascend(p *packet, now time.Duration) {
	s := p.origin
	ok := len(s.nats) > 0 || p.hop(1)
	for _, nat := range s.nats {
		if ok = ok && p.hop(1); ok {
			p.From, ok = nat.outbound(p.From, p.To, now)
		}
	}
	if !ok || s.unplugged {
		n.recycle(p)
		return
	}
	s.counters.Sent += int64(p.size())
	at, ok := s.cross(&s.up, s.config.Link.Up, p.size(), now)
	if !ok || !p.hop(s.hops()) {
		n.recycle(p)
		return
	}
	if s.happens(s.config.Link.Duplicate) {
		n.schedule(at, p.clone())
	}
	if target := n.routes[p.To.Addr()]; n.tap != nil || target != nil && target.config.Link.Down > 0 {
		n.schedule(at, p)
		return
	}
	n.descend(p, at)
}

func (p *packet) arrive(at time.Duration) {
	n := p.net
	switch {
	case p.target != nil:
		if !n.land(p, at) {
			n.recycle(p)
		}
	case n.tap == nil || n.show(p):
		n.descend(p, at)
	default:
		n.recycle(p)
	}
}

// show runs the tap, without the lock. Data that the tap puts in stays its own.
func (n *Internet) show(p *packet) bool {
	tap, seen := n.tap, p.Packet
	n.mu.Unlock()
	defer n.mu.Lock()
	pass := tap(&seen)
	p.Packet = Packet{seen.From, seen.To, append(p.Data[:0], seen.Data...)}
	return pass
}

func (n *Internet) descend(p *packet, at time.Duration) {
	s := n.routes[p.To.Addr()]
	ok := s != nil && !n.partitions[[2]*Site{p.origin, s}] && p.hop(s.hops())
	if ok {
		at, ok = s.cross(&s.down, s.config.Link.Down, p.size(), at)
	}
	if !ok {
		n.recycle(p)
		return
	}
	p.target = s
	n.schedule(at, p)
	if s.happens(s.config.Link.Duplicate) {
		n.schedule(at, p.clone())
	}
}

func (n *Internet) land(p *packet, at time.Duration) bool {
	s := p.target
	if s.unplugged || n.routes[p.To.Addr()] != s {
		return false
	}
	s.count(p.origin, p.size())
	ok := len(s.nats) > 0 || p.hop(1)
	for _, nat := range slices.Backward(s.nats) {
		if p.To, ok = nat.inbound(p.From, p.To.Port(), at); !ok || !p.hop(1) {
			return false
		}
	}
	m := s.machines[p.To.Addr()]
	if !ok || m == nil {
		return false
	}
	m.deliver(p, at)
	return true
}

func (s *Site) count(from *Site, bytes int) {
	s.counters.Received += int64(bytes)
	s.from[from] += int64(bytes)
}
