package portal

import (
	"maps"
	"net/netip"
	"slices"

	"charms/server/internal/live"
)

// covering returns the live nodes, with the visitor in the footprint of those
// whose DNS suffix fits best. That counts for less than any prefix but /0.
func (p *portal) covering(v *visit) []live.Node {
	nodes, visitor := p.Overlay.Snapshot().Nodes, v.from().Unmap().WithZone("")
	domains, _ := p.Store.Domains(v.Context()) // without them, addresses still serve
	suffix := p.names.Match(v.Context(), visitor, slices.Sorted(maps.Keys(domains)))
	if suffix == "" {
		return nodes
	}
	nodes = slices.Clone(nodes)
	for i := range nodes {
		if n := &nodes[i]; slices.Contains(domains[suffix], n.ID) {
			n.Footprint = append(slices.Clip(n.Footprint), netip.PrefixFrom(visitor, 1))
		}
	}
	return nodes
}
