// Package programme carries out the schedule, and remembers which streams are held off the air.
package programme

import (
	"slices"
	"time"

	"charms/internal/clock"
	"charms/internal/when"
	"charms/protocol"
	"charms/server/internal/live"
)

const (
	// LeadTime is how long before an event its hosts are matched and punched.
	LeadTime = 2 * time.Minute
	// clockEvery is how soon a wall clock that was set right is noticed.
	clockEvery = 30 * time.Second
	// clockDoubt is how long after a jump the wall clock is not trusted to end a stream.
	clockDoubt = time.Hour
)

// Stage is what the programme acts on.
type Stage interface {
	// Book tells a host whether it is now booked for a stream.
	Book(host protocol.NodeID, stream protocol.StreamName, booked bool)
	// EventBegins lets a stream back on the air for an event, and EventEnds takes it off.
	EventBegins(stream protocol.StreamName, event int64)
	EventEnds(stream protocol.StreamName)
}

// Programme holds the events that have not ended. The zero value has none.
type Programme struct {
	bookings []*booking
	clock    clock.Watch
}

type booking struct {
	live.Booking
	run
}

// run is the timing of an event whose hosts are subscribed. It is on the
// monotonic clock, so that a jump of the wall clock cannot cut a lecture short.
type run struct {
	endsAt time.Time
	// shift is the wall clock's when it began, and doubted is set if that had just jumped.
	shift   time.Duration
	doubted bool
}

func (r run) running() bool { return !r.endsAt.IsZero() }

// Replace takes a new list of the events that have not ended, and returns when to call Run.
func (p *Programme) Replace(now, wall time.Time, events []live.Booking, stage Stage) time.Time {
	p.Run(now, wall, stage)
	old := slices.DeleteFunc(p.bookings, func(b *booking) bool { return !b.running() })
	p.bookings = nil
	for _, event := range events {
		p.bookings = append(p.bookings, &booking{Booking: event})
	}
	for _, was := range old {
		i := slices.IndexFunc(p.bookings, func(b *booking) bool { return b.ID == was.ID })
		switch {
		case i < 0 && !wall.Before(was.End): // left out only because the clock has jumped
			p.bookings = append(p.bookings, was)
		case i >= 0 && p.bookings[i].Stream == was.Stream && p.bookings[i].Start.Equal(was.Start) && p.bookings[i].End.Equal(was.End):
			p.bookings[i].run = was.run
			p.tell(p.bookings[i], stage)
		}
	}
	next := p.Run(now, wall, stage)
	for _, was := range old {
		p.tell(was, stage)
	}
	return next
}

// Run begins and ends events, and returns when to call it next.
func (p *Programme) Run(now, wall time.Time, stage Stage) time.Time {
	next := now.Add(clockEvery)
	p.clock.Look(now, wall)
	var over []*booking
	for _, b := range p.bookings {
		opensIn, left := b.Start.Sub(wall)-LeadTime, b.End.Sub(wall)
		timed := run{now.Add(left), p.clock.Shift, p.clock.Unsettled(clockDoubt)}
		switch {
		case b.running():
			if !now.Before(b.endsAt) && opensIn <= 0 && left > clock.Tolerance {
				b.run = timed // the clock was set back
			}
		case opensIn > 0:
			next = when.Sooner(next, now.Add(opensIn))
		case left > 0:
			b.run = timed
			stage.EventBegins(b.Stream, b.ID)
			p.tell(b, stage)
		}
		if now.Before(b.endsAt) {
			next = when.Sooner(next, b.endsAt)
		} else if b.running() {
			over = append(over, b)
		}
	}
	for _, b := range over {
		p.end(b, wall, stage)
	}
	return next
}

// end releases an event's hosts. It ends the stream only if the two clocks agree that the event is over.
func (p *Programme) end(b *booking, wall time.Time, stage Stage) {
	toCome := b.End.Sub(wall) > clock.Tolerance
	sure := !toCome && !b.doubted && (p.clock.Shift-b.shift).Abs() <= clock.Tolerance
	if b.run = (run{}); !toCome {
		p.bookings = slices.DeleteFunc(p.bookings, func(other *booking) bool { return other == b })
	}
	p.tell(b, stage)
	if sure && len(p.Running(b.Stream)) == 0 {
		stage.EventEnds(b.Stream)
	}
}

// tell tells an event's hosts whether they are now booked for its stream.
func (p *Programme) tell(b *booking, stage Stage) {
	booked := map[protocol.NodeID]bool{}
	for _, other := range p.bookings {
		if other.running() && other.Stream == b.Stream {
			for _, id := range other.Hosts {
				booked[id] = true
			}
		}
	}
	for _, id := range b.Hosts {
		stage.Book(id, b.Stream, booked[id])
	}
}

// Running lists the events of a stream that are under way.
func (p *Programme) Running(stream protocol.StreamName) (events []int64) {
	for _, b := range p.bookings {
		if b.running() && b.Stream == stream {
			events = append(events, b.ID)
		}
	}
	return events
}

// BookedFor lists the streams of a host's events that are under way.
func (p *Programme) BookedFor(host protocol.NodeID) (streams []protocol.StreamName) {
	for _, b := range p.bookings {
		if b.running() && slices.Contains(b.Hosts, host) {
			streams = append(streams, b.Stream)
		}
	}
	return streams
}
