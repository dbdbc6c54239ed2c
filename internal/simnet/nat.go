package simnet

import (
	"cmp"
	"maps"
	"net/netip"
	"time"
)

// NAT is a kind of router. None of them hairpins. All but Symmetric keep the
// inside port where it is free.
type NAT uint8

// The kinds.
const (
	// Open is no NAT: machines have public addresses.
	Open NAT = iota
	// FullCone lets anyone in on a mapped port.
	FullCone
	// Restricted lets in the addresses that the port has sent to.
	Restricted
	// PortRestricted lets in the addresses and ports that the port has sent to.
	PortRestricted
	// LinuxRouter is PortRestricted, but a packet that comes in before the first
	// goes out claims the port, and the outgoing flow is given another.
	LinuxRouter
	// Symmetric is PortRestricted with a random port for each destination.
	Symmetric
	// UDPBlocked passes TCP alone.
	UDPBlocked
)

// NATs lists every kind.
func NATs() []NAT {
	return []NAT{Open, FullCone, Restricted, PortRestricted, LinuxRouter, Symmetric, UDPBlocked}
}

func (n NAT) String() string {
	return [...]string{"open", "full-cone", "restricted", "port-restricted", "linux-router", "symmetric", "udp-blocked"}[n]
}

// claimTime is Linux's timeout for a flow that was never answered.
const claimTime = 30 * time.Second

// A lease is alive until some time after it was last used.
type lease struct {
	inside netip.AddrPort // zero for a claim
	port   uint16
	used   time.Duration
}

// flow is a lease for one remote end, and the port's lease that it keeps alive.
type flow struct {
	lease
	mapping, contact *lease
}

type outKey struct{ inside, remote netip.AddrPort }

type inKey struct {
	port   uint16
	remote netip.AddrPort
}

// translator is one NAT.
type translator struct {
	kind NAT
	site *Site
	addr netip.Addr

	out      map[outKey]*flow
	in       map[inKey]*flow
	mappings map[netip.AddrPort]*lease // the latest of each inside socket
	ports    map[uint16]*lease
	contacts map[inKey]*lease // by remote address, with port 0
	sweepAt  int
}

func newTranslator(kind NAT, site *Site) *translator {
	return &translator{
		kind: kind, site: site, addr: netip.AddrFrom4([4]byte{100, 64, 0, 2}),
		out: map[outKey]*flow{}, in: map[inKey]*flow{},
		mappings: map[netip.AddrPort]*lease{}, ports: map[uint16]*lease{}, contacts: map[inKey]*lease{},
	}
}

func (t *translator) alive(l *lease, now time.Duration) bool {
	if l != nil && !l.inside.IsValid() {
		return now-l.used < claimTime
	}
	return l != nil && now-l.used < cmp.Or(t.site.config.Timeout, 2*time.Minute)
}

func (t *translator) flowing(f *flow, now time.Duration) bool {
	return f != nil && t.alive(&f.lease, now)
}

func (f *flow) touch(now time.Duration) { f.used, f.mapping.used, f.contact.used = now, now, now }

// outbound returns the address that a packet leaves with.
func (t *translator) outbound(inside, remote netip.AddrPort, now time.Duration) (netip.AddrPort, bool) {
	if t.kind == UDPBlocked || remote.Addr() == t.addr {
		return netip.AddrPort{}, false
	}
	f := t.out[outKey{inside, remote}]
	if !t.flowing(f, now) {
		mapping := t.mapping(inside, remote, now)
		if mapping == nil {
			return netip.AddrPort{}, false
		}
		f = t.open(mapping, remote, now)
	}
	f.touch(now)
	return netip.AddrPortFrom(t.addr, f.port), true
}

// mapping chooses the port for a new flow. It returns nil if the NAT is full.
func (t *translator) mapping(inside, remote netip.AddrPort, now time.Duration) *lease {
	unclaimed := func(port uint16) bool { return !t.flowing(t.in[inKey{port, remote}], now) }
	if m := t.mappings[inside]; t.kind != Symmetric && t.alive(m, now) && unclaimed(m.port) {
		return m
	}
	port := inside.Port()
	for try := range 100 {
		if try > 0 || t.kind == Symmetric {
			port = uint16(1024 + t.site.random.IntN(1<<16-1024))
		}
		if !t.alive(t.ports[port], now) && unclaimed(port) {
			m := &lease{inside, port, now}
			t.mappings[inside], t.ports[port] = m, m
			return m
		}
	}
	return nil
}

func (t *translator) open(mapping *lease, remote netip.AddrPort, now time.Duration) *flow {
	t.sweep(now)
	key := contactKey(mapping.port, remote)
	if c := t.contacts[key]; c == nil || c.inside != mapping.inside {
		t.contacts[key] = &lease{inside: mapping.inside}
	}
	f := &flow{lease: *mapping, mapping: mapping, contact: t.contacts[key]}
	t.out[outKey{mapping.inside, remote}], t.in[inKey{mapping.port, remote}] = f, f
	return f
}

func contactKey(port uint16, remote netip.AddrPort) inKey {
	return inKey{port, netip.AddrPortFrom(remote.Addr(), 0)}
}

// inbound returns the inside address that a packet goes on to.
func (t *translator) inbound(remote netip.AddrPort, port uint16, now time.Duration) (netip.AddrPort, bool) {
	key := inKey{port, remote}
	f := t.in[key]
	if !t.flowing(f, now) {
		mapping := t.ports[port]
		switch {
		case t.kind == LinuxRouter:
			t.sweep(now)
			f = &flow{mapping: new(lease), contact: new(lease)}
			t.in[key] = f
		case !t.alive(mapping, now):
			return netip.AddrPort{}, false
		case t.kind == FullCone, t.kind == Restricted && t.alive(t.contacts[contactKey(port, remote)], now):
			f = t.open(mapping, remote, now)
		default:
			return netip.AddrPort{}, false
		}
	}
	f.touch(now)
	return f.inside, f.inside.IsValid()
}

// sweep drops what has expired, each time that the table has doubled.
func (t *translator) sweep(now time.Duration) {
	if len(t.in) < t.sweepAt {
		return
	}
	maps.DeleteFunc(t.in, func(_ inKey, f *flow) bool { return !t.flowing(f, now) })
	maps.DeleteFunc(t.out, func(_ outKey, f *flow) bool { return !t.flowing(f, now) })
	maps.DeleteFunc(t.contacts, func(_ inKey, l *lease) bool { return !t.alive(l, now) })
	maps.DeleteFunc(t.mappings, func(_ netip.AddrPort, l *lease) bool { return !t.alive(l, now) })
	t.sweepAt = 2*len(t.in) + 1024
}
