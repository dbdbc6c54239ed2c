package leaves

import (
	"net/netip"
	"slices"
	"time"

	"charms/server/internal/overlay/graph"
)

// listEvery bounds how often all nodes are gone through, however many browsers ask.
const listEvery = time.Second

// neighbours lists the peers by their sites. The zero value is ready.
type neighbours struct {
	bySite   map[netip.Prefix][]*graph.Node
	listedAt time.Time
}

// of returns the peers at a browser's site, the oldest member first. One that has only just come may be missing.
func (ns *neighbours) of(g *graph.Graph, browser *graph.Node) []*graph.Node {
	if g.Now.Sub(ns.listedAt) >= listEvery {
		ns.bySite, ns.listedAt = map[netip.Prefix][]*graph.Node{}, g.Now
		for _, n := range g.Nodes() {
			for _, site := range n.Net.Sites {
				if site.IsValid() && !n.IsLastResort() {
					ns.bySite[site] = append(ns.bySite[site], n)
				}
			}
		}
	}
	sites := browser.Net.Sites
	return slices.Concat(ns.bySite[sites[0]], ns.bySite[sites[1]])
}
