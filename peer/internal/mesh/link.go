package mesh

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"charms/internal/netio"
	"charms/internal/when"
	"charms/nat"
	"charms/protocol"
)

const (
	// maxLinks is far above what one uplink feeds.
	maxLinks = 8192
	// Each port search takes 256 sockets or 500 packets a second. One that has
	// waited searchWait for its turn has been given up by the other end.
	maxSearches = 2
	searchWait  = 12 * time.Second
	// tunnelAfter, plus two round trips, is how long UDP has to itself.
	tunnelAfter = time.Second
	// tunnelTime and tunnelRoundTrips allow for a proxy and TLS, twice.
	tunnelTime, tunnelRoundTrips = 12 * time.Second, 8
)

var (
	errTooManyLinks = errors.New("this peer has too many links")
	errSearchBusy   = errors.New("this peer is busy with other port searches")
	errNoAnswer     = errors.New("the other end did not answer on any address: a NAT or firewall between the two blocks UDP")
	errNotFound     = errors.New("the port search found no way through the NATs")
)

// link is one session's way to the other end.
type link struct {
	session *protocol.Session
	opened  time.Time
	due     time.Time
	ports   ports
	// punch is nil while the link waits for its turn at a port search.
	punch *nat.Punch
	// routes is what Events.Routed was last told, and routedAt when.
	routes   Routes
	routedAt time.Time
	// tunnelAt is when the link may take the tunnel, or zero for never.
	tunnelAt time.Time
	// wantsTunnel is set while the link is on the tunnel or waits for it.
	wantsTunnel bool
}

func (m *Mesh) open(now time.Time, session *protocol.Session) {
	if m.links[session.ID] != nil {
		return
	}
	if len(m.links) >= maxLinks {
		m.cfg.Events.Failed(session.ID, errTooManyLinks)
		return
	}
	session.Seen = session.Seen.Unmap()
	session.Search = session.Search && !m.cfg.NoPortSearch && !session.Reach.NoPortSearch
	l := &link{
		session: session,
		opened:  now,
		ports:   ports{set: m.sockets, shared: protocol.Channels, options: netio.Options{Buffer: socketBuffer}},
	}
	m.links[session.ID] = l
	if session.Tunnel && m.cfg.DialTunnel != nil {
		l.tunnelAt = now
		if own := m.discovery.primary(); own.Answered && session.Reach.UDP {
			l.tunnelAt = now.Add(tunnelAfter + 2*own.RTT)
		}
	}
	if session.Search {
		m.searches = append(m.searches, l)
	}
	if !session.Search || len(m.searches) <= maxSearches {
		m.prime(now, l)
	}
	m.advance(now, l)
}

func (m *Mesh) prime(now time.Time, l *link) {
	// The last resort runs beside the server, which may have seen it on loopback.
	var trusted []netip.Addr
	for _, server := range m.discovery.servers {
		if server.IsValid() && l.session.Tunnel {
			trusted = append(trusted, server.Addr())
		}
	}
	l.punch = nat.NewPunch(now, nat.PunchConfig{
		Session:      uint64(l.session.ID),
		Key:          l.session.CheckKey,
		First:        l.session.Side == protocol.SideRelayer,
		Channels:     protocol.Channels,
		Candidates:   m.candidates(l.session, l.ports.set),
		Seen:         l.session.Seen,
		Trusted:      trusted,
		Own:          *m.discovery.primary(),
		OtherMapping: nat.Behaviour(l.session.Reach.Mapping),
		Search:       l.session.Search,
		Persist:      !l.tunnelAt.IsZero(),
		Send:         m.sender(&l.ports),
	})
	m.cfg.Events.Primed(l.session.ID)
}

