package nat

import (
	"net/netip"
	"slices"
	"time"
)

// The life of a Punch, at both ends:
//
//	NewPunch ──► primed ── Start, or a check comes in ──► checking ──► open
//	 low-TTL packets open                                    │     kept alive, and moved
//	 our NAT, and die before theirs                          ▼     only by our own checks
//	                                                      Expired
//
// A packet that reaches a Linux router before that router has sent one the
// other way claims the port, so nothing goes out at full TTL until both ends
// are primed.

const (
	// punchTime is what the checks of a trusted address take.
	punchTime = 3 * time.Second
	// startTime bounds the wait for Start: by then a NAT may forget the priming.
	startTime = 12 * time.Second
	// maxLag is above any round trip that could carry a lecture.
	maxLag = 8 * time.Second
	// doubtfulDelay lets every likelier address answer first.
	doubtfulDelay = time.Second

	maxCandidates = 48
	maxLearned    = 16
)

// Candidate is an address at which the other end says that a channel listens.
type Candidate struct {
	Channel int
	Addr    netip.AddrPort
	// Local marks an address on a private network. It is preferred to IPv6,
	// which is preferred to IPv4.
	Local bool
	// Doubtful marks one that is tried only if no other answers at first.
	Doubtful bool
}

// PunchConfig sets up one end of a Punch.
type PunchConfig struct {
	// Session and Key are the same at both ends, and First is set at just one.
	Session uint64
	Key     []byte
	First   bool
	// Channels is the number of channels. Each has the socket of its number.
	Channels   int
	Candidates []Candidate
	// Seen is the address from which a third party saw the other end. It and
	// Trusted get more than a few checks, and it alone can be searched.
	Seen    netip.Addr
	Trusted []netip.Addr
	// Own is our Classifier's Result, and OtherMapping the other end's mapping.
	Own          Classification
	OtherMapping Behaviour
	// Search asks for a port search, at both ends.
	Search bool
	// Persist is for a link that has another way meanwhile: the Punch never
	// stops trying trusted addresses, and is quick to notice a dead path.
	Persist bool
	// Send sends a packet.
	Send func(Packet)
}

func (c *PunchConfig) searchChannel() int { return c.Channels - 1 }

// lowTTL returns a TTL that passes our NATs and should not reach the other end's.
func (c *PunchConfig) lowTTL() int {
	own := c.Own
	switch {
	case own.Hops > 0 && (own.distance == 0 || own.Hops < own.distance):
		return own.Hops
	case own.distance > 0:
		return max(minTTL, own.distance/2)
	case own.NAT && own.Done:
		return maxDistance / 2
	default:
		return minTTL + 1
	}
}

// Punch opens the channels of one link by authenticated STUN checks, and keeps
// them open.
type Punch struct {
	cfg     PunchConfig
	checker checker
	search  search
	// started is zero until Start.
	started time.Time
	rtt     time.Duration
	// lag is the longer of the two ends' round trips to the server, as far as it is known.
	lag    time.Duration
	proven []netip.Addr

	pairs []*pair
	// inUse and windows go by channel. All pairs in use have one rank.
	inUse   []*pair
	windows []window
}

// NewPunch returns a Punch that has sent its low-TTL packets.
func NewPunch(now time.Time, cfg PunchConfig) *Punch {
	cfg.Candidates = cfg.Candidates[:min(len(cfg.Candidates), maxCandidates)]
	p := &Punch{
		cfg:     cfg,
		checker: newChecker(cfg.Session, cfg.Key, cfg.First, now),
		search:  newSearch(&cfg),
		rtt:     cfg.Own.RTT,
		lag:     cfg.Own.RTT,
		inUse:   make([]*pair, cfg.Channels),
		windows: make([]window, cfg.Channels),
	}
	// Twice, since a wireless LAN may lose one before the NAT.
	data := opener()
	for range 2 {
		for _, c := range cfg.Candidates {
			if !c.Local && c.Channel >= 0 && c.Channel < cfg.Channels {
				cfg.Send(Packet{Socket: c.Channel, To: c.Addr, Data: data, TTL: cfg.lowTTL()})
			}
		}
	}
	if p.search.opens {
		p.openSearchSockets(cfg.lowTTL())
	}
	return p
}

