package nat

import (
	"net/netip"
	"slices"
	"time"

	"github.com/pion/stun/v2"
)

// This file holds what a Punch does on hearing from the other end. A check of
// theirs is answered, and teaches us an address. Only an answer to a check of
// ours puts an address to use.

// Handle takes a datagram that a socket received. What is not a fresh check or
// answer from the other end is ignored.
func (p *Punch) Handle(now time.Time, socket int, from netip.AddrPort, data []byte) {
	m, ok := p.checker.open(data)
	if !ok || from.Port() == 0 {
		return
	}
	route, id := Route{Socket: socket, Addr: from}, m.TransactionID
	channel := min(socket, p.cfg.searchChannel())
	switch m.Type {
	case stun.BindingRequest:
		if !p.windows[channel].admit(serialOf(id)) {
			return
		}
		p.Start(now) // the other end was told to start, so both are primed
		if p.admitBySearch(route) {
			p.cfg.Send(Packet{Socket: socket, To: from, Data: p.checker.seal(stun.BindingSuccess, id)})
			p.checked(now, p.pairFor(route, channel))
		}
	case stun.BindingSuccess:
		if rtt, ok := p.checker.roundTrip(now, id, socket, from, p.lag); ok && p.admitBySearch(route) {
			p.rtt = rtt
			p.answered(now, p.pairFor(route, channel), serialOf(id))
		}
	}
}

// pairFor returns the pair of a route, which it learns if need be.
func (p *Punch) pairFor(route Route, channel int) *pair {
	if pr := p.find(route); pr != nil {
		return pr
	}
	// A private address that the other end did not name is an inner NAT's.
	addr := route.Addr.Addr()
	local := addr.IsPrivate()
	if i := slices.IndexFunc(p.cfg.Candidates, func(c Candidate) bool { return c.Addr.Addr() == addr }); i >= 0 {
		local = p.cfg.Candidates[i].Local
	}
	if len(p.pairs) >= len(p.cfg.Candidates)+maxLearned {
		idle := func(pr *pair) bool { return pr.learned && pr != p.inUse[pr.channel] }
		if i := slices.IndexFunc(p.pairs, idle); i >= 0 {
			p.pairs = slices.Delete(p.pairs, i, i+1)
		}
	}
	pr := &pair{Route: route, channel: channel, rank: rankOf(addr, local), learned: true}
	p.pairs = append(p.pairs, pr)
	return pr
}

// checked follows the other end's check on a pair.
func (p *Punch) checked(now time.Time, pr *pair) {
	current := p.inUse[pr.channel]
	if pr == current {
		// Our answer has kept the NAT open, so one end's keepalives do for both.
		if pr.misses == 0 && !p.cfg.Persist {
			pr.next = now.Add(keepaliveGap + time.Second)
		}
		return
	}
	if current != nil && !pr.invited && (!pr.confirmed || current.misses > 1) {
		pr.invited, pr.invitedAt = true, p.checker.serial
	}
	if p.trusts(pr.Addr.Addr()) {
		pr.grant(now, trustedChecks)
	} else {
		pr.grant(now, claimedChecks)
	}
}

// answered follows the answer to our check with this serial on a pair.
func (p *Punch) answered(now time.Time, pr *pair, serial uint32) {
	if pr != p.inUse[pr.channel] {
		if pr.invited && serial <= pr.invitedAt && p.inUse[pr.channel] != nil {
			return
		}
		if p.wants(pr) {
			p.use(now, pr)
		}
	}
	pr.confirmed, pr.invited = true, false
	pr.quick, pr.late, pr.misses = 0, 0, 0
	pr.next = now.Add(keepaliveGap)
	if p.cfg.Persist {
		pr.next = now.Add(watchGap)
	}
}

func (p *Punch) use(now time.Time, pr *pair) {
	if pr.rank < p.best() {
		// Should the better path die, the old one is worth another try.
		for _, worse := range p.inUse {
			if worse != nil {
				worse.late = lateChecks
			}
		}
		clear(p.inUse)
	}
	p.inUse[pr.channel] = pr

	// The address is the other end's for certain, so its other channels may have
	// all the checks that they need.
	addr := pr.Addr.Addr()
	if slices.Contains(p.proven, addr) {
		return
	}
	p.proven = append(p.proven[max(0, len(p.proven)-maxLearned):], addr)
	for _, sibling := range p.pairs {
		if sibling.doubtful && sibling.lastSent.IsZero() {
			sibling.quick, sibling.late = 0, 0
		}
		if sibling.Addr.Addr() != addr || sibling.confirmed || p.search.winner != 0 {
			continue
		}
		if sibling.quick == 0 {
			sibling.next = now
		}
		sibling.quick, sibling.late = trustedChecks, lateChecks
	}
}
