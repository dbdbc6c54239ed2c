package hub

import (
	"charms/internal/control"
	"charms/nat"
	"charms/protocol"
	"charms/server/internal/live"
)

// This file hands the messages about the past to the recordings' broker, which
// is told nothing where Config has none.

// Contact implements recordings.Network, and needs t.mu.
func (t *term) Contact(id protocol.NodeID) (live.Contact, bool) { return t.overlay.Contact(id) }

// Verdict implements recordings.Network, and needs t.mu.
func (t *term) Verdict(a, b protocol.NodeID) nat.Verdict { return t.overlay.Verdict(a, b) }

// connectPast follows a node's Welcome.
func (t *term) connectPast(hello protocol.Hello, member live.Member, conn *control.Conn) {
	if past := t.hub.config.Past; past != nil && hello.Features.Has(protocol.FeatureRecordings) {
		past.Connect(member, conn)
	}
}

// handlePast reports whether a message was about the past, and needs t.mu.
func (t *term) handlePast(id protocol.NodeID, body protocol.Body) bool {
	past := t.hub.config.Past
	return past != nil && past.Handle(id, body, t)
}
