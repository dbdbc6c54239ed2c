package overlay

import (
	"slices"
	"time"

	"charms/protocol"
	"charms/server/internal/live"
)

// This file carries out the programme, and holds streams off the air.

const (
	// leadTime is how long before an event its hosts are matched and punched.
	leadTime = 2 * time.Minute
	// clockEvery is how soon a wall clock that was set right is noticed.
	clockEvery = 30 * time.Second
)

type booking struct {
	live.Booking
	// endsAt is set once its hosts are subscribed. It is on the monotonic
	// clock, so that a jump of the wall clock cannot cut a lecture short.
	endsAt time.Time
}

func (b *booking) running() bool { return !b.endsAt.IsZero() }

// ScheduleChanged replaces the programme by the events that have not ended.
func (o *Overlay) ScheduleChanged(now time.Time, events []live.Booking) {
	o.begin(now)
	o.runSchedule()
	old := o.bookings
	o.bookings = nil
	for _, event := range events {
		o.bookings = append(o.bookings, &booking{Booking: event})
	}
	for _, was := range old {
		if !was.running() {
			continue
		}
		i := slices.IndexFunc(o.bookings, func(b *booking) bool { return b.ID == was.ID })
		switch {
		case i < 0 && !now.Before(was.End): // left out only because the clock has jumped
			o.bookings = append(o.bookings, was)
		case i >= 0 && o.bookings[i].Stream == was.Stream && o.bookings[i].Start.Equal(was.Start) && o.bookings[i].End.Equal(was.End):
			o.bookings[i].endsAt = was.endsAt
			o.tellBooked(o.bookings[i])
		}
	}
	o.runSchedule()
	for _, was := range old {
		if was.running() {
			o.tellBooked(was)
		}
	}
}

// runSchedule begins and ends events.
func (o *Overlay) runSchedule() {
	next := o.now.Add(clockEvery)
	var over []*booking
	for _, b := range o.bookings {
		if opensIn := b.Start.Sub(o.now) - leadTime; !b.running() && opensIn > 0 {
			next = earlier(next, o.now.Add(opensIn))
			continue
		}
		if !b.running() && o.now.Before(b.End) {
			o.version++
			b.endsAt = o.now.Add(b.End.Sub(o.now))
			if st := o.streams[b.Stream]; st != nil {
				o.putOnAir(st)
			}
			o.tellBooked(b)
		}
		if o.now.Before(b.endsAt) {
			next = earlier(next, b.endsAt)
		} else if b.running() {
			over = append(over, b)
		}
	}
	for _, b := range over {
		o.version++
		o.bookings = slices.DeleteFunc(o.bookings, func(other *booking) bool { return other == b })
		o.tellBooked(b)
		followed := slices.ContainsFunc(o.bookings, func(other *booking) bool { return other.running() && other.Stream == b.Stream })
		if st := o.streams[b.Stream]; st != nil && !followed {
			o.takeOffAir(st, "the event has ended")
		}
	}
	o.scheduleAt = next
}

// tellBooked tells an event's hosts whether they are now booked for its stream.
func (o *Overlay) tellBooked(b *booking) {
	booked := map[protocol.NodeID]bool{}
	for _, other := range o.bookings {
		if other.running() && other.Stream == b.Stream {
			for _, id := range other.Hosts {
				booked[id] = true
			}
		}
	}
	for _, id := range b.Hosts {
		if n := o.nodes[id]; n != nil && n.ready && n.allows(b.Stream) {
			o.send(n, &protocol.Subscribe{Stream: b.Stream, Off: !booked[id]})
		}
	}
}

// subscribeBooked tells a node that has just connected of the events under way.
func (o *Overlay) subscribeBooked(n *node) {
	for _, b := range o.bookings {
		if b.running() && n.allows(b.Stream) && slices.Contains(b.Hosts, n.ID) {
			o.send(n, &protocol.Subscribe{Stream: b.Stream})
		}
	}
}

// EndStream tears a stream's sessions down and holds it off the air, as
// live.Overlay describes. It reports whether the stream was known.
func (o *Overlay) EndStream(now time.Time, name protocol.StreamName) bool {
	o.begin(now)
	st := o.streams[name]
	if st != nil {
		o.takeOffAir(st, "an admin has ended the stream")
	}
	return st != nil
}

// ResumeStream lets an ended stream back on the air, and reports whether it was ended.
func (o *Overlay) ResumeStream(now time.Time, name protocol.StreamName) bool {
	o.begin(now)
	st := o.streams[name]
	return st != nil && o.putOnAir(st)
}

func (o *Overlay) takeOffAir(st *stream, reason string) {
	if st.onAir() {
		o.record(nil, live.Event{Kind: live.EventOffAir, Stream: st.name, Detail: reason})
	}
	st.ended = reason
	for _, s := range st.seats.items {
		o.closeAll(s, reason)
		o.touch(s)
	}
	for _, s := range st.seats.items {
		s.lostMain = "" // what follows is no failover
	}
}

func (o *Overlay) putOnAir(st *stream) bool {
	if st.ended == "" {
		return false
	}
	st.ended, st.since = "", o.now
	if st.onAir() {
		o.record(nil, live.Event{Kind: live.EventOnAir, Stream: st.name})
	}
	for _, s := range st.seats.items {
		s.waitingSince = time.Time{}
		o.touch(s)
	}
	return true
}
