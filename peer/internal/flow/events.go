package flow

import (
	"time"

	"charms/peer/internal/link"
	"charms/protocol"
)

// Event is something that the node must act on or tell the server.
type Event interface{ event() }

// Switched says that a stream has other mains.
type Switched struct {
	Stream protocol.StreamName
	// Message tells the server: a *protocol.Switched, or a *protocol.Shares.
	Message protocol.Body
	Mains   []Main
	Cause   protocol.Cause
	Pause   time.Duration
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

// Lost says that the stream has forgotten a session.
type Lost struct{ Link }

func (Switched) event() {}
func (Flowing) event()  {}
func (Stalled) event()  {}
func (Silent) event()   {}
func (Lost) event()     {}

// events holds what one Step has raised: a few for each link.
type events struct {
	list      []Event
	stalledAt time.Time
}

func (e *events) add(event Event) { e.list = append(e.list, event) }

// stalled has the node check its own network, at most once a second.
func (e *events) stalled(now time.Time) {
	if now.Sub(e.stalledAt) >= time.Second {
		e.stalledAt = now
		e.add(Stalled{})
	}
}

func (f *Flow) tellSupply(now time.Time) {
	if f.in.supply.Stalled() {
		f.events.stalled(now)
	}
	c := f.in.supply.Change()
	if c == nil {
		return
	}
	event := Switched{Stream: f.name, Mains: f.in.mains(), Cause: c.Cause, Pause: c.Pause}
	if c.To != 0 {
		event.Message = &protocol.Switched{Stream: f.name, From: c.From, To: c.To, Cause: c.Cause, Pause: c.Pause}
	} else {
		event.Message = &protocol.Shares{Stream: f.name, Mains: c.Mains, Cause: c.Cause, Pause: c.Pause}
	}
	f.events.add(event)
}

func (f *Flow) heedAlarms(now time.Time) {
	for _, alarm := range f.env.Alarms {
		switch alarm.Kind {
		case link.Stalled:
			f.events.stalled(now)
		case link.Quiet:
			f.events.add(Silent{alarm.Session, alarm.Heard})
		case link.Dead:
			f.lose(alarm.Session, "the link has long been silent", now)
		case link.Refused:
			f.hangUp(alarm.Session, "the relayer feeds as many hosts as it may", now)
		}
	}
	f.env.Alarms = f.env.Alarms[:0]
}

// hangUp is lose, with a word to the other end.
func (f *Flow) hangUp(id protocol.SessionID, reason string, now time.Time) {
	if u := f.in.find(id); u != nil {
		u.Signal(&protocol.Close{Session: id})
	} else if s := f.out.touch(id); s != nil {
		s.Signal(&protocol.Close{Session: id})
	}
	f.lose(id, reason, now)
}

// lose forgets a session of the stream's own accord.
func (f *Flow) lose(id protocol.SessionID, reason string, now time.Time) {
	if state, ok := f.Close(id, now); ok {
		state.State, state.Reason = protocol.Lost, reason
		f.events.add(Lost{state})
		f.next = now
	}
}
