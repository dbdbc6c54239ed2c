package simnet

import (
	"cmp"
	"net"
	"net/netip"
	"sync"
	"syscall"
	"time"

	"charms/internal/netio"
)

const (
	udpHeaders    = 28
	lanMTU        = 1500
	maxPayload    = 65507
	defaultTTL    = 64
	defaultBuffer = 208 << 10
)

type socket struct {
	machine *Machine
	local   netip.AddrPort
	options netio.Options
	ready   sync.Cond
	closed  bool

	queue, lent []*packet
	queued      int // bytes
	dropped     uint64
	batch       []netio.Datagram
	// sources has replies leave from the address that was asked, where that is
	// not the usual one.
	sources map[netip.AddrPort]netip.Addr
}

// ListenUDP implements netio.Network. A multicast address can be bound, for Dish.
func (m *Machine) ListenUDP(local netip.AddrPort, options netio.Options) (netio.PacketConn, error) {
	m.net.mu.Lock()
	defer m.net.mu.Unlock()
	s := &socket{machine: m, options: options, sources: map[netip.AddrPort]netip.Addr{}}
	s.ready.L = &m.net.mu
	var err error
	if s.local, err = m.udp.bind(m, "udp", local, s); err != nil {
		return nil, err
	}
	return s, nil
}

func (s *socket) WriteBatch(batch []netio.Datagram) (first error) {
	n := s.machine.net
	n.mu.Lock()
	defer n.mu.Unlock()
	now := n.now()
	for _, d := range batch {
		for data := range d.Segments() {
			first = cmp.Or(first, s.write(data, d.Addr, defaultTTL, now))
		}
	}
	return first
}

func (s *socket) WriteTTL(data []byte, to netip.AddrPort, ttl int) error {
	if ttl < 1 || ttl > 255 {
		return syscall.EINVAL
	}
	n := s.machine.net
	n.mu.Lock()
	defer n.mu.Unlock()
	return s.write(data, to, ttl, n.now())
}

func (s *socket) write(data []byte, to netip.AddrPort, ttl int, now time.Duration) error {
	m, addr := s.machine, to.Addr().Unmap()
	from := s.local.Addr()
	if from.IsUnspecified() {
		from = cmp.Or(s.sources[to], m.source(addr))
	}
	switch {
	case s.closed:
		return net.ErrClosed
	case !addr.Is4(), !m.has(from), from.IsLoopback() && !m.has(addr):
		return syscall.ENETUNREACH
	case len(data) > maxPayload, len(data)+udpHeaders > lanMTU && !s.options.Fragment && !m.has(addr):
		return syscall.EMSGSIZE
	case m.crashed:
		return nil
	}
	p := m.net.newPacket(netip.AddrPortFrom(from, s.local.Port()), netip.AddrPortFrom(addr, to.Port()), data)
	p.ttl, p.origin = ttl, m.site
	if neighbour := m.neighbour(addr); neighbour != nil {
		neighbour.deliver(p, now)
		return nil
	}
	m.net.ascend(p, now)
	return nil
}

func (m *Machine) deliver(p *packet, at time.Duration) {
	s := m.udp.find(p.To)
	if s == nil || m.crashed {
		m.net.recycle(p)
		return
	}
	if p.To.Addr() != m.source(p.From.Addr()) {
		s.sources[p.From] = p.To.Addr()
	} else if len(s.sources) > 0 {
		delete(s.sources, p.From)
	}
	s.enqueue(p, at)
}

func (s *socket) enqueue(p *packet, at time.Duration) {
	if s.queued >= max(s.options.Buffer, defaultBuffer) {
		s.dropped++
		p.net.recycle(p)
		return
	}
	p.at = at
	s.queue, s.queued = append(s.queue, p), s.queued+p.size()
	s.ready.Signal()
}

func (s *socket) ReadBatch() ([]netio.Datagram, error) {
	n := s.machine.net
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, p := range s.lent {
		n.recycle(p)
	}
	s.lent = s.lent[:0]
	for len(s.queue) == 0 && !s.closed {
		s.ready.Wait()
	}
	if s.closed {
		return nil, net.ErrClosed
	}
	s.lent, s.queue, s.queued, s.batch = s.queue, s.lent, 0, s.batch[:0]
	for _, p := range s.lent {
		s.batch = append(s.batch, netio.Datagram{Data: p.Data[:len(p.Data):len(p.Data)], Addr: p.From, At: n.epoch.Add(p.at)})
	}
	return s.batch, nil
}

func (s *socket) Dropped() (count uint64) {
	s.machine.site.locked(func() { count = s.dropped })
	return count
}

func (s *socket) LocalAddr() netip.AddrPort { return s.local }

func (s *socket) Close() error {
	s.machine.net.mu.Lock()
	defer s.machine.net.mu.Unlock()
	if s.closed {
		return net.ErrClosed
	}
	s.closed = true
	s.machine.udp.unbind(s.local.Port(), s)
	s.ready.Broadcast()
	return nil
}
