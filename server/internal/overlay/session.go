package overlay

import (
	"encoding/binary"
	"fmt"
	"io"
	"slices"
	"time"

	"charms/internal/when"
	"charms/nat"
	"charms/protocol"
	"charms/server/internal/guard"
	"charms/server/internal/live"
)

// This file is the life of a session.
//
//	plan ─► announce ─► both Primed ─► Punch ─► Active ─► close
//	            └──────── a deadline at each step ─► fail ─┘

const (
	// primeWithin allows for two round trips of 700 ms and a lost segment.
	primeWithin = 4 * time.Second
	// openWithin and searchWithin are longer than the peers' own limits, and catch a peer that says nothing.
	openWithin   = 12 * time.Second
	searchWithin = 30 * time.Second
	// switchWithin is how long a host may take to play a main that is open.
	switchWithin = 5 * time.Second
	// A link that is lost within diesYoung is not worth opening again at once.
	diesYoung = 10 * time.Second
	// A session is forgotten when both its ends have been offline this long:
	// soon if it leads nowhere, and late if a loop might depend on it.
	forgetLeafAfter  = 30 * time.Second
	forgetInnerAfter = 10 * time.Minute

	keySize = 16
)

type session struct {
	id            protocol.SessionID
	host, relayer *seat

	// candidate is set for one that is neither a main nor a backup.
	candidate            bool
	fill, tunnel, search bool
	// local is set if it stays on a LAN, or is expected to; unsure if it may well not open.
	local, unsure bool

	// announced is unset while it only holds its place, and neither end knows of it.
	announced bool
	// primed, vouched and open hold what each end has said, by end.
	primed, vouched, open [2]bool
	state                 protocol.LinkState
	closed                bool
	path                  protocol.Path
	channels              int

	created, opened time.Time
	// deadline is when its next step must have been taken, if there is one.
	deadline time.Time
	booked   promise
	probe    probe
}

// sessionEnd is one end of a session, as an index.
type sessionEnd int

const (
	relayerEnd sessionEnd = iota
	hostEnd
)

// end returns the end that a node is, if any.
func (s *session) end(n *node) (sessionEnd, bool) {
	if s.host.node == n {
		return hostEnd, true
	}
	return relayerEnd, s.relayer.node == n
}

func (s *session) isBackup() bool {
	return !s.candidate && s != s.host.main && s != s.host.next
}

// plan makes a session and books its place. It is a backup unless changed before announce.
func (o *Overlay) plan(relayer, host *seat, r route, fill bool) *session {
	s := &session{
		host: host, relayer: relayer, fill: fill,
		tunnel: relayer.node.isLastResort() || host.node.isLastResort(),
		search: r.verdict == nat.Search, local: r.local, unsure: r.local || r.verdict != nat.Direct,
		state: protocol.Punching, created: o.now, vouched: [2]bool{true, true},
	}
	for s.id == 0 || o.sessions[s.id] != nil {
		s.id = protocol.SessionID(binary.BigEndian.Uint64(o.random(8)) >> 1)
	}
	s.countSearch(1)
	o.attach(s)
	return s
}

func (o *Overlay) attach(s *session) {
	o.sessions[s.id] = s
	s.host.ups = append(s.host.ups, s)
	s.relayer.downs.add(s)
	o.book(s)
}

func (s *session) countSearch(by int) {
	if s.search {
		s.host.node.searches += by
		s.relayer.node.searches += by
	}
}

func (o *Overlay) random(size int) []byte {
	b := make([]byte, size)
	if _, err := io.ReadFull(o.config.Rand, b); err != nil {
		panic("overlay: no randomness for keys: " + err.Error())
	}
	return b
}

// announce tells both ends to open a session.
func (o *Overlay) announce(s *session) {
	s.announced, s.created = true, o.now
	o.setDeadline(s, primeWithin)
	if s.tunnel {
		o.out.OpenTunnel(s.id, s.relayer.node.ID, s.host.node.ID)
	}
	role := protocol.Backup
	if s == s.host.next {
		role = protocol.Main
	} else if s.candidate {
		role = protocol.Candidate
	}
	st, down, up, check := s.host.stream, o.random(keySize), o.random(keySize), o.random(keySize)
	tell := func(to, peer *node, side protocol.Side, send, receive protocol.Key) {
		o.send(to, &protocol.Session{
			ID: s.id, Stream: st.name, Media: st.media, Rate: st.rate, Role: role, Side: side, Fill: s.fill,
			Peer: peer.ID, PeerName: peer.Name, Reach: peer.profile.Reach, Seen: o.publicAddr(peer),
			Search: s.search, Tunnel: s.tunnel, SendKey: send, ReceiveKey: receive, CheckKey: check,
		})
	}
	tell(s.relayer.node, s.host.node, protocol.SideRelayer, down, up)
	tell(s.host.node, s.relayer.node, protocol.SideHost, up, down)
}

func (o *Overlay) setDeadline(s *session, within time.Duration) {
	s.deadline = o.now.Add(within)
	o.wake(s.host, s.deadline)
}

func (o *Overlay) prime(s *session, end sessionEnd) {
	if s.state != protocol.Punching || s.primed[end] {
		return
	}
	s.primed[end] = true
	if !s.primed[1-end] {
		return
	}
	o.send(s.relayer.node, &protocol.Punch{Session: s.id})
	o.send(s.host.node, &protocol.Punch{Session: s.id})
	if s.search {
		o.setDeadline(s, searchWithin)
	} else {
		o.setDeadline(s, openWithin)
	}
}

