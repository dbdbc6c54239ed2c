package overlay

import (
	"slices"

	"charms/nat"
	"charms/protocol"
)

// fillsPerDish is how many other dishes stand by for one that rain may fade.
const fillsPerDish = 2

// placeFills gives a dish its links from other dishes. They carry only what
// those hear themselves, so they may be mutual, and count against no limit.
func (o *Overlay) placeFills(h *seat) {
	if !o.settled(h) {
		return
	}
	good := 0
	for _, s := range slices.Clone(h.ups) {
		n := s.relayer.node
		switch {
		case n.leaving || n.Drained || n.ready && !s.relayer.source:
			o.close(s, "the other dish no longer stands by")
		case o.doubtful(s):
		case good == fillsPerDish && s.state == protocol.Active:
			o.close(s, "the dish has enough others that stand by")
		default:
			good++
		}
	}
	for ; good < fillsPerDish && len(h.ups) < maxUps && o.reached(h, h.node.restUntil); good++ {
		c := o.findFill(h)
		if !c.found() {
			if h.stream.dishes.len() > len(h.ups)+1 || h.stream.seats.len() > smallStream {
				o.putOff(h, &h.backupRetry)
			}
			return
		}
		o.announce(o.plan(c.relayer, h, c.route, true))
	}
}

func (o *Overlay) findFill(h *seat) choice {
	v := o.survey(h)
	v.scan(&h.stream.dishes, func(r *seat) bool {
		way := o.route(r.node, h.node)
		if r == h || !r.node.usable() || way.barred != "" || h.upFrom(r) != nil {
			return false
		}
		c := choice{relayer: r, route: way, cost: r.riskCost(way) + int(r.node.profile.RTT/rttPerPoint)}
		if way.local {
			c.cost += costAiling // the same rain falls on both
		}
		if r.slots(o.config.UplinkShare) == 0 {
			c.cost += costReserve
		}
		v.keep(c)
		return way.verdict != nat.Search
	})
	if v.best.found() {
		return v.best
	}
	return v.searched
}
