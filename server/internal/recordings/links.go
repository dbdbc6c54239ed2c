package recordings

import (
	"cmp"
	"encoding/binary"
	"io"
	"slices"
	"time"

	"charms/internal/recording"
	"charms/nat"
	"charms/protocol"
	"charms/server/internal/live"
)

// This file links a host to the holders of a recording.

const (
	// A host takes from maxSources holders at once, over all recordings, and a holder gives to maxServed.
	maxSources, maxServed = 3, 4
	// maxTunnelled bounds what the past takes of the server's own line.
	maxTunnelled = 8
	// maxTried ends a round among very many holders.
	maxTried = 12
	// primeWithin allows for a few round trips of 4 s.
	primeWithin = 20 * time.Second
	// After maxFailures links that led nowhere, the last of them with the
	// tunnel, a holder counts as away for failureRest.
	maxFailures = 3
	failureRest = 5 * time.Minute
	// maxRemembered bounds a host's failures.
	maxRemembered = 64

	keySize = 16
)

type session struct {
	id           protocol.SessionID
	record       *record
	holder, host *node
	way          way
	network      Network
	created      time.Time
	primed       map[*node]bool
}

// way is how a link is opened, the cheapest first.
type way int

const (
	punched way = iota
	searched
	tunnelled
)

// failure counts the links to one holder that ended before it had given all.
type failure struct {
	count int
	at    time.Time
}

// candidate is a holder that a host might be linked to.
type candidate struct {
	*node
	copy    *holding
	contact live.Contact
	way     way
	// needed says that the round cannot end without it; the others only add speed.
	needed bool
}

// fetch opens what links it can, and tells the host how many holders are left.
func (b *Broker) fetch(host *node, m *protocol.Fetch, network Network, now time.Time) {
	answer := &protocol.Fetching{Recording: m.Recording}
	defer func() { host.conn.Send(answer) }()
	r := b.register.records[m.Recording]
	if r == nil || !host.allows(r.Stream) {
		answer.Away = true
		return
	}
	own, ready := network.Contact(host.ID)
	if !ready {
		answer.Left = 1
		return
	}
	tried, linked := m.Tried[:min(len(m.Tried), 2*maxTried)], 0
	for s := range host.sessions {
		if s.host == host && s.record == r {
			tried, linked = append(tried, s.holder.ID), linked+1
		}
	}
	candidates, away := b.candidates(host, r, tried, network, now)
	answer.Away = away
	for _, c := range candidates {
		wanted := c.needed && len(tried) < maxTried || c.way == punched && len(tried) < maxSources
		if wanted && (c.way == punched || linked == 0) && b.hasRoom(host, c) {
			b.open(&session{record: r, holder: c.node, host: host, way: c.way, network: network, created: now}, c.contact, own)
			tried, linked = append(tried, c.ID), linked+1
		} else if c.needed && len(tried) < maxTried {
			answer.Left++
		}
	}
	answer.Left += linked
}

// candidates returns the holders that may have something for a host, the best
// first, and whether one that has more cannot be had.
func (b *Broker) candidates(host *node, r *record, tried []protocol.NodeID, network Network, now time.Time) (all []candidate, away bool) {
	own := cmp.Or(r.copies[host.ID], &holding{})
	// A copy that is like one already tried has nothing more either.
	known := []uint64{own.Shape}
	for _, id := range tried {
		if h := r.copies[id]; h != nil && !b.linked(host, id, r) {
			known = append(known, h.Shape)
		}
	}
	for id, h := range r.copies {
		if id == host.ID || slices.Contains(tried, id) || h.Shape != 0 && slices.Contains(known, h.Shape) {
			continue
		}
		fuller := h.Packets > own.Packets
		c := candidate{node: b.nodes[id], copy: h}
		c.needed = h.Source || fuller && (len(tried) == 0 || own.Packets < recording.Nearly(r.Recording, h.Packets))
		f, online := host.failures[id], false
		if now.Sub(f.at) > failureRest {
			f = failure{}
			delete(host.failures, id)
		}
		if c.node != nil {
			c.contact, online = network.Contact(id)
		}
		if !online || !c.keeps || !c.contact.Relay || !c.allows(r.Stream) || f.count >= maxFailures {
			away = away || fuller && r.over
			continue
		}
		switch verdict := network.Verdict(id, host.ID); {
		case verdict == nat.Impossible || f.count == maxFailures-1:
			c.way = tunnelled
		case verdict == nat.Search:
			c.way = searched
		}
		all = append(all, c)
	}
	partial := func(c candidate) bool { return c.copy.Packets < recording.Nearly(r.Recording, r.told.Packets) }
	slices.SortFunc(all, func(a, b candidate) int {
		// Dishes come last among equals, since every live stream starts on their uplinks.
		return cmp.Or(order(partial(a), partial(b)), cmp.Compare(a.way, b.way), cmp.Compare(len(a.sessions), len(b.sessions)),
			order(a.copy.Source, b.copy.Source), cmp.Compare(b.copy.Packets, a.copy.Packets), cmp.Compare(a.ID, b.ID))
	})
	return all, away
}

