package plan

import (
	"iter"
	"slices"
	"time"

	"charms/server/internal/overlay/graph"
	"charms/server/internal/overlay/reach"
)

const (
	// exchangeAfter lets a tree that is only full for a moment be.
	exchangeAfter = time.Second
	// maxGivers bounds the other hosts for which one search looks for a new place.
	maxGivers = 8
)

// makeWay looks for another host that holds the room which this one needs, and has somewhere else to go.
func (v *search) makeWay(have choice) Change {
	tries := 0
	for giver := range v.givers(have) {
		if tries++; tries > maxGivers {
			break
		}
		other := v.search(giver, graph.Main)
		if v.role == graph.Backup {
			// The room is taken by nobody, and so stays free for the backup.
			other.shunned = have.offers[len(have.offers)-1].Relayer
			if c := other.find(); c.spare() && c.cost < costReserve && other.fitsUnder(c) {
				giver.MovedAt = v.g.Now
				return other.change(c)
			}
			continue
		}
		c := v.change(choice{offers: v.placeOf(giver)})
		c.Giver = &Change{Host: giver}
		if giver.Node.Leaving {
			return c
		}
		other.taker = v.host
		if gets := other.find(); gets.complete() && gets.cost < costLastResort {
			c.Giver.Offers = gets.offers
			return c
		}
	}
	return Change{}
}

// givers yields the hosts that should make way, the fittest first.
func (v *search) givers(have choice) iter.Seq[*graph.Seat] {
	h, st := v.host, v.host.Stream
	switch {
	case h.Node.IsBrowser() || h.Node.IsLastResort():
	case v.role == graph.Backup:
		// A backup's relayer has too little room: its host that feeds the fewest may go.
		if have.complete() && !have.spare() && have.cost < costDoubtful && v.pace().backup.tries > 0 {
			return slices.Values(v.movableHosts(have.offers[len(have.offers)-1].Relayer))
		}
	case v.role != graph.Main || st.Exchange != nil || len(h.Order()) > 0:
	case have.cost >= costMustLeave && len(h.Mains()) > 0:
		// A relayer that is stopping leaves its place to its last host.
		for _, p := range h.Mains() {
			if r := p.Relayer; r.Node.Leaving && r.Load().Hosts == 1 && len(r.Order()) == 0 && v.placeOf(r) != nil {
				return slices.Values([]*graph.Seat{r})
			}
		}
	case st.Opening() > 0 || v.best.complete() && len(h.Mains()) == 0:
	case len(h.Mains()) == 0 && v.passed(h.WaitingSince.Add(exchangeAfter)), h.Depth() > v.limit:
		return v.weakerLeaves
	}
	return slices.Values([]*graph.Seat(nil))
}

func (v *search) movableHosts(r *graph.Seat) (hosts []*graph.Seat) {
	if r.Load().Departing > 0 || !r.CanFeed() {
		return nil
	}
	for down := range r.SampleDowns(v.seed, maxGivers) {
		if down.Role() == graph.Main && !down.Route.Local && !down.Tunnel() && !down.Host.Node.IsBrowser() && v.movable(down.Host) {
			hosts = append(hosts, down.Host)
		}
	}
	slices.SortStableFunc(hosts, func(a, b *graph.Seat) int { return a.Load().Hosts - b.Load().Hosts })
	return hosts
}

// weakerLeaves yields hosts that feed nobody and could feed less than this one, from the top down.
// So neither the order of arrival nor thin uplinks wall the tree in.
func (v *search) weakerLeaves(yield func(*graph.Seat) bool) {
	h, f := v.host, &v.host.Stream.Feeders
	gives := min(h.Vacancy(), int(graph.Whole))
	// What the giver does not get from the taker must come from the room that is left elsewhere.
	if gives == 0 || len(h.Mains()) == 0 && gives < int(v.best.missing) {
		return
	}
	classes := [][]*graph.Set[*graph.Seat]{f.Levels(graph.Full), f.Levels(graph.Tight), f.Levels(graph.Partial)}
	for depth := range max(len(classes[0]), len(classes[1]), len(classes[2])) {
		for _, levels := range classes {
			if depth >= len(levels) {
				continue
			}
			for r := range levels[depth].Sample(v.seed, choicesPerLevel) {
				for down := range r.SampleDowns(v.seed, choicesPerLevel) {
					leaf, p := down.Host, &down.Host.Node.Profile
					// One that is willing and not yet measured may still turn out to be strong.
					known := p.Uplink > 0 || !p.Relay || !leaf.Node.Net.Reach.UDP
					if leaf.Parent() == r && leaf.Load().Hosts == 0 && known && leaf.Capacity() < gives && !leaf.Node.IsBrowser() &&
						(len(h.Mains()) == 0 || leaf.Depth()+1 < h.Depth()) && v.movable(leaf) && v.placeOf(leaf) != nil && !yield(leaf) {
						return
					}
				}
			}
		}
	}
}

// placeOf returns another host's mains as offers to this one, or nil if it cannot have them all.
func (v *search) placeOf(giver *graph.Seat) (offers []Offer) {
	h, mains := v.host, giver.Mains()
	if mains.Sum() != int(graph.Whole) || len(h.Ups())+len(mains) > h.MaxUps() {
		return nil
	}
	for _, p := range mains {
		r, way := p.Relayer, v.route(p.Relayer)
		if s := h.UpFrom(r); s != nil && s.State == graph.Open {
			way = reach.Route{Local: s.Route.Local}
		}
		if !r.CanFeed() || !way.Plain() || p.Tunnel() || p.Route.Local && !way.Local || p.Share < graph.Whole && !r.Splits(h) ||
			r.Node.Overbooked(0) || v.below.Has(r) {
			return nil
		}
		offers = append(offers, Offer{Relayer: r, Share: p.Share, Limit: p.Share, Route: way})
	}
	return offers
}
