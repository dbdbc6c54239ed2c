package overlay

import (
	"math"
	"net/netip"
	"slices"

	"charms/protocol"
)

// This file counts what each relayer has promised, and lists relayers by room
// and depth, so that a search looks at few of them.
//
// A relayer's reserve is the largest number of its backups that share one
// main: that many hosts come over when a single node dies.

// demand is a number of hosts, and how many of them cross the uplink.
type demand struct{ hosts, remote int }

func demandOf(local bool) demand {
	if local {
		return demand{hosts: 1}
	}
	return demand{hosts: 1, remote: 1}
}

func (d demand) plus(e demand) demand  { return demand{d.hosts + e.hosts, d.remote + e.remote} }
func (d demand) minus(e demand) demand { return demand{d.hosts - e.hosts, d.remote - e.remote} }
func (d demand) most(e demand) demand  { return demand{max(d.hosts, e.hosts), max(d.remote, e.remote)} }

// load is what a seat has promised as a relayer.
type load struct {
	// fed counts its mains, open or opening, and departing those of them that are being replaced.
	fed, departing demand
	// standby holds its backups by the node that is their main.
	standby map[protocol.NodeID]demand
	reserve demand
	backups int
}

// promise is what one session adds to its relayer's load.
type promise struct {
	fed, departing, standby demand
	against                 protocol.NodeID
}

func (s *session) promise() promise {
	h, one := s.host, demandOf(s.local)
	switch {
	case s.closed || s.fill:
		return promise{}
	case s == h.main && h.next != nil:
		return promise{fed: one, departing: one}
	case s == h.main || s == h.next:
		return promise{fed: one}
	case s.candidate:
		return promise{}
	}
	return promise{standby: one, against: h.against()}
}

// against names the node whose death would send the host to its backup.
func (s *seat) against() protocol.NodeID {
	if feed := s.feed(); feed != nil {
		return feed.relayer.node.ID
	}
	return s.node.ID
}

// book brings the relayer's load up to date with a session.
func (o *Overlay) book(s *session) {
	was, is := s.booked, s.promise()
	if was == is {
		return
	}
	s.booked = is
	l := &s.relayer.load
	l.fed = l.fed.minus(was.fed).plus(is.fed)
	l.departing = l.departing.minus(was.departing).plus(is.departing)
	l.backups += is.standby.hosts - was.standby.hosts
	if was.standby.hosts > 0 {
		if l.standby[was.against] = l.standby[was.against].minus(was.standby); l.standby[was.against].hosts == 0 {
			delete(l.standby, was.against)
		}
		l.reserve = l.reserveWithout(promise{})
	}
	if is.standby.hosts > 0 {
		if l.standby == nil {
			l.standby = map[protocol.NodeID]demand{}
		}
		l.standby[is.against] = l.standby[is.against].plus(is.standby)
		l.reserve = l.reserve.most(l.standby[is.against])
	}
	o.refresh(s.relayer.node)
}

// reserveWithout is the reserve as it would be without one backup.
func (l *load) reserveWithout(c promise) demand {
	var reserve demand
	for against, group := range l.standby {
		if against == c.against {
			group = group.minus(c.standby)
		}
		reserve = reserve.most(group)
	}
	return reserve
}

// budget is what a node's hosts may take of its uplink. The last resort's uplink is its cap.
func (n *node) budget(share float64) protocol.Rate {
	switch {
	case !n.isLastResort():
		return protocol.Rate(float64(n.profile.Uplink) * share)
	case n.profile.Uplink == 0:
		return maxRate
	}
	return n.profile.Uplink
}

// spare is what a relayer has left beside its mains in all streams and, if
// asked, beside the reserves of its other streams.
func (s *seat) spare(share float64, reserves bool) demand {
	const unlimited = math.MaxInt32
	hosts, rate := s.node.profile.MaxHosts, s.node.budget(share)
	if hosts == 0 {
		hosts = unlimited
	}
	for _, other := range s.node.seats {
		taken := other.load.fed
		if reserves && other != s {
			taken = taken.plus(other.load.reserve)
		}
		hosts -= taken.hosts
		rate -= protocol.Rate(taken.remote) * other.stream.cost()
	}
	return demand{hosts, int(min(max(rate, 0)/s.stream.cost(), unlimited))}
}

func (d demand) holds(e demand) bool { return e.hosts <= d.hosts && e.remote <= d.remote }

