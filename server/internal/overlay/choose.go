package overlay

import (
	"net/netip"
	"slices"
	"time"

	"charms/nat"
	"charms/protocol"
)

// This file finds the best main for a host. Each drawback of a relayer costs
// points, and the cheapest wins.

const (
	costPerHop      = 20
	rttPerPoint     = 4 * time.Millisecond // so a hop is worth 80 ms
	costFullLoad    = 10
	costUnsure      = 15  // the punch may fail
	costPerMiss     = 25  // its last punches did
	costAiling      = 150 // its own feed is in trouble
	costReserve     = 300 // the host would take room that backups count on
	costTooDeep     = 600
	costTooYoung    = 700 // it lacks what a host without a main has missed
	costNarrowPath  = 800
	costDeaf        = 2000 // a dish that hears nothing while another does
	bonusOpen       = 8    // a link to it is open already
	bonusOnlyFeed   = 1000 // … and the host has nothing to play
	bonusFootprint  = 45
	bonusNeighbour  = 1200
	clearGain       = 32 // what a move must save: more than a hop, or load, can give alone
	unaffordable    = 1 << 30
	looksPerList    = 256 // bounds the relayers of one level that a search looks at
	choicesPerLevel = 12  // … and those that it weighs
)

// lostWithin is how long a main may have been silent before it is reported lost.
const lostWithin = 4 * time.Second

// choice is a relayer that a host could be given. The zero value is none.
type choice struct {
	relayer *seat
	route   route
	cost    int
	// reserved is set if it leaves every reserve whole.
	reserved bool
}

func (c choice) found() bool { return c.relayer != nil }

func (c choice) price() int {
	if !c.found() {
		return unaffordable
	}
	return c.cost
}

// survey is one search on behalf of a host.
type survey struct {
	o    *Overlay
	host *seat
	seed uint64
	// mark is that of the seats below the host, once they are needed.
	mark uint64
	// best needs a plain punch, and searched a port search.
	best, searched choice
	// looked counts the relayers that scans have looked at.
	looked int
	// barred is set if a relayer with room could not be reached.
	barred bool
}

func (o *Overlay) survey(h *seat) *survey { return &survey{o: o, host: h, seed: o.next()} }

// loops reports whether a relayer could be fed through the host.
func (v *survey) loops(r *seat) bool {
	if v.host.downs.len() == 0 {
		return r == v.host
	}
	if v.mark == 0 || v.mark != v.o.marked {
		v.mark = v.o.markBelow(v.host)
	}
	return r.below == v.mark
}

func (v *survey) keep(c choice) {
	kept := &v.best
	if c.route.verdict == nat.Search {
		kept = &v.searched
	}
	if c.cost < kept.price() {
		*kept = c
	}
}

// scan weighs part of a list. weigh keeps the best, and reports whether the relayer was a real choice.
func (v *survey) scan(list *set[*seat], weigh func(*seat) bool) {
	weighed := 0
	for r := range list.sample(v.seed, looksPerList) {
		if v.looked++; weigh(r) {
			if weighed++; weighed == choicesPerLevel {
				return
			}
		}
	}
}

// findMain looks for a main other than the one that the host has.
func (o *Overlay) findMain(h *seat) *survey {
	v, f, limit := o.survey(h), &h.stream.feeders, o.maxDepth(h.stream)
	weigh := func(r *seat) bool { return v.weighMain(r, limit) }
	for _, up := range h.ups {
		weigh(up.relayer)
	}
	if len(h.node.network.locals) > 0 {
		v.scan(f.sites[h.node.network.site], weigh)
	}
	v.scan(&f.covering, func(r *seat) bool { return r.node.covers(h.node.seen) && weigh(r) })
	for depth, level := range f.levels[roomy] {
		if v.best.price() <= depthCost(depth, limit, true) {
			break
		}
		v.scan(level, weigh)
	}
	for depth, level := range slices.Backward(f.levels[tight]) {
		if v.best.price() > depthCost(depth, limit, false) {
			v.scan(level, weigh)
		}
	}
	return v
}

// depthCost is the cost of a main at a depth. Reserves are taken from the
// bottom up, since those near a dish protect the most hosts.
func depthCost(depth, limit int, reserved bool) int {
	switch {
	case depth >= limit:
		return costTooDeep + costReserve + depth*costPerHop
	case reserved:
		return min(depth*costPerHop, costReserve)
	}
	return costReserve + min((limit-depth)*costPerHop, costReserve)
}

