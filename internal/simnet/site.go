package simnet

import (
	"cmp"
	"math/rand/v2"
	"net/netip"
	"time"
)

// SiteConfig describes a site. The zero value has public addresses and a
// perfect link.
type SiteConfig struct {
	NAT NAT
	// Outer is a provider's NAT in front of the site's own.
	Outer NAT
	// Timeout is how long the NATs keep an idle flow; 2 minutes by default.
	Timeout time.Duration
	Link    Link
}

// Link joins a site to the core. All but the rates apply to each direction.
// TCP feels Delay, and Loss as further delay.
type Link struct {
	// Delay is one way, so a round trip takes twice the sum of two sites'.
	Delay time.Duration
	// Jitter adds up to this much to each datagram, which reorders them.
	Jitter time.Duration
	// Loss and Duplicate are shares of the datagrams, from 0 to 1.
	Loss, Duplicate float64
	// Burst is the mean number lost in a row; 0 makes losses independent.
	Burst int
	// Up and Down are in bit/s at the IP level; 0 is no limit.
	Up, Down int64
	// Queue is the longest wait at a rate limit; 100 ms by default.
	Queue time.Duration
	// MTU, if set, drops larger IP packets without a word.
	MTU int
	// Hops is the routers between the site and the core; 3 by default. A TTL
	// of 8 then just reaches another site's router.
	Hops int
}

// Counters are what has crossed a site's link, in bytes at the IP level.
type Counters struct{ Sent, Received int64 }

// Site is a LAN, its router and its link.
type Site struct {
	net       *Internet
	random    *rand.Rand
	config    SiteConfig
	nats      []*translator // from the inside out
	machines  map[netip.Addr]*Machine
	public    netip.Addr
	unplugged bool
	up, down  direction
	counters  Counters
	from      map[*Site]int64
	// era counts the times that the NATs forgot their flows.
	era int
}

// direction is the state of one side of a link.
type direction struct {
	busy   time.Duration // until when the rate limit is taken
	losing bool
}

// Site adds a site, with no machines yet.
func (n *Internet) Site(config SiteConfig) *Site {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.sites++
	s := &Site{
		net: n, config: config, random: rand.New(rand.NewPCG(n.seed, uint64(n.sites))),
		machines: map[netip.Addr]*Machine{}, from: map[*Site]int64{},
	}
	s.public = n.allocate(s)
	s.resetNATs()
	return s
}

// Machine adds a site with one machine.
func (n *Internet) Machine(config SiteConfig) *Machine { return n.Site(config).Machine() }

func (s *Site) resetNATs() {
	s.era++
	s.nats = nil
	for _, kind := range []NAT{s.config.NAT, s.config.Outer} {
		if kind != Open {
			s.nats = append(s.nats, newTranslator(kind, s))
		}
	}
	if len(s.nats) > 0 {
		s.nats[len(s.nats)-1].addr = s.public
	}
}

func (s *Site) locked(change func()) {
	s.net.mu.Lock()
	defer s.net.mu.Unlock()
	change()
}

// PublicAddr is the outermost NAT's address, or the first machine's on an open site.
func (s *Site) PublicAddr() (addr netip.Addr) {
	s.locked(func() { addr = s.public })
	return addr
}

// Link returns the link's settings.
func (s *Site) Link() (link Link) {
	s.locked(func() { link = s.config.Link })
	return link
}

// SetLink changes the link for the datagrams that have yet to enter it.
func (s *Site) SetLink(link Link) { s.locked(func() { s.config.Link = link }) }

// SetNAT replaces the router, so all flows are forgotten, even if the kind is
// the same. Machines keep their addresses: it panics on a change to or from Open.
func (s *Site) SetNAT(kind NAT) {
	s.locked(func() {
		if (kind == Open) != (s.config.NAT == Open) {
			panic("simnet: a site cannot change to or from Open")
		}
		s.config.NAT = kind
		s.resetNATs()
	})
}

// Unplug cuts or restores the link, in silence. The LAN goes on working.
func (s *Site) Unplug(cut bool) {
	s.locked(func() {
		s.unplugged = cut
		s.net.resume()
	})
}

// Renumber gives the site another public address, and forgets all flows. On an
// open site it is the first machine's address that changes.
func (s *Site) Renumber() {
	s.locked(func() {
		old := s.public
		delete(s.net.routes, old)
		s.public = s.net.allocate(s)
		if m := s.machines[old]; m != nil {
			delete(s.machines, old)
			s.machines[s.public], m.addrs[0] = m, s.public
		}
		s.resetNATs()
	})
}

// Counters returns the totals so far.
func (s *Site) Counters() (c Counters) {
	s.locked(func() { c = s.counters })
	return c
}

// ReceivedFrom is the part of Counters.Received that came from another site.
func (s *Site) ReceivedFrom(other *Site) (bytes int64) {
	s.locked(func() { bytes = s.from[other] })
	return bytes
}

func (s *Site) hops() int { return cmp.Or(s.config.Link.Hops, 3) }

// cross returns when a packet that enters one side of the link leaves it, or
// false if it never does.
func (s *Site) cross(d *direction, rate int64, size int, at time.Duration) (time.Duration, bool) {
	link := &s.config.Link
	if s.unplugged || link.MTU > 0 && size > link.MTU {
		return 0, false
	}
	if rate > 0 {
		if d.busy-at > cmp.Or(link.Queue, 100*time.Millisecond) {
			return 0, false
		}
		d.busy = max(d.busy, at) + time.Duration(int64(size)*8*int64(time.Second)/rate)
		at = d.busy
	}
	if s.loses(d) {
		return 0, false
	}
	if link.Jitter > 0 {
		at += time.Duration(s.random.Int64N(int64(link.Jitter)))
	}
	return at + link.Delay, true
}

// loses steps a two-state (Gilbert) model whose mean loss is Link.Loss.
func (s *Site) loses(d *direction) bool {
	link := &s.config.Link
	chance := link.Loss
	if link.Burst > 1 && chance > 0 && chance < 1 {
		recovery := 1 / float64(link.Burst)
		if d.losing {
			chance = 1 - recovery
		} else {
			chance = recovery * link.Loss / (1 - link.Loss)
		}
	}
	d.losing = s.happens(chance)
	return d.losing
}

func (s *Site) happens(chance float64) bool { return chance > 0 && s.random.Float64() < chance }
