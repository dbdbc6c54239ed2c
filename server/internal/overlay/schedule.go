package overlay

import (
	"slices"
	"time"

	"charms/internal/clock"
	"charms/internal/when"
	"charms/protocol"
	"charms/server/internal/live"
)

// This file carries out the programme.

const (
	// leadTime is how long before an event its hosts are matched and punched.
	leadTime = 2 * time.Minute
	// clockEvery is how soon a wall clock that was set right is noticed.
	clockEvery = 30 * time.Second
	// clockDoubt is how long after a jump the wall clock is not trusted to end a stream.
	clockDoubt = time.Hour
)

type booking struct {
	live.Booking
	// endsAt is set once its hosts are subscribed. It is on the monotonic
	// clock, so that a jump of the wall clock cannot cut a lecture short.
	endsAt time.Time
	// shift is the wall clock's when it began, and doubted is set if that had just jumped.
	shift   time.Duration
	doubted bool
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
		case i < 0 && !o.wall().Before(was.End): // left out only because the clock has jumped
			o.bookings = append(o.bookings, was)
		case i >= 0 && o.bookings[i].Stream == was.Stream && o.bookings[i].Start.Equal(was.Start) && o.bookings[i].End.Equal(was.End):
			o.bookings[i].endsAt, o.bookings[i].shift, o.bookings[i].doubted = was.endsAt, was.shift, was.doubted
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

func (o *Overlay) wall() time.Time {
	if o.config.Wall != nil {
		return o.config.Wall(o.now)
	}
	return o.now.Round(0)
}

// runSchedule begins and ends events.
func (o *Overlay) runSchedule() {
	next, wall := o.now.Add(clockEvery), o.wall()
	o.clock.Look(o.now, wall)
	o.dropLapsedEndings()
	var over []*booking
	for _, b := range o.bookings {
		opensIn, left := b.Start.Sub(wall)-leadTime, b.End.Sub(wall)
		switch {
		case b.running():
			if !o.now.Before(b.endsAt) && opensIn <= 0 && left > clock.Tolerance {
				o.timeBooking(b, left) // the clock was set back
			}
		case opensIn > 0:
			next = when.Sooner(next, o.now.Add(opensIn))
		case left > 0:
			o.version++
			o.timeBooking(b, left)
			o.openFor(b)
			o.tellBooked(b)
		}
		if o.now.Before(b.endsAt) {
			next = when.Sooner(next, b.endsAt)
		} else if b.running() {
			over = append(over, b)
		}
	}
	for _, b := range over {
		o.endBooking(b, wall)
	}
	o.scheduleAt = next
}

func (o *Overlay) timeBooking(b *booking, left time.Duration) {
	b.endsAt, b.shift, b.doubted = o.now.Add(left), o.clock.Shift, o.clock.Unsettled(clockDoubt)
}

// endBooking releases an event's hosts. It ends the stream only if the two clocks agree that the event is over.
func (o *Overlay) endBooking(b *booking, wall time.Time) {
	o.version++
	b.endsAt = time.Time{}
	toCome := b.End.Sub(wall) > clock.Tolerance
	if !toCome {
		o.bookings = slices.DeleteFunc(o.bookings, func(other *booking) bool { return other == b })
	}
	o.tellBooked(b)
	sure := !toCome && !b.doubted && (o.clock.Shift-b.shift).Abs() <= clock.Tolerance
	followed := slices.ContainsFunc(o.bookings, func(other *booking) bool { return other.running() && other.Stream == b.Stream })
	if st := o.streams[b.Stream]; st != nil && sure && !followed {
		o.takeOffAir(st, "the event has ended")
	}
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