// reportState takes in a SessionState from one end.
func (o *Overlay) reportState(s *session, end sessionEnd, m *protocol.SessionState) {
	switch m.State {
	case protocol.Active:
		o.markOpen(s, end, m)
	case protocol.Failed, protocol.Lost:
		s.vouched[end] = false // it has forgotten the session, and needs no Close
		reason := clip(m.Reason)
		if s.state == protocol.Punching {
			o.fail(s, reason)
			return
		}
		if o.now.Sub(s.opened) < diesYoung {
			o.avoid(s, 500*time.Millisecond, "the last link to it did not hold")
		}
		o.suspectNode([2]*node{s.host.node, s.relayer.node}[end])
		o.close(s, "the link was lost: "+reason)
	}
}

// markOpen notes that one end has the link. It counts as open by the host's word.
func (o *Overlay) markOpen(s *session, end sessionEnd, m *protocol.SessionState) {
	s.open[end] = true
	o.touch(s.host)
	if end != hostEnd {
		return
	}
	s.setPath(m)
	if s.unsure && !s.local && !s.tunnel && nearby(s.host.node, s.relayer.node) {
		f := s.host.node.failureWith(s.relayer.node)
		f.apart = true
		s.host.node.remember(s.relayer.node, f)
	}
	o.book(s)
	if s.state == protocol.Active {
		return
	}
	s.countSearch(-1)
	s.state, s.opened, s.deadline = protocol.Active, o.now, time.Time{}
	if !s.tunnel {
		s.host.node.clearStrikes()
		s.relayer.node.clearStrikes()
	}
	if s == s.host.next {
		o.awaitSwitch(s)
	}
	o.config.Recorder.SessionOpened(s.view())
}

func (s *session) setPath(m *protocol.SessionState) {
	if slices.Contains([]protocol.Path{protocol.PathLocal, protocol.PathPublic, protocol.PathSearched, protocol.PathTunnel}, m.Path) {
		s.path = m.Path
	}
	s.channels = min(max(m.Channels, 0), protocol.Channels)
	// Peers without NAT reach each other by their own addresses from afar, too.
	a, b := s.host.node, s.relayer.node
	s.local = s.path == protocol.PathLocal && !s.tunnel && (guard.SiteOf(a.seen) == guard.SiteOf(b.seen) || !a.seen.IsValid() || !b.seen.IsValid())
}

// fail closes a session that did not open, and remembers that.
func (o *Overlay) fail(s *session, reason string) {
	host, relayer := s.host.node, s.relayer.node
	first := 5 * time.Second
	if s.tunnel {
		first = time.Second // there is nothing else to try
	} else {
		host.strikes++
		relayer.misses++
		if host.strikes >= quickSearches {
			host.restUntil = o.now.Add(first << min(host.strikes-quickSearches, 5))
		}
	}
	o.avoid(s, first, "a punch between the two failed")
	o.record(host, live.Event{Kind: live.EventPunchFailed, Stream: s.host.stream.name, To: relayer.Name, Detail: reason})
	o.close(s, "the link did not open: "+reason)
}

// expireSessions ends those of a host's sessions that have missed a deadline.
func (o *Overlay) expireSessions(h *seat) {
	for _, s := range slices.Clone(h.ups) {
		relayer := s.relayer.node
		if !h.node.online && !relayer.online {
			after := forgetLeafAfter
			if h.downs.len() > 0 && !s.fill {
				after = forgetInnerAfter
			}
			if o.reached(h, when.Later(h.node.since, relayer.since).Add(after)) {
				o.close(s, "both ends have left")
			}
			continue
		}
		switch {
		case s.oneSided() && (s != h.main || !s.vouched[hostEnd]) && o.reached(h, s.created.Add(claimsLast)):
			o.shelveSession(s)
		case s.deadline.IsZero() || !o.reached(h, s.deadline):
		case s.state == protocol.Active && !h.node.online:
			// It may well have switched, and says so when it is back.
		case s.state == protocol.Active:
			o.avoid(s, 10*time.Second, "the host could not play from it")
			o.close(s, "the host did not switch to it")
		case s.primed == [2]bool{true, true}:
			o.fail(s, "neither end reported on it in time")
		default:
			for end, n := range [2]*node{relayer, h.node} {
				if !s.primed[end] {
					o.suspectNode(n)
				}
			}
			o.avoid(s, time.Second, "it did not answer in time")
			o.close(s, fmt.Sprintf("an end did not answer within %v", primeWithin))
		}
	}
}

// close ends a session, and tells the ends that know of it.
func (o *Overlay) close(s *session, reason string) {
	if s.closed {
		return
	}
	h, r := s.host, s.relayer
	if s.announced {
		o.config.Recorder.SessionEnded(s.view(), o.now, reason)
		for end, n := range [2]*node{r.node, h.node} {
			if s.vouched[end] {
				o.send(n, &protocol.Close{Session: s.id, Reason: reason})
			}
		}
		if s.tunnel {
			o.out.CloseTunnel(s.id)
		}
	}
	if s.state == protocol.Punching {
		s.countSearch(-1)
	}
	s.closed = true
	delete(o.sessions, s.id)
	h.ups = slices.DeleteFunc(h.ups, func(up *session) bool { return up == s })
	r.downs.remove(s)
	o.book(s)
	switch s {
	case h.main:
		h.lostMain = r.node.Name
		o.setFeeds(h, nil, h.next)
	case h.next:
		o.setFeeds(h, h.main, nil)
	default:
		h.backupRetry.at = time.Time{}
	}
	o.touch(h)
	o.touch(r)
}
