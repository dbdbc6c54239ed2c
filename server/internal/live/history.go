package live

import (
	"time"

	"charms/protocol"
)

// Recorder keeps the overlay's history. Its methods are called in the way of
// a match, so they must never block: they queue, and drop what does not fit.
type Recorder interface {
	// SessionOpened is called when a session becomes Active, and again for
	// the same ID when a restarted server adopts it.
	SessionOpened(session Session)
	// SessionEnded is called for every session, also one that never opened.
	SessionEnded(session Session, at time.Time, reason string)
	Sample(sample Sample)
	Event(event Event)
	// Measured gives a node's new uplink, to be kept across restarts.
	Measured(node protocol.NodeID, uplink protocol.Rate)
}

// Sample is one node's report on one stream. Its counts cover the time since the one before.
type Sample struct {
	At   time.Time
	Node protocol.NodeID
	Name string
	// Relayer feeds the node. It is 0 for a dish, or a host without a main.
	Relayer     protocol.NodeID
	RelayerName string
	protocol.StreamReport
}

// EventKind is the kind of an Event.
type EventKind string

// The kinds of Event that the overlay records.
const (
	EventJoin        EventKind = "join"         // a node connected
	EventLeave       EventKind = "leave"        // its control connection ended
	EventFailover    EventKind = "failover"     // a host switched by itself
	EventMove        EventKind = "move"         // a host switched as the server asked
	EventPunchFailed EventKind = "punch-failed" // a link did not open
	EventOnAir       EventKind = "on-air"       // a stream got its first source
	EventOffAir      EventKind = "off-air"      // it lost its last, or was ended
	EventRefused     EventKind = "refused"      // an Offer or Request was refused
)

// Event is something that happened. Fields that do not apply are zero.
type Event struct {
	At     time.Time
	Kind   EventKind
	Stream protocol.StreamName
	Node   protocol.NodeID
	Name   string
	// From and To name the relayers of a failover or move; To also that of a failed punch.
	From, To string
	Cause    protocol.Cause
	Pause    time.Duration
	// Detail is written for a person.
	Detail string
}
