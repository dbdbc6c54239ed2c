// Package tree lays out one stream's nodes and links as a picture, with the
// dishes on the left and one column for each hop.
//
//	dish ──┬── host ──┬── host          In a dense picture a relayer's
//	       │          └── host          leaves are dots in one flock, and
//	       └── host ───── [● ● ▲ ●]     share one link.
package tree

import "charms/protocol"

// State is a node's health, or why it has none.
type State string

// The states beyond those of protocol.Health.
const (
	Waiting State = "waiting" // asks for the stream and has no main
	Gone    State = "gone"    // has left a moment ago
)

// Uplink is a link seen from the node that it feeds. From is 0 without one.
type Uplink struct {
	From protocol.NodeID
	// Indirect is set for a link by the last resort or the server's TLS port.
	Indirect bool
	// Opening is set while the link is being punched.
	Opening bool
	// Share is what one of several mains carries, and 0 for any other link.
	Share protocol.Share
}

// Node is what the picture shows of a node.
type Node struct {
	ID    protocol.NodeID
	Name  string
	State State
	// Note is a few words under the name, and Summary a sentence for a tooltip.
	Note, Summary string
	Source        bool
	LastResort    bool
	// Exposed marks a host that plays without a backup.
	Exposed bool
	// Moved marks a host that changed its main a moment ago.
	Moved bool
	// Thinning is set while it gets less than the stream.
	Thinning protocol.Thinning
	// Main is the link by which it hangs in the tree. With several mains, Shares holds the others.
	Main   Uplink
	Shares []Uplink
	// Backups holds a host's backup, or the dishes that fill a dish.
	Backups []Uplink
	// Former is the main that it moved away from.
	Former protocol.NodeID
}

// Mains returns all the links that it plays.
func (n Node) Mains() []Uplink {
	if n.Main.From == 0 {
		return nil
	}
	return append([]Uplink{n.Main}, n.Shares...)
}

// Rect is a rectangle by its top left corner.
type Rect struct{ X, Y, W, H int }

// Box is a placed Node.
type Box struct {
	Node
	Rect
	// Label is the name, cut to fit. It is empty for a dot.
	Label string
}

// Kind is what a drawn link stands for.
type Kind string

// The kinds of Link.
const (
	Main   Kind = "main"
	Share  Kind = "share"
	Backup Kind = "backup"
	Former Kind = "former"
)

// Link is a drawn link. To is 0 for the one that a flock shares.
type Link struct {
	Uplink
	To    protocol.NodeID
	Kind  Kind
	State State
	Path  string
}

// Caption heads a band of nodes that are outside the tree.
type Caption struct {
	X, Y int
	Text string
}

// Picture is ready for a template. Its Boxes are in reading order.
type Picture struct {
	Width, Height int
	// Dense pictures have small boxes, and show backups and shares only on demand.
	Dense    bool
	Boxes    []Box
	Links    []Link
	Flocks   []Rect
	Captions []Caption
}

// Nearest returns at most limit nodes: the tree level by level from its roots,
// then those that wait.
func Nearest(nodes []Node, limit int) []Node {
	if len(nodes) <= limit {
		return nodes
	}
	var kept, waiting []Node
	children := map[protocol.NodeID][]Node{}
	for _, n := range nodes {
		children[n.Main.From] = append(children[n.Main.From], n)
	}
	for _, n := range children[0] {
		if n.State == Waiting && len(children[n.ID]) == 0 {
			waiting = append(waiting, n)
		} else {
			kept = append(kept, n)
		}
	}
	for i := 0; i < len(kept) && len(kept) < limit; i++ {
		kept = append(kept, children[kept[i].ID]...)
	}
	kept = append(kept, waiting...)
	return kept[:min(limit, len(kept))]
}
