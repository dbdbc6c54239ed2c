package plan

import (
	"iter"
	"slices"
	"time"

	"charms/nat"
	"charms/protocol"
	"charms/server/internal/overlay/graph"
	"charms/server/internal/overlay/reach"
)

const (
	// fillsPerDish is how many other dishes stand by for one that rain may fade.
	fillsPerDish = 2
	// maxBackups is how many thin relayers may make up one backup.
	maxBackups = 3
	// maxLocalBackups bounds the idle links that a relayer keeps alive on its LAN.
	maxLocalBackups = 64

	looksPerList    = 256 // bounds the relayers of one list that a search looks at
	choicesPerLevel = 12  // … and how many times over they may meet the need
	enoughLooks     = 48  // ends a search that has found a backup with room
)

// search is one look at one need of a host.
type search struct {
	*Planner
	host *graph.Seat
	role graph.Role
	// need is in sixteenths, or for a dish in fills.
	need    protocol.Share
	probing Probing
	// limit is the depth that the tree should keep within.
	limit int
	// again is the soonest of the times that had not passed when they were asked about.
	again time.Time

	// taker is to have the host's present room, and may feed it. shunned is to lose the host.
	taker, shunned *graph.Seat

	seed   uint64
	below  graph.Below
	offers []Offer
	best   choice
	looked int
	// barred is set if a relayer with room could not be reached by a plain punch.
	barred bool
}

func (p *Planner) search(h *graph.Seat, role graph.Role) *search {
	v := &search{Planner: p, host: h, role: role, need: graph.Whole, limit: p.depthLimit(h.Stream), seed: p.g.Serial(), below: p.g.Below(h)}
	switch feed := h.Feed(); {
	case role == graph.Fill:
		v.need = fillsPerDish
	case role == graph.Backup && (len(feed) == 0 || len(h.Mains()) > 0 && len(h.Order()) > 0):
		v.need = 0 // until it is known what the backups stand in for
	case role == graph.Backup:
		v.need = feed[0].Share
	}
	v.best = v.choiceOf(nil)
	return v
}

// find returns the cheapest choice among a sample of the relayers.
func (v *search) find() choice {
	h, f := v.host, &v.host.Stream.Feeders
	v.scan(func(yield func(*graph.Seat) bool) {
		for _, up := range h.Ups() {
			yield(up.Relayer)
		}
	})
	switch {
	case v.role == graph.Main && len(h.Order()) > 0:
		return v.best // its first mains are opening: only links that are open already can do better
	case v.role == graph.Fill:
		v.sample(&h.Stream.Dishes)
		return v.best
	case v.taker != nil:
		v.scan(slices.Values([]*graph.Seat{v.taker}))
	}
	for _, site := range h.Node.Net.Sites {
		v.sample(f.At(site))
	}
	if v.role != graph.Backup && f.Covering.Len() > 0 {
		v.scan(slices.Values(slices.DeleteFunc(slices.Collect(f.Covering.Sample(v.seed, looksPerList)),
			func(r *graph.Seat) bool { return !r.Node.Covers(h.Node) })))
	}
	for level, floor := range v.levels() {
		if v.best.cost > floor && (v.role != graph.Backup || !v.best.spare() || v.looked <= enoughLooks) {
			v.sample(level)
		}
	}
	if v.needsLastResort() {
		v.askLastResort()
	}
	return v.best
}

// levels yields the lists of relayers, the most promising first, each with the least that an offer from it can cost.
func (v *search) levels() iter.Seq2[*graph.Set[*graph.Seat], int] {
	f := &v.host.Stream.Feeders
	return func(yield func(*graph.Set[*graph.Seat], int) bool) {
		if v.role != graph.Backup {
			for depth, level := range f.Levels(graph.Roomy) {
				yield(level, v.depthCost(depth, true))
			}
			for depth, level := range f.Levels(graph.Partial) {
				yield(level, min(v.depthCost(depth, true)+costShared, v.depthCost(depth, false)))
			}
			for depth, level := range slices.Backward(f.Levels(graph.Tight)) {
				yield(level, v.depthCost(depth, false))
			}
			return
		}
		// Those that keep a reserve come first, from the main's level up, and then down.
		for _, class := range []graph.Class{graph.Tight, graph.Partial, graph.Roomy, graph.Full} {
			levels, floor := f.Levels(class), 0
			if class == graph.Full {
				floor = costUnreserved
			}
			main := min(max(v.host.Feed()[0].Relayer.Depth(), 0), len(levels)-1)
			for depth := range levels {
				if depth <= main {
					depth = main - depth
				}
				yield(levels[depth], floor+v.levelCost(depth))
			}
		}
	}
}

func (v *search) sample(list *graph.Set[*graph.Seat]) { v.scan(list.Sample(v.seed, looksPerList)) }

// scan adds the offers of some relayers, until there are plenty of good ones.
func (v *search) scan(relayers iter.Seq[*graph.Seat]) {
	before, good := len(v.offers), 0
	relayers(func(r *graph.Seat) bool {
		v.looked++
		first := len(v.offers)
		v.ask(r)
		if first < len(v.offers) && v.offers[first].Route.Plain() && (v.role != graph.Backup || v.offers[first].spare) {
			good += int(v.offers[first].Share)
		}
		return good < choicesPerLevel*int(v.need)
	})
	// An offer that is dearer than the best choice can be no part of a better one.
	if slices.ContainsFunc(v.offers[before:], func(o Offer) bool { return o.cost < v.best.cost }) {
		if c := v.combine(v.offers); c.cost < v.best.cost {
			v.best = c
		}
	}
	v.offers = slices.DeleteFunc(v.offers, func(o Offer) bool { return o.cost >= v.best.cost })
}

