package simnet

import (
	"net"
	"net/netip"
	"slices"
	"syscall"

	"charms/internal/netio"
)

// Machine is a computer at a site, from one boot to the next.
type Machine struct {
	net     *Internet
	site    *Site
	addrs   []netip.Addr
	crashed bool
	udp     ports[*socket]
	tcp     ports[*listener]
}

var _ netio.Network = (*Machine)(nil)

var loopback = netip.AddrFrom4([4]byte{127, 0, 0, 1})

// Machine adds a machine to the site. Behind a NAT it is 192.168.1.2, the next
// .3, and so on, at every site alike.
func (s *Site) Machine() *Machine {
	m := newMachine(s)
	m.AddAddr()
	return m
}

func newMachine(s *Site) *Machine {
	return &Machine{net: s.net, site: s, udp: ports[*socket]{}, tcp: ports[*listener]{}}
}

// AddAddr gives the machine one more address on its LAN.
func (m *Machine) AddAddr() (addr netip.Addr) {
	s := m.site
	s.locked(func() {
		switch i := len(s.machines); {
		case len(s.nats) > 0:
			addr = netip.AddrFrom4([4]byte{192, 168, byte(1 + i/250), byte(2 + i%250)})
		case i == 0:
			addr = s.public
		default:
			addr = m.net.allocate(s)
		}
		s.machines[addr], m.addrs = m, append(m.addrs, addr)
	})
	return addr
}

// Site is where the machine stands.
func (m *Machine) Site() *Site { return m.site }

// Addr is the machine's first address on its LAN.
func (m *Machine) Addr() (addr netip.Addr) {
	m.site.locked(func() { addr = m.addrs[0] })
	return addr
}

// Addrs implements netio.Network.
func (m *Machine) Addrs() ([]netip.Prefix, error) {
	prefixes := []netip.Prefix{netip.PrefixFrom(loopback, 8)}
	m.site.locked(func() {
		for _, addr := range m.addrs {
			prefixes = append(prefixes, netip.PrefixFrom(addr, 24))
		}
	})
	return prefixes, nil
}

// Crash silences the machine for good. Its sockets still take calls, so that
// the program on it can be stopped, but nothing leaves or arrives: not even
// the end of a TCP connection.
func (m *Machine) Crash() { m.site.locked(func() { m.crashed = true }) }

// Reboot crashes the machine, and returns a fresh one with the same addresses.
// That one resets the old TCP connections when it hears from them.
func (m *Machine) Reboot() *Machine {
	fresh := newMachine(m.site)
	m.site.locked(func() {
		m.crashed, fresh.addrs = true, slices.Clone(m.addrs)
		for _, addr := range m.addrs {
			m.site.machines[addr] = fresh
		}
		m.net.resume()
	})
	return fresh
}

// Dish hands a datagram straight to the socket on a UDP port, as a satellite
// receiver would: past the link and the NAT, and whatever address the socket
// is bound to. It reports whether there was one.
func (m *Machine) Dish(port uint16, data []byte) (heard bool) {
	m.net.mu.Lock()
	defer m.net.mu.Unlock()
	if m.crashed {
		return false
	}
	for _, b := range m.udp[port] {
		p := m.net.newPacket(netip.AddrPortFrom(netip.AddrFrom4([4]byte{10, 99, 0, 1}), port), b.owner.local, data)
		b.owner.enqueue(p, m.net.now())
		heard = true
	}
	return heard
}

func (m *Machine) has(addr netip.Addr) bool {
	return addr.IsLoopback() || slices.Contains(m.addrs, addr)
}

// source is the address that an unbound socket sends from.
func (m *Machine) source(to netip.Addr) netip.Addr {
	if to.IsLoopback() {
		return loopback
	}
	return m.addrs[0]
}

// neighbour returns the machine that has an address on this one's LAN.
func (m *Machine) neighbour(addr netip.Addr) *Machine {
	if m.has(addr) {
		return m
	}
	return m.site.machines[addr]
}

// ports is the sockets of one protocol on one machine.
type ports[T comparable] map[uint16][]binding[T]

type binding[T comparable] struct {
	addr  netip.Addr
	owner T
}

func (p ports[T]) bind(m *Machine, protocol string, local netip.AddrPort, owner T) (netip.AddrPort, error) {
	addr, port := local.Addr().Unmap(), local.Port()
	fail := func(cause error) (netip.AddrPort, error) {
		return netip.AddrPort{}, &net.OpError{Op: "listen", Net: protocol, Addr: net.UDPAddrFromAddrPort(local), Err: cause}
	}
	switch {
	case !addr.IsValid():
		addr = netip.IPv4Unspecified()
	case addr.Is6(), !addr.IsUnspecified() && !addr.IsMulticast() && !m.has(addr):
		return fail(syscall.EADDRNOTAVAIL)
	}
	for try := 0; local.Port() == 0 && (try == 0 || try < 100 && len(p[port]) > 0); try++ {
		port = m.ephemeralPort()
	}
	for _, b := range p[port] {
		if b.addr == addr || b.addr.IsUnspecified() || addr.IsUnspecified() {
			return fail(syscall.EADDRINUSE)
		}
	}
	p[port] = append(p[port], binding[T]{addr, owner})
	return netip.AddrPortFrom(addr, port), nil
}

func (m *Machine) ephemeralPort() uint16 { return uint16(32768 + m.site.random.IntN(28232)) }

func (p ports[T]) find(to netip.AddrPort) (owner T) {
	for _, b := range p[to.Port()] {
		if b.addr == to.Addr() || b.addr.IsUnspecified() {
			return b.owner
		}
	}
	return owner
}

func (p ports[T]) unbind(port uint16, owner T) {
	p[port] = slices.DeleteFunc(p[port], func(b binding[T]) bool { return b.owner == owner })
	if len(p[port]) == 0 {
		delete(p, port)
	}
}
