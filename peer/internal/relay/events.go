package relay

import (
	"context"
	"time"

	"charms/protocol"
)

// maxEvents is far more than a node's links can raise between two calls of Events.
const maxEvents = 1 << 14

// Event is something that the node must act on or tell the server.
type Event interface{ event() }

// Switched says that a stream has a new main.
type Switched struct {
	protocol.Switched
	// Relayer is the new main's name.
	Relayer string
}

// Flowing says that a stream has its first media.
type Flowing struct{ Stream protocol.StreamName }

// Stalled says that links have fallen silent, so the fault may be this node's.
type Stalled struct{}

// Silent says, every second, that a link seems dead. The node closes it only
// if the server is there to replace it.
type Silent struct {
	Session protocol.SessionID
	Since   time.Time
}

// Lost says that the engine has forgotten a session.
type Lost struct{ Link }

func (Switched) event() {}
func (Flowing) event()  {}
func (Stalled) event()  {}
func (Silent) event()   {}
func (Lost) event()     {}

func (e *Engine) emit(event Event) {
	if len(e.events) < maxEvents {
		e.events = append(e.events, event)
	}
	select {
	case e.eventful <- struct{}{}:
	default:
	}
}

// Events waits for events, and returns them in order; none once ctx has ended.
func (e *Engine) Events(ctx context.Context) []Event {
	select {
	case <-ctx.Done():
		return nil
	case <-e.eventful:
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	events := e.events
	e.events = nil
	return events
}