// order puts false before true.
func order(a, b bool) int {
	switch {
	case a == b:
		return 0
	case b:
		return -1
	}
	return 1
}

func (b *Broker) linked(host *node, holder protocol.NodeID, r *record) bool {
	return count(host.sessions, func(s *session) bool { return s.host == host && s.holder.ID == holder && s.record == r }) > 0
}

func count(sessions map[*session]bool, counts func(*session) bool) (n int) {
	for s := range sessions {
		if counts(s) {
			n++
		}
	}
	return n
}

func (b *Broker) hasRoom(host *node, c candidate) bool {
	// One search at a time leaves each end room for that of a live link.
	searching := func(s *session) bool { return s.way == searched && time.Since(s.created) < primeWithin }
	tunnels := 0
	if c.way == tunnelled {
		for _, s := range b.sessions {
			if s.way == tunnelled {
				tunnels++
			}
		}
	}
	// Each recording may have one holder, so that a long download does not hold up a viewer of another.
	sources := count(host.sessions, func(s *session) bool { return s.host == host })
	alone := count(host.sessions, func(s *session) bool { return s.host == host && s.record.copies[c.ID] == c.copy }) == 0
	return (sources < maxSources || alone && sources < 2*maxSources) && tunnels < maxTunnelled &&
		count(c.sessions, func(s *session) bool { return s.holder == c.node }) < maxServed &&
		(c.way != searched || count(host.sessions, searching)+count(c.sessions, searching) == 0)
}

func (b *Broker) bytes(size int) []byte {
	data := make([]byte, size)
	if _, err := io.ReadFull(b.random, data); err != nil {
		panic("recordings: no randomness for keys: " + err.Error())
	}
	return data
}

func (b *Broker) open(s *session, holder, host live.Contact) {
	for s.id == 0 || b.sessions[s.id] != nil {
		s.id = protocol.SessionID(binary.BigEndian.Uint64(b.bytes(8)) >> 1)
	}
	s.primed = map[*node]bool{}
	b.sessions[s.id], s.holder.sessions[s], s.host.sessions[s] = s, true, true
	if s.way == tunnelled {
		s.network.OpenTunnel(s.id, s.holder.ID, s.host.ID)
	}
	down, up, check := b.bytes(keySize), b.bytes(keySize), b.bytes(keySize)
	tell := func(to, peer *node, contact live.Contact, side protocol.Side, send, receive protocol.Key) {
		to.conn.Send(&protocol.FetchSession{Recording: s.record.ID, Session: protocol.Session{
			ID: s.id, Stream: s.record.Stream, Side: side, Peer: peer.ID, PeerName: peer.Name, Reach: contact.Reach, Seen: contact.Seen,
			Search: s.way == searched, Tunnel: s.way == tunnelled, SendKey: send, ReceiveKey: receive, CheckKey: check,
		}})
	}
	tell(s.holder, s.host, host, protocol.SideRelayer, down, up)
	tell(s.host, s.holder, holder, protocol.SideHost, up, down)
}

// primed reports whether the session is one of the node's for the past.
func (b *Broker) primed(n *node, id protocol.SessionID) bool {
	s := b.sessions[id]
	if !n.sessions[s] {
		return false
	}
	if !s.primed[n] && len(s.primed) == 1 {
		s.holder.conn.Send(&protocol.Punch{Session: id})
		s.host.conn.Send(&protocol.Punch{Session: id})
	}
	s.primed[n] = true
	return true
}

// closed counts an end with a reason as a failure.
func (b *Broker) closed(n *node, m *protocol.Close, now time.Time) bool {
	s := b.sessions[m.Session]
	if !n.sessions[s] {
		return false
	}
	b.close(s, n, m.Reason)
	if n == s.host && m.Reason == "" {
		delete(n.failures, s.holder.ID)
	} else {
		s.fail(now)
	}
	return true
}

func (s *session) fail(now time.Time) {
	if failures := s.host.failures; len(failures) < maxRemembered || failures[s.holder.ID].count > 0 {
		failures[s.holder.ID] = failure{failures[s.holder.ID].count + 1, now}
	}
}

// close tells the ends, but for the one that knows.
func (b *Broker) close(s *session, knows *node, reason string) {
	const maxReason = 200
	delete(b.sessions, s.id)
	if s.way == tunnelled {
		s.network.CloseTunnel(s.id)
	}
	for _, end := range []*node{s.holder, s.host} {
		if delete(end.sessions, s); end != knows {
			end.conn.Send(&protocol.Close{Session: s.id, Reason: reason[:min(len(reason), maxReason)]})
		}
	}
}

// expire ends the sessions that an end never took up. The ends watch over the others.
func (b *Broker) expire(now time.Time) {
	for _, s := range b.sessions {
		if len(s.primed) < 2 && now.Sub(s.created) > primeWithin {
			b.close(s, nil, "the other end did not answer")
			s.fail(now)
		}
	}
}
