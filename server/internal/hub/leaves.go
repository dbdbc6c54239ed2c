package hub

import (
	"time"

	"charms/protocol"
	"charms/server/internal/live"
	"charms/server/internal/overlay"
)

// Viewers brokers the connections of browsers. Its methods neither block nor call the Hub.
type Viewers interface {
	// Placed tells where a browser is served, whenever that changes.
	Placed(leaf live.LeafID, at live.Placement)
	// Handle takes a node's ViewerAnswer or ViewerEnd.
	Handle(from protocol.NodeID, body protocol.Body)
}

// SetLeaf adds a browser, or changes what it asks for. Like the methods below, it does nothing while the server stands by.
func (h *Hub) SetLeaf(leaf live.Leaf) {
	h.do(func(o *overlay.Overlay, now time.Time) { o.Leaves(now).Set(leaf) })
}

// RemoveLeaf frees a browser's places.
func (h *Hub) RemoveLeaf(id live.LeafID) {
	h.do(func(o *overlay.Overlay, now time.Time) { o.Leaves(now).Remove(id) })
}

// LeafFailed takes a node from a browser that could not connect to it, or has lost it.
func (h *Hub) LeafFailed(id live.LeafID, node protocol.NodeID) {
	h.do(func(o *overlay.Overlay, now time.Time) { o.Leaves(now).Failed(id, node) })
}

// LeafSwitched says that a browser's backup has become its main, and the main its backup.
func (h *Hub) LeafSwitched(id live.LeafID, node protocol.NodeID) {
	h.do(func(o *overlay.Overlay, now time.Time) { o.Leaves(now).Switched(id, node) })
}

// Send queues a message for a node, if that is connected.
func (h *Hub) Send(node protocol.NodeID, body protocol.Body) {
	if t := h.term.Load(); t != nil {
		t.do(func(time.Time) { t.Send(node, body) })
	}
}

// Place implements overlay.Output.
func (t *term) Place(leaf live.LeafID, at live.Placement) {
	if viewers := t.hub.config.Viewers; viewers != nil {
		viewers.Placed(leaf, at)
	}
}