// advance lets a link do what is due, and tells Events what came of it.
func (m *Mesh) advance(now time.Time, l *link) {
	if l.punch == nil {
		l.due = l.opened.Add(searchWait)
		if !now.Before(l.due) {
			m.fail(now, l, errSearchBusy)
			return
		}
		m.wakeAt(l.due)
		return
	}

	l.due = m.onGrid(now, l.punch.Tick(now))
	if l.session.Search && !l.punch.Searching() {
		l.ports.keepSpares(l.punch.Needs)
		m.endSearch(now, l)
	}
	routes := l.udpRoutes()
	l.wantsTunnel = routes.Open == 0 && !l.tunnelAt.IsZero() && !now.Before(l.tunnelAt)
	if l.wantsTunnel {
		routes = m.tunnelRoutes(now, l.session.ID)
	}
	if routes.Path != "" && routes != l.routes {
		l.routes, l.routedAt = routes, now
		if !l.tunnelAt.IsZero() {
			l.tunnelAt = now // should UDP die, there is no reason to wait
		}
		m.cfg.Events.Routed(l.session.ID, routes)
	}
	if l.routedAt.IsZero() {
		if err := m.failure(now, l); err != nil {
			m.fail(now, l, err)
			return
		}
	}
	m.wakeAt(l.due)
}

// failure says why a link that has not opened never will, or sets when to look again.
func (m *Mesh) failure(now time.Time, l *link) error {
	expired := l.punch.Expired(now)
	switch giveUp := l.tunnelAt.Add(tunnelTime + tunnelRoundTrips*m.discovery.slowest()); {
	case l.tunnelAt.IsZero() && !expired:
	case l.tunnelAt.IsZero() && l.session.Search:
		return errNotFound
	case l.tunnelAt.IsZero():
		return errNoAnswer
	case now.Before(l.tunnelAt):
		l.due = when.Sooner(l.due, l.tunnelAt)
	case now.Before(giveUp):
		l.due = when.Sooner(l.due, giveUp)
	default:
		return fmt.Errorf("UDP does not pass, and neither does the tunnel to the server: %w", m.tunnel.trouble())
	}
	return nil
}

// udpRoutes returns the punch's routes, or the zero Routes if it has none.
func (l *link) udpRoutes() Routes {
	var routes Routes
	var first Route
	for channel := range routes.Channels {
		r, ok := l.punch.Route(channel)
		if !ok {
			continue
		}
		routes.Channels[channel] = Route{Writer: l.ports.conn(r.Socket), Addr: r.Addr}
		if routes.Open++; routes.Open == 1 {
			first = routes.Channels[channel]
		}
	}
	switch {
	case routes.Open == 0:
		return routes
	case l.punch.Local():
		routes.Path = protocol.PathLocal
	case l.session.Search && routes.Open == 1 && first.Addr.Addr() == l.session.Seen:
		routes.Path = protocol.PathSearched
	default:
		routes.Path = protocol.PathPublic
	}
	for channel, r := range routes.Channels {
		if r.Writer == nil {
			routes.Channels[channel] = first
		}
	}
	return routes
}

func (m *Mesh) anyLinkOnUDP() bool {
	for _, l := range m.links {
		if l.punch != nil && l.udpRoutes().Open > 0 {
			return true
		}
	}
	return false
}

// endSearch passes a link's turn at a port search, if it has one, to the next.
func (m *Mesh) endSearch(now time.Time, l *link) {
	i := slices.Index(m.searches, l)
	if i < 0 {
		return
	}
	m.searches = slices.Delete(m.searches, i, i+1)
	if i < maxSearches && len(m.searches) >= maxSearches {
		next := m.searches[maxSearches-1]
		m.prime(now, next)
		m.advance(now, next)
	}
}

func (m *Mesh) fail(now time.Time, l *link, reason error) {
	m.forget(now, l)
	m.cfg.Events.Failed(l.session.ID, reason)
}

func (m *Mesh) forget(now time.Time, l *link) {
	delete(m.links, l.session.ID)
	l.ports.closeSpares()
	m.endSearch(now, l)
}