// weighMain reports whether the relayer could be the host's main by a plain punch.
func (v *survey) weighMain(r *seat, limit int) bool {
	o, h := v.o, v.host
	up := h.upFrom(r)
	if !r.canFeed() || r == h || up != nil && (up == h.main || up == h.next || h.stream.swap.holds(up)) {
		return false
	}
	way, reserve := o.route(r.node, h.node), r.load.reserve
	if up != nil {
		way.local, reserve = up.local, r.load.reserveWithout(up.booked)
		if up.state == protocol.Active && (h.main == nil || !o.now.Before(h.node.failureWith(r.node).until)) {
			way.verdict, way.barred = nat.Direct, ""
		}
	}
	one, share := demandOf(way.local), o.config.UplinkShare
	if !r.spare(share, false).holds(one) || up == nil && (len(h.ups) >= maxUps || v.loops(r)) {
		return false
	}
	if way.barred != "" || way.verdict == nat.Search {
		v.barred = true
	}
	if way.barred != "" {
		return false
	}
	c := choice{relayer: r, route: way, reserved: r.spare(share, true).holds(reserve.plus(one))}
	c.cost = depthCost(r.depth, limit, c.reserved) + o.linkCost(r, h, up, way.local) + r.riskCost(way)
	c.cost += r.youthCost(h)
	if up != nil && up.state == protocol.Active {
		c.cost -= bonusOpen
		if h.main == nil {
			c.cost -= bonusOnlyFeed
		}
		if up.probe.narrow(h.stream) {
			c.cost += costNarrowPath
		}
	}
	v.keep(c)
	return way.verdict != nat.Search
}

// linkCost weighs the round trip, the relayer's load, and where the two are.
// Until a link is measured, the way through the server stands in for it.
func (o *Overlay) linkCost(r, h *seat, up *session, local bool) int {
	if local {
		return r.load.fed.hosts/16 - bonusNeighbour
	}
	rtt := r.node.profile.RTT + h.node.profile.RTT
	if up != nil && up.probe.rtt > 0 {
		rtt = up.probe.rtt
	}
	cost := int(min(rtt, time.Second)/rttPerPoint) + min(costFullLoad, costFullLoad*r.load.fed.remote/max(r.slots(o.config.UplinkShare), 1))
	if r.node.covers(h.node.seen) {
		cost -= bonusFootprint
	}
	return cost
}

// riskCost weighs what speaks against taking a relayer anew, though not for leaving it.
func (s *seat) riskCost(way route) int {
	cost := min(s.node.misses, 4) * costPerMiss
	if way.verdict == nat.Try {
		cost += costUnsure
	}
	switch {
	case s.source && s.stream.sounding && !s.hears():
		cost += costDeaf
	case !s.troubleFrom.IsZero() || s.source && s.report.Health == protocol.Degraded:
		cost += costAiling
	}
	return cost
}

// youthCost weighs a relayer that cannot hold what a host has missed since it lost its main.
func (s *seat) youthCost(h *seat) int {
	if h.lostMain != "" && !s.source && s.offeredAt.After(h.depthSince.Add(-lostWithin)) {
		return costTooYoung
	}
	return 0
}

// covers reports whether an admin has put an address into the node's footprint.
func (n *node) covers(addr netip.Addr) bool {
	return slices.ContainsFunc(n.Footprint, func(p netip.Prefix) bool { return p.Contains(addr) })
}

// reachesFull reports whether the host could be joined to a relayer that has no room.
func (v *survey) reachesFull() bool {
	for _, level := range v.host.stream.feeders.levels[full] {
		for r := range level.sample(v.seed, looksPerList) {
			if v.o.route(r.node, v.host.node).plain() && !v.loops(r) {
				return true
			}
		}
	}
	return false
}

// plain reports whether a punch is worth trying now.
func (r route) plain() bool { return r.barred == "" && r.verdict <= nat.Try }

// take begins to make a choice the host's main.
func (o *Overlay) take(h *seat, c choice) {
	s := h.upFrom(c.relayer)
	if s == nil {
		s = o.plan(c.relayer, h, c.route, false)
	}
	o.promote(s)
}
