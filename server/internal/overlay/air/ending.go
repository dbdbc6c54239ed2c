package air

import (
	"slices"
	"time"

	"charms/protocol"
	"charms/server/internal/live"
)

// Book implements programme.Stage. A subscribed node keeps the stream for others.
func (a *Seats) Book(host protocol.NodeID, name protocol.StreamName, booked bool) {
	if n := a.g.Node(host); n != nil && n.Ready && n.Allows(name) {
		s := n.Seat(name)
		a.post.Tell(n, &protocol.Subscribe{Stream: name, Off: !booked && (s == nil || !s.Subscribed)})
	}
}

// EventBegins implements programme.Stage. An event does not bring back a stream that was ended during it.
func (a *Seats) EventBegins(name protocol.StreamName, event int64) {
	if !slices.Contains(a.Endings.Of(a.g.Now, name).During, event) {
		a.PutOnAir(name)
	}
}

// EventEnds implements programme.Stage.
func (a *Seats) EventEnds(name protocol.StreamName) { a.TakeOffAir(name, "the event has ended") }

// TakeOffAir tears a stream's sessions down and holds it off the air. It reports whether the stream was known.
func (a *Seats) TakeOffAir(name protocol.StreamName, reason string) bool {
	st := a.g.Stream(name)
	if st == nil {
		return false
	}
	if st.OnAir() {
		a.post.Event(live.Event{At: a.g.Now, Kind: live.EventOffAir, Stream: name, Detail: reason})
	}
	st.Ended = reason
	a.Endings.Add(live.Ending{Stream: name, Reason: reason, During: a.Programme.Running(name)}, time.Time{})
	if st.Dishes.Len() == 0 {
		a.Endings.LapseAt(name, a.g.Now.Add(live.EndingLasts))
	}
	for _, s := range st.Seats.Items() {
		a.keeper.CloseAll(s, reason)
		a.g.Touch(s)
	}
	for _, s := range st.Seats.Items() {
		s.LostMain = "" // what follows is no failover
	}
	return true
}

// PutOnAir lets a stream back, and reports whether it was ended.
func (a *Seats) PutOnAir(name protocol.StreamName) bool {
	st, remembered := a.g.Stream(name), a.Endings.Of(a.g.Now, name).Reason != ""
	if delete(a.Endings, name); st == nil || st.Ended == "" {
		return remembered
	}
	if st.Ended, st.Since = "", a.g.Now; st.OnAir() {
		a.post.Event(live.Event{At: a.g.Now, Kind: live.EventOnAir, Stream: name})
	}
	for _, s := range st.Seats.Items() {
		s.WaitingSince = time.Time{}
		a.g.Touch(s)
	}
	return true
}
