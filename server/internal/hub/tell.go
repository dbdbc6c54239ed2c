package hub

import (
	"time"

	"charms/protocol"
)

// Tell sends a message that is not the overlay's own to a node, if that is connected.
func (h *Hub) Tell(node protocol.NodeID, body protocol.Body) {
	if t := h.term.Load(); t != nil {
		t.do(func(time.Time) { t.Send(node, body) })
	}
}
