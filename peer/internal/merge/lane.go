// Package merge makes one ordered lane out of what several upstreams send.
//
//	dish ───► Input ─┐
//	main ───► Input ─┼─► Lane ─► history ─► buffer.Log
//	backup ─► Input ─┘
//
// Upstreams share no numbering, but they name packets alike, and each packet
// names the one before it. So the lane takes whichever packet follows its tail,
// from any input, whether that has the whole stream or a share. When none
// follows, it waits for repair and for the other inputs, and then jumps.
//
// A lane only moves forward. Every packet reaches the log through take, which
// refuses what the history says is past. The package touches no socket or clock.
package merge

import (
	"slices"
	"time"

	"charms/peer/internal/buffer"
	"charms/peer/internal/envelope"
	"charms/peer/internal/stream"
)

// dishesApart is more than the times differ at which two dishes hear a packet.
const dishesApart = time.Second

// Lane merges the inputs of one lane into a log.
type Lane struct {
	id      stream.Lane
	log     *buffer.Log
	tally   *Tally
	inputs  []*Input
	history history
	rhythm  rhythm
	// advanced is when the log last grew, and chained the input that then
	// followed the tail; it is nil after a jump.
	advanced time.Time
	chained  *Input
	// timed says that the tail's upstream has told when it was due.
	timed bool
	// opening is the input whose opening burst is being delivered, or nil.
	opening *Input
	// resumed is when the last outage ended, or is now while inOutage.
	inOutage bool
	resumed  time.Time
	// refused spans the time in which the inputs have offered only the past.
	refused struct{ from, to time.Time }
}

// NewLane returns a Lane without inputs.
func NewLane(id stream.Lane, log *buffer.Log, tally *Tally) *Lane {
	return &Lane{id: id, log: log, tally: tally}
}

// Upstream describes where an Input's packets come from.
type Upstream struct {
	// First is the index of the first packet, and Live of the first after an opening burst.
	First, Live uint32
	Mask        stream.Mask
	// Forward says that the upstream never goes back, and tells when its packets
	// were due. A relayer of the first release does neither.
	Forward bool
	Skew    *Skew
}

// Attach adds an input.
func (l *Lane) Attach(upstream Upstream, now time.Time) *Input {
	if l.id.IsControl() {
		upstream.Mask = stream.All
	}
	in := &Input{lane: l, upstream: upstream, heard: now}
	in.slots.StartAt(upstream.First)
	if buffer.Before(upstream.First, upstream.Live) && l.opening == nil {
		l.opening = in
	}
	l.inputs = append(l.inputs, in)
	return in
}

// Detach removes the input from its lane, with whatever it holds.
func (in *Input) Detach() {
	l := in.lane
	l.inputs = slices.DeleteFunc(l.inputs, func(other *Input) bool { return other == in })
	if l.opening == in {
		l.opening = nil
	}
}

// Opens reports whether the lane has yet to begin: at all, or with an opening burst that has been promised.
func (l *Lane) Opens() bool {
	return l.tail() == 0 && !l.id.IsControl() || l.opening != nil && l.opening.last == 0
}

// arrived finds the place of an input that is out of step, by a new packet.
func (l *Lane) arrived(in *Input, index uint32, now time.Time) {
	s, tail := in.slots.At(index), l.tail()
	switch {
	case s.Prev == tail && tail != 0:
		in.dropBefore(index, true)
	case in.last == tail && !in.Partial():
	case !s.again() && l.history.holds(s.ID, false, false):
		l.refuse(in, index, now)
	}
}

// takeNext appends every packet that follows the tail.
func (l *Lane) takeNext(now time.Time) {
	for more := true; more; {
		more = false
		for _, in := range l.inputs {
			for s := l.settle(in, now); s != nil && l.follows(in, s); s = l.settle(in, now) {
				l.take(in, 0, now)
				l.chained, more = in, len(l.inputs) > 1
			}
		}
		if !more && len(l.inputs) > 1 {
			more = l.realign()
		}
	}
}

// settle drops from the front of an input what the lane has had from others. It
// returns the first packet that is left, or nil if that is missing.
func (l *Lane) settle(in *Input, now time.Time) *slot {
	for {
		index, s, repairing := in.front()
		if s == nil {
			return nil
		}
		// Only the packet before it can show that a repetition is not a copy.
		undecided := s.again() && (repairing || in.Partial())
		if !undecided && l.history.holds(s.ID, s.again(), s.Prev == l.tail()) {
			l.refuse(in, index, now)
			continue
		}
		if index == in.slots.First() {
			return s
		}
		if _, known := l.history.find(s.Prev); !known || s.again() && s.Prev != l.tail() {
			return nil
		}
		in.dropBefore(index, true)
	}
}

// realign looks for the tail behind what blocks each input, such as packets that
// only its own dish has framed so. It reports whether it found any.
func (l *Lane) realign() (found bool) {
	tail := l.tail()
	for _, in := range l.inputs {
		if in.searched == tail {
			continue
		}
		in.searched = tail
		if index, ok := in.after(tail); ok && index != in.slots.First() {
			in.dropBefore(index, true)
			in.last, found = tail, true
		}
	}
	return found
}

