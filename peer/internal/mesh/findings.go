package mesh

import (
	"net/netip"
	"reflect"
	"slices"
	"time"

	"charms/nat"
	"charms/protocol"
)

// This file draws the conclusions from the rounds of discovery.

func (m *Mesh) judgeFullRound(now time.Time, found [families]nat.Classification, done bool) {
	d, r := &m.discovery, m.discovery.round
	if !done && !m.usable(now, found) {
		return
	}
	if r.sockets == m.sockets {
		d.moved = d.moved || m.hasMoved(found)
	} else {
		m.retired[slices.Index(m.retired, r.sockets)], m.sockets = m.sockets, r.sockets
	}
	d.known, d.silentRounds = found, 0
	m.publish()
	if done {
		m.endRound()
		if !m.askOutside(now) {
			m.finishClassification()
		}
	}
}

// usable reports whether a full round knows enough for the peer to be matched.
func (m *Mesh) usable(now time.Time, found [families]nat.Classification) bool {
	r := m.discovery.round
	rtt := max(found[ipv4].RTT, found[ipv6].RTT)
	graceEnds := r.began.Add(rtt + familyGrace)
	for _, s := range r.surveys {
		switch c := found[s.family]; {
		case c.Usable:
		case c.Answered || rtt == 0:
			return false
		case now.Before(graceEnds):
			m.wakeAt(graceEnds)
			return false
		}
	}
	return true
}

func (m *Mesh) judgeQuickRound(now time.Time, found [families]nat.Classification, done bool) {
	d, r := &m.discovery, m.discovery.round
	if m.hasMoved(found) {
		// What our links have sent since the move may have spoilt these ports, in
		// the other ends' NATs or our own.
		sockets := m.sockets
		if m.cfg.FirstPort == 0 {
			sockets = m.rebind(sockets.host)
		}
		d.moved = true
		m.startRound(now, fullRound, sockets)
		m.advanceDiscovery(now)
		return
	}
	answered := false
	for family, c := range found {
		if c.Answered && !d.known[family].Answered {
			m.startRound(now, fullRound, m.sockets)
			m.advanceDiscovery(now)
			return
		}
		answered = answered || c.Answered
	}

	// Silence mostly means that the server is down, which changes nothing here.
	if done && !answered && r.welcomed && !m.anyLinkOnUDP() {
		d.known = [families]nat.Classification{}
	}
	if done || answered || found[ipv4].Usable || found[ipv6].Usable {
		m.publish()
	}
	if !done {
		return
	}
	m.endRound()
	if answered {
		d.silentRounds = 0
	} else if d.silentRounds++; d.silentRounds <= eagerRounds && d.primary().Answered {
		d.nextRound = now
	}
}

// eagerRounds is how many quick rounds follow a silent one at once, since a
// network that is just coming up answers within seconds.
const eagerRounds = 3

// hasMoved reports whether the server sees a socket elsewhere than before.
func (m *Mesh) hasMoved(found [families]nat.Classification) bool {
	for family, known := range m.discovery.known {
		// Where each destination gets a port of its own, the server's means nothing to a link.
		portMatters := known.Mapping == nat.EndpointIndependent || known.Mapping == nat.Unknown
		for i := range min(len(known.Mapped), len(found[family].Mapped)) {
			was, is := known.Mapped[i], found[family].Mapped[i]
			switch {
			case !was.IsValid() || !is.IsValid() || was == is:
			case !known.NAT && !found[family].NAT && m.hasAddress(was.Addr()):
				// A temporary IPv6 address goes on working after the next is made.
			case portMatters || was.Addr() != is.Addr():
				return true
			}
		}
	}
	return false
}

func (m *Mesh) hasAddress(addr netip.Addr) bool {
	return slices.Contains(m.localAddresses(m.sockets), addr)
}

// publish tells Events what is known, if that is news or was asked for.
func (m *Mesh) publish() {
	d := &m.discovery
	own := d.primary()
	reach := protocol.Reach{
		UDP:          own.Answered,
		NAT:          own.NAT,
		Mapping:      behaviour(own.Mapping),
		Filtering:    behaviour(own.Filtering),
		NoPortSearch: m.cfg.NoPortSearch,
		Endpoints:    m.endpoints(),
	}
	m.followNAT()
	m.mapping.widen(&reach, own.Mapping)
	found := Findings{
		Reach: reach, RTT: own.RTT, Proofs: d.tokens.keep(publicAddresses(reach.Endpoints)), PortMapping: m.mapping.outcome,
		Hops: max(0, own.Hops-1), // a packet must outlive the NAT by one hop to open it
	}
	m.shared.Lock()
	was := m.shared.findings
	m.shared.findings = found
	m.shared.Unlock()

	was.RTT, was.Hops = found.RTT, found.Hops // these alone are no news
	if !d.owed && !d.moved && reflect.DeepEqual(found, was) {
		return
	}
	moved := d.moved
	d.owed, d.moved = false, false
	if moved {
		m.redialTunnel()
	}
	reach.Endpoints = slices.Clone(reach.Endpoints)
	m.cfg.Events.Reached(reach, moved)
}

func behaviour(b nat.Behaviour) protocol.Behaviour {
	if b == "" {
		return protocol.Unknown
	}
	return protocol.Behaviour(b)
}

func (m *Mesh) finishClassification() {
	if !m.discovery.classified {
		m.discovery.classified = true
		close(m.classified)
	}
}