func (v *search) offer(o Offer, shares ...protocol.Share) {
	for i, share := range shares {
		if o.Share = min(share, v.most()); o.Share > 0 && (i == 0 || o.Share != min(shares[i-1], v.most())) {
			o.Limit = max(share, o.Share)
			v.offers = append(v.offers, v.priced(o))
		}
	}
}

// ask adds what one relayer can offer.
func (v *search) ask(r *graph.Seat) {
	h, s := v.host, v.host.UpFrom(r)
	o := Offer{Relayer: r, session: s}
	if s != nil {
		o.Route.Local = s.Route.Local
	}
	open, playing := s != nil && s.State == graph.Open, h.Mains().Of(s)
	switch {
	case r == h || r == v.shunned || s != nil && v.role == graph.Candidate:
		return
	case s != nil && v.role != graph.Main:
		if open && v.standsBy(s) {
			v.offer(o, s.Limit)
		}
		return
	case playing > 0 && v.taker == nil:
		v.offer(o, playing)
	case v.role == graph.Main && len(h.Order()) > 0 && !open, s == nil && len(h.Ups()) >= h.MaxUps():
		return
	}
	if !open || playing == 0 && len(h.Mains()) > 0 && h.Node.Net.Avoids(v.g.Now, &r.Node.Net) {
		o.Route = v.route(r)
		o.Route.Local = o.Route.Local && (s == nil || s.Route.Local)
	}
	if !v.able(r, o) {
		return
	}
	shares := v.shares(r, o)
	if max(shares[0], shares[1]) == 0 || s == nil && v.role != graph.Fill && v.below.Has(r) {
		return
	}
	v.barred = v.barred || !o.Route.Plain()
	if o.Route.Barred == "" {
		v.offer(o, shares[:]...)
	}
}

// able reports whether a relayer may be given the host, room and network apart.
func (v *search) able(r *graph.Seat, o Offer) bool {
	h := v.host
	switch {
	case r.Node.IsLastResort():
		return r.Node.Unable() == "" && (o.session == nil || len(h.Mains()) == 0)
	case v.role == graph.Fill || r == v.taker:
		return r.Node.Present() && r.Node.Unfit() == ""
	case h.Node.IsBrowser():
		// One on its LAN that is being given the stream is worth waiting for.
		return h.Node.Net.Reach.UDP && (r.CanFeed() || o.Route.Local && r.Node.Unable() == "" && len(r.Feed()) > 0)
	case v.role != graph.Backup:
		return r.CanFeed()
	case feedInDoubt(r) && !feedInDoubt(h):
		return false // the link would keep it, and those above it, from being fed through this host
	case h.Feed()[0].Tunnel() && o.Route.Verdict == nat.Search:
		return false // its searches are kept for a main
	case o.Route.Local:
		// Beside a first main on the LAN, a second link is a hedge against not being on that LAN after all.
		return r.CanFeed() && r.Load().Backups < maxLocalBackups && (len(h.Mains()) > 0 || !h.Feed()[0].Route.Local)
	}
	return r.CanFeed() && r.Load().Backups < 2*r.Capacity()/int(graph.Whole)+4
}

// feedInDoubt reports whether a node through which a seat has the stream may be dead, or has just lost its own.
func feedInDoubt(r *graph.Seat) bool {
	for ; r != nil; r = r.Parent() {
		if r.LostMain != "" || slices.ContainsFunc(r.Mains(), func(p graph.Part) bool { return !p.Relayer.Node.Ready || p.Relayer.Node.Suspect() }) {
			return true
		}
	}
	return false
}

// shares returns what a relayer can give with its reserves whole, and what it can give at all.
func (v *search) shares(r *graph.Seat, o Offer) [2]protocol.Share {
	if v.role == graph.Fill {
		return [2]protocol.Share{graph.Whole}
	}
	room := v.room(r, o.session, o.Route.Local)
	switch {
	case v.role == graph.Candidate:
		return [2]protocol.Share{room.Free / graph.Whole * graph.Whole}
	case v.role != graph.Backup:
		return [2]protocol.Share{room.Spare, room.Free}
	}
	safe, _ := r.StandbyFor(v.host, nil, o.Route.Local)
	shares := [2]protocol.Share{min(safe, room.Free), room.Free}
	// A backup without room is better than none, once the host has mains to lose.
	if capacity := r.Capacity(); len(v.host.Mains()) > 0 && !v.host.Node.IsBrowser() {
		if o.Route.Local || capacity >= int(graph.Whole) {
			shares[1] = graph.Whole
		} else if r.Splits(v.host) {
			shares[1] = protocol.Share(capacity)
		}
	}
	return shares
}

func (v *search) room(r *graph.Seat, own *graph.Session, local bool) graph.Room {
	if v.taker != nil {
		own = nil // that room goes to the taker
	}
	return r.RoomFor(v.host, own, local)
}

func (v *search) route(r *graph.Seat) reach.Route { return route(v.g.Now, r, v.host) }

func route(now time.Time, r, h *graph.Seat) reach.Route {
	if h.Node.IsBrowser() {
		return reach.ToBrowser(now, &r.Node.Net, &h.Node.Net)
	}
	return reach.Between(now, &r.Node.Net, &h.Node.Net)
}
