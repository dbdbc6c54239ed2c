package tree

import "charms/protocol"

// Branch is a node with all that it feeds, for a screen too narrow for the picture.
type Branch struct {
	Node
	// Relayers feed others in turn, and Leaves do not.
	Relayers []Branch
	Leaves   []Node
}

// Outline holds every node once, whatever their links, even loops. The nodes
// that have no relayer hang from the Branch returned, which has no node of its own.
func Outline(nodes []Node) (top Branch) {
	children, known := map[protocol.NodeID][]Node{}, map[protocol.NodeID]bool{}
	for _, n := range nodes {
		children[n.Main.From], known[n.ID] = append(children[n.Main.From], n), true
	}
	placed := map[protocol.NodeID]bool{}
	var hang func(*Branch, Node)
	hang = func(from *Branch, n Node) {
		if placed[n.ID] {
			return
		}
		placed[n.ID] = true
		if len(children[n.ID]) == 0 && !n.Source {
			from.Leaves = append(from.Leaves, n)
			return
		}
		branch := Branch{Node: n}
		for _, child := range children[n.ID] {
			hang(&branch, child)
		}
		from.Relayers = append(from.Relayers, branch)
	}
	for _, n := range nodes {
		if !known[n.Main.From] {
			hang(&top, n)
		}
	}
	for _, n := range nodes {
		hang(&top, n) // only those of a loop are left
	}
	return top
}
