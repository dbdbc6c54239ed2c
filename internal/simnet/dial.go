package simnet

import (
	"context"
	"net"
	"net/netip"
	"os"
	"strings"
	"sync"
	"syscall"
	"time"
)

const (
	synRetry    = time.Second
	dialTimeout = 2 * time.Minute
	backlog     = 4096
)

type listener struct {
	machine *Machine
	local   netip.AddrPort
	ready   sync.Cond
	waiting []*stream
	closed  bool
}

// ListenTCP implements netio.Network. No NAT lets a connection in.
func (m *Machine) ListenTCP(local netip.AddrPort) (net.Listener, error) {
	m.net.mu.Lock()
	defer m.net.mu.Unlock()
	l := &listener{machine: m}
	l.ready.L = &m.net.mu
	var err error
	if l.local, err = m.tcp.bind(m, "tcp", local, l); err != nil {
		return nil, err
	}
	return l, nil
}

func (l *listener) Accept() (net.Conn, error) {
	l.machine.net.mu.Lock()
	defer l.machine.net.mu.Unlock()
	for len(l.waiting) == 0 && !l.closed {
		l.ready.Wait()
	}
	if l.closed {
		return nil, &net.OpError{Op: "accept", Net: "tcp", Addr: l.Addr(), Err: net.ErrClosed}
	}
	s := l.waiting[0]
	l.waiting = l.waiting[1:]
	return s, nil
}

func (l *listener) Addr() net.Addr { return net.TCPAddrFromAddrPort(l.local) }

func (l *listener) Close() error {
	l.machine.net.mu.Lock()
	defer l.machine.net.mu.Unlock()
	if l.closed {
		return net.ErrClosed
	}
	l.closed = true
	l.machine.tcp.unbind(l.local.Port(), l)
	for _, s := range l.waiting {
		s.closed = true
		s.post(segment{reset: true})
	}
	l.ready.Broadcast()
	return nil
}

// DialTCP implements netio.Network. The only name that resolves is localhost.
func (m *Machine) DialTCP(ctx context.Context, address string) (net.Conn, error) {
	to, err := netip.ParseAddrPort(strings.Replace(address, "localhost:", "127.0.0.1:", 1))
	if err != nil {
		return nil, &net.OpError{Op: "dial", Net: "tcp", Err: &net.DNSError{Err: "no such host", Name: address, IsNotFound: true}}
	}
	s, err := m.dial(ctx, netip.AddrPortFrom(to.Addr().Unmap(), to.Port()))
	if err != nil {
		return nil, &net.OpError{Op: "dial", Net: "tcp", Addr: net.TCPAddrFromAddrPort(to), Err: err}
	}
	return s, nil
}

func (m *Machine) dial(ctx context.Context, to netip.AddrPort) (*stream, error) {
	if !to.Addr().Is4() {
		return nil, syscall.ENETUNREACH
	}
	for began := time.Now(); time.Since(began) < dialTimeout; {
		wait := synRetry
		m.site.locked(func() {
			if far := m.reach(to.Addr()); far != nil {
				wait = 2 * delay(m.site, far.site)
			}
		})
		select {
		case <-ctx.Done():
		case <-time.After(wait):
		}
		if ctx.Err() != nil {
			return nil, ctx.Err()
		}
		if s, err := m.connect(to); s != nil || err != nil {
			return s, err
		}
	}
	return nil, os.ErrDeadlineExceeded
}

// reach returns the machine that would answer a connection to addr now.
func (m *Machine) reach(addr netip.Addr) *Machine {
	far := m.neighbour(addr)
	if s := m.net.routes[addr]; far == nil && s != nil && m.net.joined(m.site, s) {
		far = s.machines[addr]
	}
	if far == nil || far.crashed || m.crashed {
		return nil
	}
	return far
}

// connect returns neither a stream nor an error if nothing answers.
func (m *Machine) connect(to netip.AddrPort) (*stream, error) {
	m.net.mu.Lock()
	defer m.net.mu.Unlock()
	far := m.reach(to.Addr())
	if far == nil {
		return nil, nil
	}
	l := far.tcp.find(to)
	if l == nil || len(l.waiting) >= backlog {
		return nil, syscall.ECONNREFUSED
	}
	local := netip.AddrPortFrom(m.source(to.Addr()), m.ephemeralPort())
	seen := local
	if far.site != m.site && len(m.site.nats) > 0 {
		seen = netip.AddrPortFrom(m.site.public, m.ephemeralPort())
	}
	client, server := newStream(m, local, to), newStream(far, to, seen)
	client.peer, server.peer = server, client
	l.waiting = append(l.waiting, server)
	l.ready.Signal()
	return client, nil
}

func (n *Internet) joined(a, b *Site) bool {
	return a == b || !a.unplugged && !b.unplugged && !n.partitions[[2]*Site{a, b}]
}

func delay(a, b *Site) time.Duration {
	if a == b {
		return 0
	}
	return a.config.Link.Delay + b.config.Link.Delay
}
