package plan

import (
	"fmt"
	"slices"
	"strings"

	"charms/nat"
	"charms/server/internal/live"
	"charms/server/internal/overlay/graph"
)

// maxNamed bounds the dishes that a waiting host is told about.
const maxNamed = 3

// whyWaiting names the one cause for which a search has left a host without mains.
func (v *search) whyWaiting(best choice) graph.Wait {
	h, st := v.host, v.host.Stream
	listed, reachable := v.surveyFull()
	needsTunnel := h.Node.IsBrowser() && !h.Node.Net.Reach.UDP
	switch {
	case best.complete():
		return graph.Wait{} // a better place is about to appear
	case st.Dishes.Len() == 0:
		return graph.Wait{Cause: live.WaitNoSource, Reason: "no relayer offers this stream yet"}
	case needsTunnel:
		return graph.Wait{Cause: live.WaitUnreachable, Reason: "this browser cannot reach any peer, and " + v.whyNoLastResort()}
	case h.Node.IsBrowser():
		return graph.Wait{Cause: live.WaitNoRoom, Reason: "no peer has room for another browser"}
	case reachable != nil && !h.Node.Shares() && reachable.Vacancy() > 0:
		return graph.Wait{Cause: live.WaitNoRoom, Reason: "every relayer that this host can reach is too full for a whole copy, and this peer is too old to take shares: upgrade it"}
	case reachable != nil:
		return graph.Wait{Cause: live.WaitNoRoom, Reason: "every relayer that this host can reach is full"}
	case !v.barred && !listed:
		var causes []string
		for _, dish := range st.Dishes.Items()[:min(st.Dishes.Len(), maxNamed)] {
			causes = append(causes, fmt.Sprintf("%s cannot feed this host, since %s", dish.Node.Name, WhyNot(v.g, dish, h)))
		}
		slices.Sort(causes)
		return graph.Wait{Cause: live.WaitNoRoom, Reason: strings.Join(causes, "; ")}
	case !h.Node.Net.Reach.UDP:
		return graph.Wait{Cause: live.WaitUnreachable, Reason: "this network blocks UDP, and " + v.whyNoLastResort()}
	}
	return graph.Wait{Cause: live.WaitUnreachable, Reason: "no direct link to any relayer can be opened from this network, and " + v.whyNoLastResort()}
}

func (v *search) whyNoLastResort() string {
	if v.g.LastResorts.Len() == 0 {
		return "the server runs no last resort"
	}
	n := v.g.LastResorts.Items()[0]
	switch r := n.Seat(v.host.Stream.Name); {
	case n.Unable() != "":
		return "the server's last resort is out of use, since " + n.Unable()
	case r == nil || v.room(r, nil, false).Free < graph.Whole:
		return "the server's last resort is full"
	case v.route(r).Barred != "":
		return "the link to the server's last resort has just failed"
	}
	return "no relayer has room to feed the server's last resort"
}

// WhyNot says why a relayer does not feed a waiting host.
func WhyNot(g *graph.Graph, r, h *graph.Seat) string {
	n, way := r.Node, route(g.Now, r, h)
	room := r.RoomFor(h, nil, way.Local).Free
	switch {
	case n.Unable() != "":
		return n.Unable()
	case r.Unfit() != "":
		return r.Unfit()
	case r.Depth() == graph.Unrooted:
		return "it has no feed itself"
	case g.Below(h).Has(r):
		return "it is fed through this host"
	case way.Barred != "":
		return way.Barred
	case n.Profile.MaxHosts > 0 && n.Load().Hosts >= n.Profile.MaxHosts:
		return fmt.Sprintf("it feeds its limit of %d hosts", n.Profile.MaxHosts)
	case room == 0 && n.Profile.Uplink == 0:
		return "its uplink has not been measured yet"
	case room == 0:
		return fmt.Sprintf("its uplink of %v has no room for another %v", n.Profile.Uplink, r.Stream.Cost(int(graph.Whole)))
	case room < graph.Whole:
		return fmt.Sprintf("its uplink has room for only %d sixteenths of the stream", room)
	case way.Verdict == nat.Search:
		return "it can be reached only by a port search"
	}
	return "a better place is about to open"
}
