package nat

import (
	"net/netip"
	"time"
)

// A port search joins a NAT that picks a new port for each destination to one
// that lets in only the ports that it has sent to:
//
//	opener                                        prober
//	256 spare sockets ── low TTL ──► ×            one socket, whose port is known
//	one of them       ◄── checks to ports all over the opener's address ──
//	that one          ── answer and checks ──►
//
// The opener's packets must not arrive before the probe has left: they would
// spoil the prober's port on a Linux router.

const (
	// With 256 ports open among 64,512, all of 2,048 probes miss once in 3,400
	// searches, or once in 670 at 20% loss. The first hit takes 250 on average.
	searchSockets = 256
	searchProbes  = 2048
	// 500 probes a second are 384 kbit/s.
	probeBurst = 10
	probeGap   = 20 * time.Millisecond
	searchTime = 5 * time.Second

	firstPort = 1024
	portCount = 1<<16 - firstPort
	// portStride shares no factor with portCount, so no port is probed twice. As
	// its golden section, it soon lands in any block of consecutive ports too.
	portStride = 39871

	// An opener that had to guess its TTL raises it after raiseAfter, by when
	// 98 searches in 100 have ended if the guess was right.
	raiseAfter = 2 * time.Second
)

// search is one end of a port search. The zero value is none.
type search struct {
	opens, probes bool
	// target is the prober's socket, or holds the opener's address.
	target netip.AddrPort
	next   time.Time
	sent   int
	// winner is the opener's socket that was hit.
	winner int
}

// newSearch gives the opening to the end whose mapping varies more.
func newSearch(cfg *PunchConfig) search {
	variance := func(b Behaviour) int {
		switch {
		case b == EndpointIndependent:
			return 0
		case b.dependent():
			return 2
		default:
			return 1
		}
	}
	if !cfg.Search {
		return search{}
	}
	own, other := variance(cfg.Own.Mapping), variance(cfg.OtherMapping)
	for _, c := range cfg.Candidates {
		if c.Channel == cfg.searchChannel() && c.Addr.Addr() == cfg.Seen {
			return search{opens: own > other, probes: own < other, target: c.Addr}
		}
	}
	return search{}
}

// Searching reports whether a port search is under way, or waits for Start.
func (p *Punch) Searching() bool {
	return p.search.opens || p.search.probes
}

// Needs reports whether a spare socket is still of use.
func (p *Punch) Needs(socket int) bool {
	return p.search.opens || socket == p.search.winner
}

func (p *Punch) openSearchSockets(ttl int) {
	data := opener()
	for i := range searchSockets {
		p.cfg.Send(Packet{Socket: p.cfg.Channels + i, To: p.search.target, Data: data, TTL: ttl})
	}
}

// admitBySearch notes that the other end was heard on a route, and reports
// whether the route may be used: of the spare sockets, only the first one hit may.
func (p *Punch) admitBySearch(r Route) bool {
	s := &p.search
	if r.Socket < p.cfg.Channels {
		if r.Socket == p.cfg.searchChannel() && r.Addr.Addr() == s.target.Addr() {
			s.probes = false
		}
		return true
	}
	if s.opens {
		s.opens, s.winner = false, r.Socket
	}
	return r.Socket == s.winner
}

func (p *Punch) tickSearch(now time.Time) (next time.Time) {
	s := &p.search
	end := p.started.Add(searchTime + p.lag)
	if p.best() != rankNone || !now.Before(end) {
		s.opens, s.probes = false, false
	}
	switch {
	case s.opens:
		raiseAt := p.started.Add(raiseAfter + p.lag)
		if now.Before(raiseAt) {
			return raiseAt
		}
		if ttl := p.cfg.Own.distance - 1; s.sent == 0 && ttl > p.cfg.lowTTL() {
			s.sent++
			p.openSearchSockets(ttl)
		}
		return end
	case s.probes && s.sent < searchProbes:
		if !now.Before(s.next) {
			p.probePorts(now)
		}
		return s.next
	case s.probes:
		return end
	default:
		return time.Time{}
	}
}

func (p *Punch) probePorts(now time.Time) {
	s := &p.search
	for range min(probeBurst, searchProbes-s.sent) {
		port := firstPort + (p.cfg.Session%portCount+uint64(s.sent)*portStride)%portCount
		to := netip.AddrPortFrom(s.target.Addr(), uint16(port))
		p.cfg.Send(p.checker.request(now, p.cfg.searchChannel(), to))
		s.sent++
	}
	s.next = now.Add(probeGap)
}
