package live

import (
	"cmp"
	"slices"

	"charms/protocol"
)

// Node returns a node of the picture, or the zero Node.
func (p *Picture) Node(id protocol.NodeID) Node {
	if i, ok := p.nodeIndex(id); ok {
		return p.Nodes[i]
	}
	return Node{}
}

// Online reports whether a node is connected.
func (p *Picture) Online(id protocol.NodeID) bool {
	i, ok := p.nodeIndex(id)
	return ok && p.Nodes[i].Online
}

func (p *Picture) nodeIndex(id protocol.NodeID) (int, bool) {
	return slices.BinarySearchFunc(p.Nodes, id, func(n Node, id protocol.NodeID) int { return cmp.Compare(n.ID, id) })
}

// Stream returns a stream of the picture, or one that has only its name.
func (p *Picture) Stream(name protocol.StreamName) Stream {
	if i := slices.IndexFunc(p.Streams, func(s Stream) bool { return s.Name == name }); i >= 0 {
		return p.Streams[i]
	}
	return Stream{Name: name}
}

// Hears reports whether the dish's source brings packets.
func (d Dish) Hears() bool { return d.Rate > 0 && d.Health != protocol.Silent }

// Heard reports whether some dish hears the stream.
func (s Stream) Heard() bool { return slices.ContainsFunc(s.Dishes, Dish.Hears) }
