package live

import (
	"net/netip"
	"time"

	"charms/protocol"
)

// Overlay is how the admin and the portal read and steer the running server.
// Its methods are safe for concurrent use and return promptly. A change is
// made durable first, and told to the Overlay afterwards.
type Overlay interface {
	// Snapshot never returns nil. It is cheap to call often, and is at most a
	// fraction of a second old.
	Snapshot() *Picture
	// NodeChanged gives a node's facts after it was renamed, drained or
	// revoked, or its footprint or rights changed.
	NodeChanged(member Member)
	// EndStream tears a stream's sessions down and holds it off the air. It
	// comes back with ResumeStream, with its next event, or when a source
	// offers it anew or begins to send again after a silence. EndStream
	// reports whether the stream was known.
	EndStream(name protocol.StreamName) bool
	// ResumeStream lets an ended stream back on the air, and reports whether it was ended.
	ResumeStream(name protocol.StreamName) bool
	// ScheduleChanged gives every event that has not ended yet.
	ScheduleChanged(events []Booking)
}

// Member is what the store knows of a node.
type Member struct {
	ID   protocol.NodeID
	Name string
	// Role is what its invite allows.
	Role protocol.NodeRole
	// Streams are those that it may offer and request; empty allows all.
	Streams []protocol.StreamName
	// Drained nodes receive, but feed no hosts.
	Drained bool
	Revoked bool
	// Footprint holds the prefixes that an admin gave it.
	Footprint []netip.Prefix
	// Uplink is its last measured uplink, or 0.
	Uplink protocol.Rate
}

// Booking is a scheduled event, as far as the overlay needs to know it.
type Booking struct {
	ID         int64
	Stream     protocol.StreamName
	Start, End time.Time
	// Hosts are matched shortly before Start.
	Hosts []protocol.NodeID
}

// EndingLasts is how long an Ending stands while its stream has no source, or no server runs.
const EndingLasts = 10 * time.Minute

// Ending holds a stream off the air. It is stored, for the next server that leads.
type Ending struct {
	Stream protocol.StreamName `json:"stream"`
	// Reason is what waiting hosts are told.
	Reason string `json:"reason"`
	// During are the events that were under way, which do not bring the stream back.
	During []int64 `json:"during,omitempty"`
}