// Start begins the checks, once both ends are primed. A second call does nothing.
func (p *Punch) Start(now time.Time) {
	if !p.started.IsZero() {
		return
	}
	p.started = now
	// Start has waited for both ends' word, so the wait shows how far the other is.
	p.lag = max(p.lag, min(now.Sub(p.checker.epoch), maxLag))
	for _, c := range p.cfg.Candidates {
		route := Route{Socket: c.Channel, Addr: c.Addr}
		if c.Channel < 0 || c.Channel >= p.cfg.Channels || p.find(route) != nil {
			continue
		}
		pr := &pair{Route: route, channel: c.Channel, rank: rankOf(c.Addr.Addr(), c.Local), next: now}
		switch {
		case p.wouldSpoil(pr):
		case p.trusts(c.Addr.Addr()):
			pr.quick, pr.late = trustedChecks, lateChecks
		default:
			pr.quick = claimedChecks
		}
		if c.Doubtful {
			pr.doubtful, pr.next = true, now.Add(doubtfulDelay+p.rtt)
		}
		p.pairs = append(p.pairs, pr)
	}
}

// wouldSpoil reports whether checks on a pair would leave from a port that the
// other end's NAT does not expect, and which a search, now or later, might probe.
func (p *Punch) wouldSpoil(pr *pair) bool {
	varies := p.search.opens || p.cfg.Own.Mapping.dependent()
	return varies && pr.rank == rankIPv4 && pr.channel == p.cfg.searchChannel()
}

func (p *Punch) trusts(addr netip.Addr) bool {
	return addr == p.cfg.Seen || slices.Contains(p.cfg.Trusted, addr) || slices.Contains(p.proven, addr)
}

func (p *Punch) find(route Route) *pair {
	for _, pr := range p.pairs {
		if pr.Route == route {
			return pr
		}
	}
	return nil
}

// best returns the rank of the pairs in use.
func (p *Punch) best() rank {
	for _, pr := range p.inUse {
		if pr != nil {
			return pr.rank
		}
	}
	return rankNone
}

// wants reports whether a pair that is not in use would be, if it answered.
func (p *Punch) wants(pr *pair) bool {
	best := p.best()
	return pr.rank < best || pr.rank == best && (p.inUse[pr.channel] == nil || pr.invited)
}

// Route returns the route of one of the Channels, if it is open.
func (p *Punch) Route(channel int) (Route, bool) {
	if pr := p.inUse[channel]; pr != nil {
		return pr.Route, true
	}
	return Route{}, false
}

// Local reports whether the open channels run between local addresses.
func (p *Punch) Local() bool {
	return p.best() == rankLocal
}

// Expired reports whether the time for opening has passed with no channel ever open.
func (p *Punch) Expired(now time.Time) bool {
	return len(p.proven) == 0 && !now.Before(p.deadline())
}

func (p *Punch) deadline() time.Time {
	if p.started.IsZero() {
		return p.checker.epoch.Add(startTime + p.lag)
	}
	// The other end's Start may be a round trip later, and its answer another.
	wait := punchTime + p.rtt + 2*p.lag
	if p.cfg.Search {
		wait += searchTime + time.Second - punchTime
	}
	return p.started.Add(wait)
}

// Verify checks every open channel at the next Tick, for a caller that doubts them.
func (p *Punch) Verify(now time.Time) {
	for _, pr := range p.inUse {
		if pr != nil && pr.misses == 0 {
			pr.next = now
		}
	}
}

// Tick sends what is due. It is to be called after every other method that takes
// the time, and at the time that it returns, unless that is zero.
func (p *Punch) Tick(now time.Time) (next time.Time) {
	if len(p.proven) == 0 && !p.Expired(now) {
		next = p.deadline()
	}
	if p.started.IsZero() {
		return next
	}
	for _, pr := range p.inUse {
		if pr != nil {
			next = earlier(next, p.keepAlive(now, pr))
		}
	}
	for _, pr := range p.pairs {
		if pr == p.inUse[pr.channel] || pr.quick+pr.late == 0 || !p.wants(pr) {
			continue
		}
		if !now.Before(pr.next) {
			pr.spend(now, p.cfg.Persist)
			p.check(now, pr)
		}
		next = earlier(next, pr.next)
	}
	return earlier(next, p.tickSearch(now))
}

func (p *Punch) keepAlive(now time.Time, pr *pair) (next time.Time) {
	if now.Before(pr.next) {
		return pr.next
	}
	if pr.misses >= maxMisses {
		p.inUse[pr.channel] = nil
		pr.late = lateChecks
		return time.Time{}
	}
	p.check(now, pr)
	pr.next = now.Add(max(missGap, p.rtt*5/4))
	return pr.next
}

func (p *Punch) check(now time.Time, pr *pair) {
	pr.misses++
	pr.lastSent = now
	p.cfg.Send(p.checker.request(now, pr.Socket, pr.Addr))
}
