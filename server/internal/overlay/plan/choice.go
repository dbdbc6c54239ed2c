package plan

import (
	"cmp"
	"slices"

	"charms/protocol"
	"charms/server/internal/overlay/graph"
)

// choice is a set of offers for one need. A host gets its packets in order, so
// its mains are as good as the worst of them, and so a choice costs what its dearest offer does.
type choice struct {
	offers []Offer
	// missing is the part of the need that is not met.
	missing protocol.Share
	cost    int
}

func (v *search) choiceOf(offers []Offer) choice {
	c := choice{offers: offers, missing: v.need}
	for i, o := range offers {
		if c.missing -= min(o.Share, c.missing); i == 0 || o.cost > c.cost {
			c.cost = o.cost
		}
	}
	c.cost += max(len(offers)-1, 0)*costPerLink + int(c.missing)*costMissing
	return c
}

func (c choice) complete() bool { return c.missing == 0 }

func (c choice) spare() bool {
	return c.complete() && !slices.ContainsFunc(c.offers, func(o Offer) bool { return !o.spare })
}

func (c choice) local() bool { return len(c.offers) == 1 && c.offers[0].Route.Local }

// depth is that of its deepest relayer.
func (c choice) depth() (depth int) {
	for _, o := range c.offers {
		depth = max(depth, o.Relayer.Depth())
	}
	return depth
}

// combine returns the cheapest way to meet the need: one offer, or several that add up.
func (v *search) combine(offers []Offer) choice {
	var parts []*Offer
	best := v.choiceOf(nil)
	for i, o := range offers {
		if o.Share < v.need {
			parts = append(parts, &offers[i])
		} else if o.cost < best.cost {
			best = v.choiceOf([]Offer{o})
		}
	}
	if len(parts) > 0 {
		if split := v.choiceOf(v.addUp(parts)); split.cost < best.cost {
			return split
		}
	}
	return best
}

// addUp takes the cheapest offers until the need is met. A small one is dear, since it takes a link all the same.
func (v *search) addUp(offers []*Offer) (taken []Offer) {
	rank := func(o *Offer) int { return o.cost + costPerLink*int(v.need)/int(o.Share) }
	slices.SortStableFunc(offers, func(a, b *Offer) int { return cmp.Compare(rank(a), rank(b)) })
	var sum protocol.Share
	for _, o := range offers {
		// An offer takes the place of a smaller one of the same relayer or, where links run short, of the smallest.
		i := slices.IndexFunc(taken, func(t Offer) bool { return t.Relayer == o.Relayer })
		if i < 0 && len(taken) == v.maxLinks() {
			i = slices.Index(taken, slices.MinFunc(taken, func(a, b Offer) int { return cmp.Compare(a.Share, b.Share) }))
		}
		if i >= 0 && taken[i].Share >= o.Share {
			continue
		}
		if i >= 0 {
			sum -= taken[i].Share
			taken = slices.Delete(taken, i, i+1)
		}
		if taken, sum = append(taken, *o), sum+o.Share; sum >= v.need {
			return trim(taken, sum-v.need)
		}
	}
	return taken
}

// trim drops the offers that are not needed, and takes the rest of an excess off the dearest.
func trim(offers []Offer, excess protocol.Share) []Offer {
	for i := len(offers) - 2; i >= 0; i-- {
		if offers[i].Share <= excess {
			excess -= offers[i].Share
			offers = slices.Delete(offers, i, i+1)
		}
	}
	offers[len(offers)-1].Share -= excess
	return offers
}

// most is the largest share that one link is asked for.
func (v *search) most() protocol.Share {
	if v.role == graph.Fill {
		return 1
	}
	return v.need
}

// maxLinks is the most offers in one choice.
func (v *search) maxLinks() int {
	switch h := v.host; {
	case v.role == graph.Fill:
		return fillsPerDish
	case !h.Node.Shares():
		return 1
	case v.role == graph.Backup:
		return maxBackups
	default:
		return max(min(int(graph.Whole), h.MaxUps()-len(h.Ups())), 1)
	}
}
