// Package mesh owns a peer's five UDP sockets, and turns sessions into routes.
//
//	sockets ─► readers ─┬─ not STUN ──────────────────────► Events.Receive ◄── tunnel
//	                    └─ STUN ─► inbox ─┐
//	Discover, Open … ─► commands ─────────┼─► one goroutine ─► the other Events
//	                            one timer ┘   discovery, links
//
// It finds and keeps paths. What travels on them, and whether the other end is
// still of use, is the caller's business.
package mesh

import (
	"context"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"time"

	"charms/internal/control"
	"charms/internal/netio"
	"charms/internal/when"
	"charms/nat"
	"charms/peer/internal/portmap"
	"charms/protocol"
)

const (
	// inboxSize holds the answers to one batch of keepalives on 2,000 links.
	inboxSize = 2048
	// Work that is further off than idleAfter is put on a grid of idleGrid, so
	// that the keepalives of many links share a wake-up and a system call.
	idleAfter = time.Second
	idleGrid  = 250 * time.Millisecond
)

// Config sets up a Mesh.
type Config struct {
	Network netio.Network
	Log     *slog.Logger
	// FirstPort is the first of five consecutive ports, or 0 for any five.
	FirstPort uint16
	// Loopback keeps every datagram on this machine.
	Loopback bool
	// NoPortSearch forbids port searches from and toward this peer.
	NoPortSearch bool
	// MapPorts asks the router to let the five ports in, if the peer is behind a NAT.
	MapPorts bool
	// OutsideSTUN is the host:port of a STUN server that is asked what the
	// overlay's own cannot tell, or empty.
	OutsideSTUN string
	// DialTunnel connects to the server, for links on which UDP does not pass.
	DialTunnel func(ctx context.Context) (*control.Tunnel, error)
	Events     Events

	// route stands in for the system's way to its router in tests.
	route func() (portmap.Route, error)
}

// Findings is what a Mesh knows of its network.
type Findings struct {
	Reach protocol.Reach
	// RTT is the round trip to the server over UDP, or 0.
	RTT time.Duration
	// Hops is how many routers away the outermost NAT is, or 0 if unknown.
	Hops int
	// Proofs are for the server alone.
	Proofs      []protocol.Proof
	PortMapping PortMapping
}

// Mesh is a peer's place on the network. Its methods are safe for concurrent
// use, and all but Run and Sync return at once: they take effect in the order called.
type Mesh struct {
	cfg        Config
	inbox      chan arrival
	wake       chan struct{}
	classified chan struct{}
	workers    sync.WaitGroup

	shared struct {
		sync.Mutex
		commands []func(now time.Time)
		stopped  bool
		findings Findings
	}

	// The rest belongs to Run's goroutine.
	life  context.Context
	epoch time.Time
	// due is the earliest time at which a link or a survey has work.
	due time.Time
	// sockets serve new links; retired ones serve only those that they had.
	sockets   *socketSet
	retired   []*socketSet
	outbox    map[netio.PacketConn][]netio.Datagram
	discovery discovery
	mapping   mapping
	watch     watch
	links     map[protocol.SessionID]*link
	// searches are the links that hold or await a turn at a port search.
	searches []*link
	tunnel   tunnel
}

// New binds the five sockets. The caller must call Run, which closes them.
func New(cfg Config) (*Mesh, error) {
	if cfg.Log == nil {
		cfg.Log = slog.New(slog.DiscardHandler)
	}
	if cfg.route == nil {
		cfg.route = func() (portmap.Route, error) { return portmap.DefaultRoute(cfg.Network) }
	}
	m := &Mesh{
		discovery:  discovery{tokens: tokens{}},
		cfg:        cfg,
		inbox:      make(chan arrival, inboxSize),
		wake:       make(chan struct{}, 1),
		classified: make(chan struct{}),
		outbox:     map[netio.PacketConn][]netio.Datagram{},
		links:      map[protocol.SessionID]*link{},
	}
	var host netip.Addr
	if cfg.Loopback {
		host = loopback4
	}
	var err error
	if m.sockets, err = bind(cfg.Network, host, cfg.FirstPort); err != nil {
		return nil, err
	}
	return m, nil
}

// Run works until ctx ends, and then returns nil. No event follows its return.
func (m *Mesh) Run(ctx context.Context) error {
	m.life, m.epoch = ctx, time.Now()
	defer m.shutDown()
	m.readAll(m.sockets)
	m.startWatch(m.epoch)

	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-m.wake:
			m.runCommands()
		case a := <-m.inbox:
			m.dispatch(a)
			for range len(m.inbox) {
				m.dispatch(<-m.inbox)
			}
		case <-timer.C:
			m.tick(time.Now())
		}
		m.flush()
		timer.Reset(time.Until(m.due))
	}
}

