package overlay

import (
	"charms/nat"
	"charms/protocol"
	"charms/server/internal/live"
	"charms/server/internal/overlay/reach"
)

// Contact tells how a node is reached, for links that are no part of the graph.
// It reports false unless the node is connected and has sent its Profile.
func (o *Overlay) Contact(id protocol.NodeID) (live.Contact, bool) {
	n := o.g.Node(id)
	if n == nil || !n.Ready {
		return live.Contact{}, false
	}
	return live.Contact{Reach: n.Net.Reach, Seen: n.Net.Addr, Relay: n.Unfit() == "" && !n.Profile.Overloaded}, true
}

// Verdict says how two nodes can be joined, whatever has failed between them.
func (o *Overlay) Verdict(a, b protocol.NodeID) nat.Verdict {
	x, y := o.g.Node(a), o.g.Node(b)
	switch {
	case x == nil || y == nil:
		return nat.Impossible
	case reach.Nearby(&x.Net, &y.Net):
		return nat.Direct
	}
	return reach.Verdict(&x.Net, &y.Net)
}