func (l *Lane) follows(in *Input, s *slot) bool {
	switch tail := l.tail(); {
	case tail == 0 || l.id.IsControl():
		return true
	case s.suspect && !l.alone(in):
		return false
	case s.Prev == tail:
		return s.Flags&envelope.Gap == 0
	}
	// Its upstream may lack our tail. If that has another packet in its place, this one is of another run.
	lacks := s.Prev == 0 || s.Flags&(envelope.Gap|envelope.Thinned) != 0
	return lacks && l.history.last.packetsTo(s.stamp) == 1 && l.sinceTail(in, s).Abs() <= dishesApart
}

// past reports whether delivering a packet would take the lane back.
func (l *Lane) past(in *Input, s *slot) bool {
	next := s.Prev == l.tail()
	switch {
	case l.history.holds(s.ID, s.again(), next):
		return true
	case next || in.last == l.tail():
	case l.history.follows(s.stamp):
		return l.ofOldRun(in, s) || l.history.skipped(s.stamp) || l.sinceTail(in, s) < -dishesApart
	default: // TS between two PCRs goes with the packet before it
		return in.behind && s.Prev == in.last && s.Flags&envelope.Gap == 0 && l.history.ticking()
	}
	// The upstream has it after our tail, so numbers that go back are a restart,
	// unless that upstream may itself have gone back for what it had skipped.
	return !in.upstream.Forward && s.Flags&envelope.Gap != 0 && l.history.lacked(s.stamp)
}

// ofOldRun reports whether an RTP packet goes on with a run that the lane has left for a restart.
func (l *Lane) ofOldRun(in *Input, s *slot) bool {
	at, known := l.history.find(s.Prev)
	follows := known && buffer.Before(at, l.history.began) && s.Flags&envelope.Gap == 0
	// Across a gap the numbers of the new run may seem to go on with the old, but time does not.
	return follows && s.stamp.kind == rtpStamp || in.oldRun.before(s.stamp) && l.sinceTail(in, s) <= dishesApart
}

// sinceTail returns how long after the lane's end a packet was due, or 0 where
// that is not known. It tells runs apart whose numbers are alike.
func (l *Lane) sinceTail(in *Input, s *slot) time.Duration {
	last := l.log.Last(l.id)
	if last == nil || !l.timed || !in.upstream.Forward {
		return 0
	}
	return in.due(s).Sub(last.Due)
}

// take appends an input's first packet with the given gap flags, unless it is past.
func (l *Lane) take(in *Input, gap envelope.Flags, now time.Time) {
	index := in.slots.First()
	s := in.slots.At(index)
	if l.past(in, s) {
		l.refuse(in, index, now)
		return
	}
	if l.opening == in && !buffer.Before(index, in.upstream.Live) {
		l.opening = nil
	}
	e := s.Entry
	e.Flags = e.Flags&(envelope.Key|envelope.Thinned) | gap
	if l.history.add(e.ID, s.stamp, l.log.Next(l.id), now.Sub(l.advanced)) || s.again() && !in.ownDish() {
		e.Flags |= envelope.Again
	}
	e.Opening, e.At, e.Due = l.opening != nil, now, e.Due.Add(in.upstream.Skew.now(now))
	l.log.Append(l.id, e)
	l.timed = in.upstream.Forward
	if !l.advanced.IsZero() && now.After(l.advanced) {
		l.rhythm.add(now.Sub(l.advanced))
	}
	l.advanced, in.last, in.behind, in.oldRun = now, e.ID, false, stamp{}
	in.pop(true)
}

// refuse drops a packet of the past, and all before it.
//
// A relayer gets through all that it holds in less than buffer.Span. So if
// nothing else has come for that long, the source itself has gone back, unseen
// by any upstream that could say so, and the lane begins anew.
func (l *Lane) refuse(in *Input, index uint32, now time.Time) {
	s := in.slots.At(index)
	at, known := l.history.find(s.ID)
	if s.stamp.kind == rtpStamp && (known && buffer.Before(at, l.history.began) || !known && l.ofOldRun(in, s)) {
		in.oldRun = s.stamp
	} else {
		in.oldRun = stamp{}
	}
	if known && !in.ownDish() && l.chained != in {
		if e := l.log.At(l.id, at); e != nil {
			in.upstream.Skew.measure(e.Due.Sub(s.Due), now)
		}
	}
	in.last, in.behind = s.ID, true
	in.dropBefore(index+1, true)
	if now.Sub(l.refused.to) > time.Second || !l.advanced.Before(l.refused.from) {
		l.refused.from = now
	}
	l.refused.to = now
	if now.Sub(l.refused.from) > buffer.Span {
		l.history, in.oldRun = history{}, stamp{}
	}
}

func (l *Lane) tail() stream.ID { return l.log.Tail(l.id) }

// alone reports whether every other input seems dead.
func (l *Lane) alone(in *Input) bool {
	return !slices.ContainsFunc(l.inputs, func(other *Input) bool { return other != in && !other.Silent })
}