// Discover finds out how the peer looks from the server's STUN addresses. It
// leads to Events.Reached, even if nothing has changed. The round trip is the
// control connection's, or 0.
func (m *Mesh) Discover(stun []netip.AddrPort, roundTrip time.Duration) {
	stun = slices.Clone(stun)
	m.post(func(now time.Time) { m.discover(now, stun, roundTrip) })
}

// Recheck asks the server whether the peer's address has changed, at most once
// a second, and checks the links on which the peer is the host.
func (m *Mesh) Recheck() {
	m.post(m.recheck)
}

// Open primes a link, which leads to Events.Primed, and then to Routed or
// Failed. A session that is open already is left as it is.
func (m *Mesh) Open(session *protocol.Session) {
	own := *session
	m.post(func(now time.Time) { m.open(now, &own) })
}

// Punch starts a link's checks.
func (m *Mesh) Punch(id protocol.SessionID) {
	m.post(func(now time.Time) {
		if l := m.links[id]; l != nil && l.punch != nil {
			l.punch.Start(now)
			m.advance(now, l)
		}
	})
}

// Close forgets a link. An event that was already under way may still follow.
func (m *Mesh) Close(id protocol.SessionID) {
	m.post(func(now time.Time) {
		if l := m.links[id]; l != nil {
			m.forget(now, l)
		}
	})
}

// Sync returns once the mesh has done all that it was asked, or ctx has ended.
func (m *Mesh) Sync(ctx context.Context) {
	done := make(chan struct{})
	m.post(func(time.Time) { close(done) })
	select {
	case <-done:
	case <-ctx.Done():
	}
}

// Classified is closed when the first classification has ended, after its
// Events.Reached.
func (m *Mesh) Classified() <-chan struct{} { return m.classified }

// Findings returns what is known so far.
func (m *Mesh) Findings() Findings {
	m.shared.Lock()
	defer m.shared.Unlock()
	return m.shared.findings
}

// post hands a command to Run's goroutine, which never blocks and so keeps the
// queue as short as one burst of calls.
func (m *Mesh) post(command func(now time.Time)) {
	m.shared.Lock()
	if !m.shared.stopped {
		m.shared.commands = append(m.shared.commands, command)
	}
	m.shared.Unlock()
	select {
	case m.wake <- struct{}{}:
	default:
	}
}

func (m *Mesh) runCommands() {
	m.shared.Lock()
	commands := m.shared.commands
	m.shared.commands = nil
	m.shared.Unlock()
	for _, command := range commands {
		command(time.Now())
	}
}

// dispatch hands a STUN message to the link or survey that it is for.
func (m *Mesh) dispatch(a arrival) {
	now := time.Now()
	session, isCheck := nat.SessionOf(a.data)
	if !isCheck {
		if !m.handleCall(a) && !m.handleSurveyAnswer(now, a) {
			m.handleLateAnswer(now, a)
		}
		return
	}
	if l := m.links[protocol.SessionID(session)]; l != nil && l.punch != nil && l.ports.holds(a) {
		l.punch.Handle(now, a.socket, a.from, a.data)
		m.advance(now, l)
	}
}

func (m *Mesh) tick(now time.Time) {
	m.due = time.Time{}
	m.tickWatch(now)
	m.advanceDiscovery(now)
	m.tickPortTest(now)
	for _, l := range m.links {
		if l.due.IsZero() || now.Before(l.due) {
			m.wakeAt(l.due)
		} else {
			m.advance(now, l)
		}
	}
}

// wakeAt asks for a tick no later than t. The zero time asks for nothing.
func (m *Mesh) wakeAt(t time.Time) {
	m.due = when.Sooner(m.due, t)
}

// onGrid puts off a distant time to the next point of the idle grid.
func (m *Mesh) onGrid(now, t time.Time) time.Time {
	if t.IsZero() || t.Sub(now) <= idleAfter {
		return t
	}
	return m.epoch.Add((t.Sub(m.epoch) + idleGrid - 1).Truncate(idleGrid))
}

func (m *Mesh) shutDown() {
	m.shared.Lock()
	m.shared.stopped, m.shared.commands = true, nil
	m.shared.Unlock()

	m.endRound()
	m.tunnel.hangUp()
	for _, l := range m.links {
		l.ports.closeSpares()
	}
	for _, set := range append(m.retired, m.sockets) {
		set.close()
	}
	m.workers.Wait()
}