// slots is how many remote hosts a node could feed with the stream alone.
func (s *seat) slots(share float64) int {
	n := s.node
	if n.unfit() != "" || !n.profile.Reach.UDP && !s.source {
		return 0
	}
	const plenty = 1 << 20
	slots := int(min(n.budget(share)/s.stream.cost(), plenty))
	if n.profile.MaxHosts > 0 {
		return min(slots, n.profile.MaxHosts)
	}
	return slots
}

// overloaded reports whether a relayer must shed hosts beyond those that are
// going. Its share may be passed by a fifth, so that rates can waver.
func (s *seat) overloaded(share float64) bool {
	n := s.node
	if !n.ready {
		return false
	}
	var hosts int
	var rate protocol.Rate
	for _, other := range n.seats {
		staying := other.load.fed.minus(other.load.departing)
		hosts += staying.hosts
		rate += protocol.Rate(staying.remote) * other.stream.cost()
	}
	return n.profile.MaxHosts > 0 && hosts > n.profile.MaxHosts ||
		n.profile.Uplink > 0 && rate > n.budget(min(1, share*1.2))
}

// room is how a relayer stands toward one more remote host.
type room int

const (
	unlisted room = iota
	roomy         // the host fits beside the reserve
	tight         // it fits only into the reserve
	full
)

// listing is where a seat stands in its stream's feeders.
type listing struct {
	room  room
	depth int
	// site is valid if it is listed for the hosts on its LAN.
	site netip.Prefix
}

// feeders lists the seats of a stream that can be given hosts.
type feeders struct {
	// levels holds them by room, then by depth.
	levels [full + 1][]*set[*seat]
	count  [full + 1]int
	// sites holds those that are willing by their public address, even before they have the stream.
	sites map[netip.Prefix]*set[*seat]
	// covering holds those to which an admin gave a footprint.
	covering set[*seat]
}

// level may return nil, which is an empty set.
func (f *feeders) level(r room, depth int) *set[*seat] {
	if depth < 0 || depth >= len(f.levels[r]) {
		return nil
	}
	return f.levels[r][depth]
}

// canFeed reports whether hosts can be placed under a seat, room apart.
func (s *seat) canFeed() bool {
	return s.node.usable() && s.has() && s.depth != unrooted && !s.node.isLastResort()
}

func (s *seat) listing(share float64) listing {
	var l listing
	if n := s.node; n.usable() && !n.isLastResort() && (s.source || s.wants()) {
		l.site = n.network.site
	}
	if !s.canFeed() || s.slots(share) == 0 {
		return l
	}
	l.depth, l.room = s.depth, full
	if one := demandOf(false); s.spare(share, true).holds(s.load.reserve.plus(one)) {
		l.room = roomy
	} else if s.spare(share, false).holds(one) {
		l.room = tight
	}
	return l
}

// refresh lists a node anew in all its streams, since they share its capacity.
func (o *Overlay) refresh(n *node) {
	for _, s := range n.seats {
		was, is := s.listed, s.listing(o.config.UplinkShare)
		f := &s.stream.feeders
		f.covering.put(s, is.room != unlisted && len(n.Footprint) > 0)
		if was == is {
			continue
		}
		s.listed = is
		f.move(s, was, is)
		if is.room != unlisted && (was.room == unlisted || is.room < was.room) {
			o.stirred.add(s.stream)
		}
	}
}

func (f *feeders) move(s *seat, was, is listing) {
	if was.room != unlisted {
		levels := f.levels[was.room]
		levels[was.depth].remove(s)
		for len(levels) > 0 && levels[len(levels)-1].len() == 0 {
			levels = slices.Delete(levels, len(levels)-1, len(levels))
		}
		f.levels[was.room] = levels
		f.count[was.room]--
	}
	if is.room != unlisted {
		for len(f.levels[is.room]) <= is.depth {
			f.levels[is.room] = append(f.levels[is.room], &set[*seat]{})
		}
		f.levels[is.room][is.depth].add(s)
		f.count[is.room]++
	}
	if was.site == is.site {
		return
	}
	if was.site.IsValid() {
		if f.sites[was.site].remove(s); f.sites[was.site].len() == 0 {
			delete(f.sites, was.site)
		}
	}
	if is.site.IsValid() {
		if f.sites == nil {
			f.sites = map[netip.Prefix]*set[*seat]{}
		}
		if f.sites[is.site] == nil {
			f.sites[is.site] = &set[*seat]{}
		}
		f.sites[is.site].add(s)
	}
}
