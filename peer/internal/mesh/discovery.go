package mesh

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"charms/nat"
	"charms/protocol"
)

// Discovery works in rounds, with one survey for each address family:
//
//	Discover ─► full round ─► Reached ─► outside server ─► Reached, Classified
//	               ▲                           │
//	               │ an address has changed    ▼ every 10 s, on Recheck, on Discover
//	               └────────────────────── quick round
//
// A quick round asks only for the five addresses, which keeps them alive too,
// and renews their proofs.

const (
	// refreshGap, with its jitter, leaves room for loss before a NAT forgets at 15 s.
	refreshGap    = 10 * time.Second
	refreshJitter = 2 * time.Second
	// recheckGap is the least time between two rounds that Recheck causes.
	recheckGap = time.Second
	// familyGrace is how long, beyond a round trip, a family that has answered
	// waits for one that has not: two more tries.
	familyGrace = 250 * time.Millisecond
)

// The address families, as indexes.
const (
	ipv4 = iota
	ipv6
	families
)

func familyOf(addr netip.Addr) int {
	if addr.Is4() {
		return ipv4
	}
	return ipv6
}

type roundKind int

const (
	quickRound roundKind = iota
	fullRound
	outsideRound
)

type round struct {
	kind    roundKind
	began   time.Time
	sockets *socketSet
	surveys []*survey
	// welcomed is set where the server is known to be up, so that silence means something.
	welcomed bool
}

type survey struct {
	*nat.Classifier
	family int
	ports  ports
}

type discovery struct {
	servers [families]netip.AddrPort
	known   [families]nat.Classification
	// expected is the round trip to assume in a family that has not answered.
	expected time.Duration
	// givenUp holds the latest surveys that ended without an answer.
	givenUp []*survey
	tokens  tokens
	// owed is set until a Discover has had its Reached, and moved until a change
	// of address has.
	owed, moved bool
	classified  bool

	round       *round
	nextRound   time.Time
	lastRecheck time.Time
	// silentRounds counts the quick rounds in a row that had no answer.
	silentRounds int
}

// primary returns the family whose NAT describes the peer: IPv4, if it works.
func (d *discovery) primary() *nat.Classification {
	if !d.known[ipv4].Answered && d.known[ipv6].Answered {
		return &d.known[ipv6]
	}
	return &d.known[ipv4]
}

func (m *Mesh) discover(now time.Time, stun []netip.AddrPort, roundTrip time.Duration) {
	d := &m.discovery
	m.readInterfaces()
	var servers [families]netip.AddrPort
	for _, server := range slices.Backward(stun) {
		server = netip.AddrPortFrom(server.Addr().Unmap(), server.Port())
		if m.cfg.Loopback && !server.Addr().IsLoopback() {
			server = netip.AddrPortFrom(loopback4, server.Port())
		}
		if m.allows(server) {
			servers[familyOf(server.Addr())] = server
		}
	}
	same := servers == d.servers
	d.servers, d.expected, d.owed = servers, roundTrip, true
	switch {
	case same && d.round != nil && d.round.kind != quickRound:
	case same && d.primary().Answered:
		m.startRound(now, quickRound, m.sockets)
		d.round.welcomed = true
	case m.cfg.Loopback && !servers[ipv4].IsValid() && servers[ipv6].IsValid() && m.sockets.host.Is4():
		m.startRound(now, fullRound, m.rebind(netip.IPv6Loopback()))
	default:
		m.startRound(now, fullRound, m.sockets)
	}
	m.advanceDiscovery(now)
	if m.mapping.trusted == nil {
		m.testPorts(now) // the server may have been away for the last test
	}
}

func (m *Mesh) recheck(now time.Time) {
	d := &m.discovery
	if d.nextRound.IsZero() || now.Before(d.lastRecheck) {
		return // nobody to ask yet, or a round is booked
	}
	at := d.lastRecheck.Add(max(recheckGap, d.slowest()*5/4))
	if at.Before(now) {
		at = now
	}
	d.lastRecheck, d.nextRound, d.silentRounds = at, at, 0
	for _, l := range m.links {
		if l.punch != nil && l.session.Side == protocol.SideHost {
			l.punch.Verify(now)
			m.advance(now, l)
		}
	}
	m.advanceDiscovery(now)
}

func (m *Mesh) startRound(now time.Time, kind roundKind, sockets *socketSet) {
	d := &m.discovery
	m.endRound()
	d.round = &round{kind: kind, began: now, sockets: sockets}
	d.nextRound = now.Add(refreshGap + rand.N(refreshJitter) + d.slowest())
	local := m.localAddresses(sockets)
	for family, server := range d.servers {
		// Without any address in the family, asking would only delay the other.
		if server.IsValid() && slices.ContainsFunc(local, func(a netip.Addr) bool { return familyOf(a) == family }) {
			m.addSurvey(server, protocol.Channels)
		}
	}
}

func (m *Mesh) addSurvey(server netip.AddrPort, sockets int) {
	r := m.discovery.round
	s := &survey{family: familyOf(server.Addr()), ports: ports{set: r.sockets, shared: sockets}}
	cfg := nat.ClassifierConfig{Server: server, Sockets: sockets, Local: m.localAddresses(r.sockets), Send: m.sender(&s.ports)}
	cfg.AddressesOnly, cfg.RTT = r.kind == quickRound, m.discovery.roundTrip(s.family)
	if r.kind != outsideRound {
		cfg.Send = askingForTokens(server, cfg.Send)
	}
	s.Classifier = nat.NewClassifier(cfg)
	r.surveys = append(r.surveys, s)
}

func (m *Mesh) endRound() {
	if r := m.discovery.round; r != nil {
		for _, s := range r.surveys {
			s.ports.closeSpares()
			if r.kind != outsideRound {
				m.discovery.giveUp(s)
			}
		}
	}
	m.discovery.round = nil
}

// rebind returns new sockets on host, or the present ones if it cannot.
func (m *Mesh) rebind(host netip.Addr) *socketSet {
	set, err := bind(m.cfg.Network, host, m.cfg.FirstPort)
	if err != nil {
		m.cfg.Log.Warn("keeping the old UDP ports", "error", err)
		return m.sockets
	}
	m.readAll(set)
	m.retired = append(m.retired, set) // until a round has found its addresses
	return set
}

func (m *Mesh) handleSurveyAnswer(now time.Time, a arrival) (handled bool) {
	if r := m.discovery.round; r != nil {
		for _, s := range r.surveys {
			if s.ports.holds(a) && s.Handle(now, a.socket, a.from, a.data) {
				m.discovery.tokens.note(s, a)
				m.advanceDiscovery(now)
				return true
			}
		}
	}
	return false
}

func (m *Mesh) advanceDiscovery(now time.Time) {
	d := &m.discovery
	if !d.nextRound.IsZero() && !now.Before(d.nextRound) && (d.round == nil || d.round.kind == quickRound) {
		welcomed := d.round != nil && d.round.welcomed
		m.startRound(now, quickRound, m.sockets)
		d.round.welcomed = welcomed
	}
	if r := d.round; r != nil {
		var found [families]nat.Classification
		done := true
		for _, s := range r.surveys {
			m.wakeAt(s.Tick(now))
			found[s.family] = s.Result()
			done = done && found[s.family].Done
		}
		switch r.kind {
		case quickRound:
			m.judgeQuickRound(now, found, done)
		case fullRound:
			m.judgeFullRound(now, found, done)
		case outsideRound:
			m.judgeOutsideRound(found, done)
		}
	}
	if d.round == nil || d.round.kind == quickRound {
		m.wakeAt(d.nextRound)
	}
}
