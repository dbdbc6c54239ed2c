package plan

import (
	"slices"

	"charms/server/internal/overlay/graph"
)

// needsLastResort reports whether it is the network, and not a want of room,
// that leaves a host without the stream.
func (v *search) needsLastResort() bool {
	h := v.host
	switch {
	case h.Node.IsBrowser():
		return v.role == graph.Main && !h.Node.Net.Reach.UDP
	case v.best.cost < costLastResort || h.Node.IsLastResort() || v.taker != nil || v.shunned != nil:
		return false
	case v.role == graph.Backup && len(h.Mains()) == 0:
		first := h.Order()[0]
		return v.ripe() && !first.Tunnel() && (first.Route.Unsure() || h.Node.Net.Strikes > 0)
	case v.role != graph.Main:
		return false
	case len(h.Mains()) > 0:
		unfit := func(p graph.Part) bool { return p.Relayer.Unfit() != "" || p.Relayer.Node.Narrow() }
		if h.Mains()[0].Tunnel() || !slices.ContainsFunc(h.Mains(), unfit) {
			return false
		}
	case h.Node.Net.Strikes >= strikesOut:
		return true
	}
	listed, reachable := v.surveyFull()
	if reachable == nil {
		return v.barred || listed
	}
	return v.barred && (h.Stream.Opening() == 0 || v.passed(h.WaitingSince.Add(hedgeAfter)))
}

// surveyFull reports whether any relayer has less room than the whole stream, and returns one of them that the host can reach.
func (v *search) surveyFull() (listed bool, reachable *graph.Seat) {
	for _, class := range []graph.Class{graph.Partial, graph.Tight, graph.Full} {
		for _, level := range v.host.Stream.Feeders.Levels(class) {
			for r := range level.Sample(v.seed, looksPerList) {
				if r.Vacancy() >= int(graph.Whole) {
					continue
				}
				if listed = true; v.route(r).Plain() && !v.below.Has(r) {
					return true, r
				}
			}
		}
	}
	return listed, nil
}

// askLastResort adds the offer of a last resort that has a feed, or could be
// given one that does not depend on the host. One that has it comes first, so
// that only one copy is pulled.
func (v *search) askLastResort() {
	name := v.host.Stream.Name
	for _, subscribed := range []bool{true, false} {
		for _, n := range v.g.LastResorts.Items() {
			if own := n.Seat(name); (own != nil && own.Subscribed) != subscribed || !n.Allows(name) {
				continue
			}
			r := v.g.Seat(n, name)
			if r == nil || len(r.Feed()) == 0 && !v.couldFeed(r) {
				continue
			}
			if v.scan(slices.Values([]*graph.Seat{r})); v.best.cost < costStruck {
				return
			}
		}
	}
}

func (v *search) couldFeed(lastResort *graph.Seat) bool {
	c := v.search(lastResort, graph.Main).find()
	return c.complete() && !slices.ContainsFunc(c.offers, func(o Offer) bool { return v.below.Has(o.Relayer) })
}
