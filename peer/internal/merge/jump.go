package merge

import (
	"slices"
	"time"

	"charms/internal/when"
	"charms/peer/internal/buffer"
	"charms/peer/internal/envelope"
)

const (
	// quiet is how long an input may bring nothing before it is taken to have
	// nothing: some frames' time, and the skew between two dishes.
	quiet = 200 * time.Millisecond
	// doubtHold is how long a packet that may be an old one waits for a known
	// packet behind it, which would prove it so.
	doubtHold = 150 * time.Millisecond
	// backupHold is how long a new main that lacks the lane's end waits for its
	// backup to open, which may have been there longer. That takes a match and a punch.
	backupHold = 800 * time.Millisecond
)

// Terms is what a lane must know of the links to decide on a gap.
type Terms struct {
	// Latency is the longest wait for a missing packet.
	Latency time.Duration
	// Awaited says that a link has been asked for media and has yet to answer.
	Awaited bool
	// Spare says that an idle link could be asked, and SpareDish that one
	// could whose stream comes from another dish.
	Spare, SpareDish bool
	// Checked says that the inputs come from more than one dish.
	Checked bool
}

// Outcome is what a lane needs after Advance.
type Outcome struct {
	// Help asks for a spare link to be played; Dish narrows that to SpareDish.
	Help, Dish bool
	// Wake is when to call Advance again though nothing arrives, or zero.
	Wake time.Time
}

func (o *Outcome) wakeBy(t time.Time) { o.Wake = when.Sooner(o.Wake, t) }

// candidate is a packet that the lane could jump to.
type candidate struct {
	in    *Input
	index uint32
	*slot
}

// Advance moves to the log whatever can go there now.
func (l *Lane) Advance(now time.Time, terms Terms) Outcome {
	for {
		l.takeNext(now)
		var out Outcome
		best, waiting := l.survey(now, terms, &out)
		if best.slot == nil {
			return out
		}
		gap := l.gapBefore(best)
		if deadline := best.At.Add(terms.Latency); now.Before(deadline) && !l.id.IsControl() {
			out.wakeBy(deadline)
			if waiting {
				return out
			}
			if hold := best.At.Add(backupHold); l.unplaced(best) && l.alone(best.in) && !terms.Spare && now.Before(hold) {
				out.wakeBy(hold)
				return out
			}
			out.Dish = gap&envelope.OnLink == 0
			if out.Help = !out.Dish && terms.Spare || gap&envelope.AtDish != 0 && terms.SpareDish; out.Help {
				return out
			}
		}
		if terms.Checked {
			gap &^= envelope.AtDish
		}
		l.jump(best, gap, now)
	}
}

// survey returns the earliest packet that the lane could jump to, and whether
// some input may yet bring an earlier one.
func (l *Lane) survey(now time.Time, terms Terms, out *Outcome) (best candidate, waiting bool) {
	var doubted candidate
	waiting = terms.Awaited
	for _, in := range l.inputs {
		in.expire(now, terms.Latency, out)
		index, s, repairing := in.front()
		for s != nil && !repairing && l.stale(candidate{in, index, s}) {
			in.dropBefore(index+1, true)
			index, s, repairing = in.front()
		}
		c := candidate{in, index, s}
		switch {
		case repairing:
			waiting = waiting || !in.Silent
		case s != nil && !l.doubtful(c):
			if best.slot == nil || l.earlier(c, best) {
				best = c
			}
		case s != nil && l.advanced.Sub(s.At) > terms.Latency:
			in.dropBefore(index+1, true) // the lane has long gone on without it
			out.wakeBy(now)
		case s != nil:
			doubted = c
		case !in.Silent && len(l.inputs) > 1 && now.Sub(in.heard) < quiet:
			waiting = true
			out.wakeBy(in.heard.Add(quiet))
		}
	}
	if best.slot == nil && doubted.slot != nil {
		ripe := doubted.At.Add(doubtHold)
		if !l.log.IsRTP(l.id) { // only a known packet can prove it old, and a backlog takes time
			ripe = doubted.At.Add(max(doubtHold, terms.Latency))
		}
		if ripe = when.Later(ripe, l.advanced.Add(quiet)); now.Before(ripe) {
			out.wakeBy(ripe)
		} else {
			best = doubted
		}
	}
	return best, waiting
}

