package nat

import (
	"net/netip"
	"time"
)

// Route joins one of our sockets to an address of the other end.
type Route struct {
	Socket int
	Addr   netip.AddrPort
}

// rank orders the ways to a peer, the best first.
type rank int

const (
	rankLocal rank = iota
	rankIPv6
	rankIPv4
	rankNone
)

func rankOf(addr netip.Addr, local bool) rank {
	switch {
	case local:
		return rankLocal
	case addr.Is6():
		return rankIPv6
	default:
		return rankIPv4
	}
}

const (
	// A trusted address gets enough checks for 20% loss each way, spread over
	// 3 s. One that is only claimed may be a stranger's, and gets few.
	trustedChecks = 14
	claimedChecks = 5
	// A channel that did not open is tried lateChecks more times, lateGap apart:
	// often enough that no NAT forgets it in between.
	lateChecks = 6
	lateGap    = 5 * time.Second

	// keepaliveGap fits twice into the 15 s after which the hastiest NATs forget.
	keepaliveGap = 6 * time.Second
	// watchGap notices a dead path within about 3 s.
	watchGap = 1500 * time.Millisecond
	// A channel is closed after maxMisses unanswered checks, missGap apart.
	maxMisses = 8
	missGap   = 200 * time.Millisecond
)

// pair is a route and the state of its checks.
type pair struct {
	Route
	channel int
	rank    rank
	// learned is set where the address is known from a check, not from a claim.
	learned  bool
	doubtful bool

	// quick and late count the checks still to be sent while the pair is not in use.
	quick, late int
	// misses counts the checks sent since the last answer.
	misses   int
	lastSent time.Time
	next     time.Time

	confirmed bool
	// invited is set while the pair may replace one of its rank, because the other
	// end has started to use it. Only checks after the serial invitedAt count.
	invited   bool
	invitedAt uint32
}

// grant allows n checks, the first of them at once.
func (p *pair) grant(now time.Time, n int) {
	// Two ends that trigger each other must not outrun the schedule by much.
	const minSpacing = 20 * time.Millisecond
	p.quick, p.misses = max(p.quick, n), 0
	p.next = now
	if now.Sub(p.lastSent) < minSpacing {
		p.next = p.lastSent.Add(minSpacing)
	}
}

// spend takes one check from the budget of a pair that is not in use, and
// schedules the next. With persist, late checks never run out.
func (p *pair) spend(now time.Time, persist bool) {
	switch {
	case p.quick > 0:
		p.quick--
	case !persist:
		p.late--
	}
	p.next = now.Add(lateGap)
	if p.quick > 0 {
		p.next = now.Add(time.Duration(50+25*min(p.misses, trustedChecks)) * time.Millisecond)
	}
}
