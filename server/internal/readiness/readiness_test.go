package readiness

import (
	"fmt"
	"strings"
	"testing"

	"charms/nat"
	"charms/protocol"
	"charms/server/internal/live"
)

var (
	cone      = nat.Type{Mapping: nat.EndpointIndependent, Filtering: nat.EndpointIndependent}
	symmetric = nat.Type{Mapping: nat.AddressAndPortDependent, Filtering: nat.AddressAndPortDependent}
)

// node is connected, at a site of its own, behind an easy NAT, and can send so many Mbit/s of media.
func node(name string, megabits float64, changes ...func(*Node)) Node {
	n := Node{ID: protocol.NodeID(name[0]), Name: name, Online: true, Site: name, UDP: true, NAT: cone, Relays: true, Capacity: live.OnLink(protocol.Rate(megabits * 1e6))}
	for _, change := range changes {
		change(&n)
	}
	return n
}

func TestEstimate(t *testing.T) {
	var (
		off     = func(n *Node) { n.Online = false }
		noUDP   = func(n *Node) { n.UDP = false }
		hard    = func(n *Node) { n.NAT = symmetric }
		shares  = func(n *Node) { n.Shares = true }
		atA     = func(n *Node) { n.Site = "a" }
		oneHost = func(n *Node) { n.MaxHosts = 1 }
		narrow  = func(rate protocol.Rate) func(*Node) { return func(n *Node) { n.NarrowAt = rate } }
	)
	for name, c := range map[string]struct {
		dish       Node
		booked     []Node
		lastResort protocol.Rate
		want       string
	}{
		"hosts pass it on":       {node("z", 2), []Node{node("a", 0), node("b", 4), node("c", 0)}, 0, "a ready, b ready, c ready; 6 of 6, true"},
		"too little uplink":      {node("z", 2), []Node{node("a", 1.5), node("b", 0)}, 1e8, "b no-room, a ready; 4 of 2, false"},
		"thin uplinks add up":    {node("z", 4), []Node{node("a", 1, shares), node("b", 1, shares), node("c", 0)}, 0, "a ready, b ready, c ready; 6 of 6, true"},
		"a limit on hosts":       {node("z", 50, oneHost), []Node{node("a", 0), node("b", 0)}, 0, "b no-room, a ready; 4 of 2, false"},
		"one copy for a site":    {node("z", 2), []Node{node("a", 0), node("b", 0, atA, noUDP)}, 0, "a ready, b ready; 2 of 2, true"},
		"a drained dish":         {node("z", 0), []Node{node("a", 9)}, 1e8, "a no-room; 2 of 0, false"},
		"no dish":                {node("z", 9, off), []Node{node("a", 9), node("b", 9, off)}, 0, "b offline, a no-dish; 0 of 0, false"},
		"hard NATs":              {node("z", 9, hard), []Node{node("a", 9, hard)}, 0, "a unreachable; 0 of 8, true"},
		"by way of an easy NAT":  {node("z", 2, hard), []Node{node("a", 8, hard), node("b", 2)}, 0, "a ready, b ready; 4 of 12, true"},
		"the last resort's room": {node("z", 9), []Node{node("a", 9, noUDP), node("b", 9, noUDP)}, 3e6, "b unreachable, a last-resort; 0 of 8, true"},
		"a dish without UDP":     {node("z", 9, noUDP), []Node{node("a", 4), node("b", 0), node("c", 0)}, 3e6, "a last-resort, b ready, c ready; 4 of 4, true"},
		"narrow links":           {node("z", 4), []Node{node("a", 9, narrow(2.1e6)), node("b", 0, narrow(8e6))}, 0, "a thinned, b ready; 4 of 4, true"},
		"no room for headers":    {node("z", 1.9), []Node{node("a", 0)}, 0, "a no-room; 2 of 0, false"},
		"a booked dish":          {node("z", 0), []Node{node("z", 0)}, 0, "z ready; 0 of 0, true"},
	} {
		f := Estimate(Event{Rate: 2e6, Dishes: []Node{c.dish}, Booked: c.booked, LastResort: c.lastResort})
		var verdicts []string
		for _, h := range f.Hosts {
			verdicts = append(verdicts, fmt.Sprint(h.Name, " ", h.Verdict))
		}
		if got := fmt.Sprintf("%s; %d of %d, %t", strings.Join(verdicts, ", "), f.Needed/live.OnLink(1e6), f.Available/live.OnLink(1e6), f.UplinksSuffice); got != c.want {
			t.Errorf("%s: got %s, want %s", name, got, c.want)
		}
	}
}