// expire abandons the holes that have been waited for long enough.
func (in *Input) expire(now time.Time, latency time.Duration, out *Outcome) {
	for _, hole := range in.Holes() {
		if deadline := hole.Noticed.Add(latency); now.Before(deadline) {
			out.wakeBy(deadline)
			return
		}
		hole.Abandoned = true
	}
}

// inStep reports whether a packet is sure to come after the tail.
func (l *Lane) inStep(c candidate) bool {
	tail := l.log.Tail(l.id)
	return c.in.last == tail || c.Prev == tail || tail == 0 || l.id.IsControl()
}

// place returns the lane's entry that an input goes on from, or nil, and
// whether the lane has jumped a gap since.
func (l *Lane) place(in *Input) (from *buffer.Entry, jumped bool) {
	at, known := l.log.Find(l.id, in.last)
	if !known {
		return nil, false
	}
	return l.log.At(l.id, at), buffer.Before(at, l.lastJump)
}

// stale reports whether RTP confirms that a packet lies in a gap that the lane
// has jumped. One that is merely behind the tail may be from after a restart.
func (l *Lane) stale(c candidate) bool {
	if distance, ok := l.fromTail(c.slot); !ok || distance > 0 || l.inStep(c) {
		return false
	}
	from, jumped := l.place(c.in)
	if !jumped {
		return false
	}
	distance, ok := rtpDistance(from.Data, c.Data)
	return ok && distance > 0
}

// doubtful reports whether a packet may lie before the tail.
func (l *Lane) doubtful(c candidate) bool {
	if l.inStep(c) {
		return false
	}
	if distance, ok := l.fromTail(c.slot); ok {
		return distance <= 0
	}
	from, jumped := l.place(c.in)
	return from == nil || jumped
}

// earlier reports whether a comes before b in the stream.
func (l *Lane) earlier(a, b candidate) bool {
	switch {
	case a.ID == b.ID:
		return l.gapBefore(a) < l.gapBefore(b) // the one that knows more about the gap
	case a.in.holds(b.ID):
		return true
	case b.in.holds(a.ID):
		return false
	}
	toA, okA := l.fromTail(a.slot)
	toB, okB := l.fromTail(b.slot)
	if aGoesOn, bGoesOn := okA && toA > 0, okB && toB > 0; aGoesOn != bGoesOn {
		return aGoesOn // the other is from after a restart
	}
	if distance, ok := rtpDistance(a.Data, b.Data); ok && l.log.IsRTP(l.id) {
		return distance > 0
	}
	return a.in.slots.Len() > b.in.slots.Len()
}

// unplaced reports whether a link began after the lane's end, though other
// relayers may still hold what lies between.
func (l *Lane) unplaced(c candidate) bool {
	return c.in.last == 0 && c.in.pushed == 0 && c.At.Sub(l.advanced) < buffer.Span
}

// alone reports whether every other input seems dead.
func (l *Lane) alone(in *Input) bool {
	return !slices.ContainsFunc(l.inputs, func(other *Input) bool { return other != in && !other.Silent })
}

// gapBefore returns the flags that say what is missing before a candidate.
func (l *Lane) gapBefore(c candidate) envelope.Flags {
	gap := envelope.Gap | c.Flags&(envelope.AtDish|envelope.OnLink|envelope.Faint)
	if c.index != c.in.slots.First() || l.unplaced(c) {
		gap = gap&^envelope.Faint | envelope.OnLink
	}
	return gap
}

func (l *Lane) jump(c candidate, gap envelope.Flags, now time.Time) {
	if l.id.IsControl() || l.log.Tail(l.id) == 0 {
		gap = 0
	}
	l.countDishLoss(c)
	c.in.dropBefore(c.index, false)
	l.take(c.in, gap, now)
}

// countDishLoss counts what this node's own dish missed and nobody filled.
func (l *Lane) countDishLoss(c candidate) {
	for _, in := range l.inputs {
		if in.pushed == 0 {
			continue
		}
		lost, cause := 0, Dish
		if s := in.slots.At(in.slots.First()); s != nil {
			lost, cause = s.missing, s.cause
			if lost == 0 {
				return // a restart
			}
		}
		if distance, ok := l.fromTail(c.slot); ok && distance > 0 {
			lost = distance - 1
		}
		l.tally[cause].unrepaired += int64(lost)
	}
}
