// Package merge makes one ordered lane out of what several upstreams send.
//
//	dish ───► Input ─┐
//	main ───► Input ─┼─► Lane ─► buffer.Log
//	backup ─► Input ─┘
//
// Upstreams share no numbering, but they name packets alike, and each packet
// names the one before it. So the lane takes whichever packet follows its tail,
// from any input, and strikes it from the others. When none follows, it waits
// for repair and for the other inputs, and then jumps. It touches no socket or clock.
package merge

import (
	"slices"
	"time"

	"charms/peer/internal/buffer"
	"charms/peer/internal/envelope"
	"charms/peer/internal/stream"
)

// Lane merges the inputs of one lane into a log. No input ever holds a packet
// that the log has, unless the source itself repeats it.
type Lane struct {
	id     stream.Lane
	log    *buffer.Log
	tally  *Tally
	inputs []*Input
	// advanced is when the log last grew.
	advanced time.Time
	// lastJump is the log's index of the last packet that followed a gap.
	lastJump uint32
}

// NewLane returns a Lane without inputs.
func NewLane(id stream.Lane, log *buffer.Log, tally *Tally) *Lane {
	return &Lane{id: id, log: log, tally: tally}
}

// Attach adds an input whose packets begin at index first, and are an opening
// burst up to live.
func (l *Lane) Attach(first, live uint32, now time.Time) *Input {
	in := &Input{lane: l, live: live, opening: buffer.Before(first, live), heard: now}
	in.slots.StartAt(first)
	l.inputs = append(l.inputs, in)
	return in
}

// Detach removes an input, with whatever it holds.
func (l *Lane) Detach(in *Input) {
	l.inputs = slices.DeleteFunc(l.inputs, func(other *Input) bool { return other == in })
}

// arrived finds the place of an input that is out of step, by a new packet.
func (l *Lane) arrived(in *Input, index uint32) {
	tail := l.log.Tail(l.id)
	if in.last == tail {
		return
	}
	s := in.slots.At(index)
	id, prev := s.ID, s.Prev
	if prev == tail {
		in.dropBefore(index, true)
		in.last = prev
	} else if at, known := l.log.Find(l.id, id, prev); known {
		if in.last = l.log.At(l.id, at).ID; in.last == id {
			index++
		}
		in.dropBefore(index, true)
	}
}

// takeNext appends every packet that follows the tail.
func (l *Lane) takeNext(now time.Time) {
	for again := true; again; {
		again = false
		for _, in := range l.inputs {
			for s := in.slots.At(in.slots.First()); s != nil && s.whole && l.follows(s); s = in.slots.At(in.slots.First()) {
				l.take(in, 0, now)
				again = len(l.inputs) > 1
			}
		}
	}
}

func (l *Lane) follows(s *slot) bool {
	tail := l.log.Tail(l.id)
	switch {
	case tail == 0 || l.id.IsControl():
		return true
	case s.Prev == tail:
		return s.Flags&envelope.Gap == 0
	}
	distance, ok := l.fromTail(s) // its upstream lacks our tail
	return ok && distance == 1
}

// fromTail returns how many packets s lies after the tail, where RTP tells.
func (l *Lane) fromTail(s *slot) (int, bool) {
	last := l.log.Last(l.id)
	if last == nil || !l.log.IsRTP(l.id) {
		return 0, false
	}
	return rtpDistance(last.Data, s.Data)
}

// take appends an input's first packet, with the given gap flags.
func (l *Lane) take(in *Input, gap envelope.Flags, now time.Time) {
	index := in.slots.First()
	s := in.slots.At(index)
	id := s.ID
	if gap != 0 {
		l.lastJump = l.log.Next(l.id)
	}
	in.opening = in.opening && buffer.Before(index, in.live)
	l.log.Append(l.id, buffer.Entry{Data: s.Data, ID: id, Flags: s.Flags&envelope.Key | gap, Opening: in.opening, At: now})
	l.advanced = now
	in.pop(true)
	in.last = id
	for _, other := range l.inputs {
		if other != in {
			other.strike(id)
		}
	}
}

// strike drops everything up to the packet that the lane has just taken from
// another input.
func (in *Input) strike(id stream.ID) {
	for i := in.slots.First(); i != in.slots.Next(); i++ {
		s := in.slots.At(i)
		if !s.whole || s.ID != id && s.Prev != id {
			continue
		}
		if s.ID == id {
			i++
		}
		in.dropBefore(i, true)
		in.last = id
		return
	}
}
