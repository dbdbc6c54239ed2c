package merge

import (
	"slices"
	"time"

	"charms/internal/when"
	"charms/peer/internal/buffer"
	"charms/peer/internal/envelope"
	"charms/peer/internal/stream"
)

const (
	// quiet is how long an input may bring nothing before it is taken to have
	// nothing: some frames' time, and the skew between two dishes.
	quiet = 200 * time.Millisecond
	// doubtHold is how long a packet that may be an old one waits for a known
	// packet behind it, which would prove it so.
	doubtHold = 150 * time.Millisecond
	// backupHold is how long a link that lacks the lane's end waits for a relayer
	// that has been there longer. That takes a match and a punch.
	backupHold = 800 * time.Millisecond
	// shareHold is the longest wait for a share: what relayers keep, less the time to send it.
	shareHold = buffer.Span - 2*time.Second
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
	// Outage says that no upstream plays, so that a jump would bring nothing new.
	Outage bool
}

// Outcome is what a lane needs after Advance.
type Outcome struct {
	// Help asks for a spare link to be played; Dish narrows that to SpareDish.
	Help, Dish bool
	// Wake is when to call Advance again though nothing arrives, or zero.
	Wake time.Time
}

func (o *Outcome) wakeBy(t time.Time) { o.Wake = when.Sooner(o.Wake, t) }

// waits reports whether a time is still to come, and wakes by it if so.
func (o *Outcome) waits(until, now time.Time) bool {
	if now.Before(until) {
		o.wakeBy(until)
	}
	return now.Before(until)
}

// candidate is a packet that the lane could jump to.
type candidate struct {
	in    *Input
	index uint32
	*slot
}

// Advance moves to the log whatever can go there now.
func (l *Lane) Advance(now time.Time, terms Terms) Outcome {
	if terms.Outage || l.inOutage {
		l.resumed = now
	}
	l.inOutage = terms.Outage
	for len(l.inputs) > 0 {
		l.takeNext(now)
		var out Outcome
		for _, in := range l.inputs {
			in.expire(now, terms.Latency, &out)
		}
		if out.waits(l.awaitsShare(terms), now) {
			return out
		}
		// The survey drops what is past, and may so leave a share that has yet to come.
		best, waiting := l.survey(now, terms, &out)
		if best.slot == nil || out.waits(l.awaitsShare(terms), now) {
			return out
		}
		gap := l.gapBefore(best)
		if l.holdsBack(best, gap, waiting, now, terms, &out) {
			return out
		}
		if terms.Checked {
			gap &^= envelope.AtDish
		}
		l.jump(best, gap, now)
	}
	return Outcome{}
}

// awaitsShare returns until when the lane waits for the next packet from
// another share, or zero. That packet cannot come once every sixteenth has an
// input that is past it.
func (l *Lane) awaitsShare(terms Terms) time.Time {
	var oldest time.Time
	var played, passed stream.Mask
	progress := l.advanced
	for _, in := range l.inputs {
		_, s, repairing := in.front()
		if !in.Silent {
			played |= in.upstream.Mask
		}
		if in.behind && in.Partial() { // its relayer is catching up, as after standing still
			progress = when.Later(progress, in.heard)
		}
		switch {
		case s == nil:
			continue
		case s.Prev == l.tail():
			return time.Time{}
		case !repairing && !in.Late():
			passed |= in.upstream.Mask
		}
		if in.Partial() {
			oldest = when.Sooner(oldest, s.At)
		}
	}
	switch {
	case oldest.IsZero() || passed == stream.All:
		return time.Time{}
	case played != stream.All: // as in any outage, the next relayer makes up for it from its buffer
		return oldest.Add(shareHold)
	}
	return when.Sooner(when.Later(oldest, progress).Add(terms.Latency+quiet), oldest.Add(shareHold))
}

// holdsBack reports whether a jump is to wait, and says for what in out.
func (l *Lane) holdsBack(c candidate, gap envelope.Flags, waiting bool, now time.Time, terms Terms, out *Outcome) bool {
	deadline := c.At.Add(terms.Latency)
	if l.chained != nil && l.chained != c.in { // another upstream is filling the gap, however far behind
		deadline = when.Later(deadline, l.advanced.Add(quiet))
	}
	// The next relayer makes up for an outage from its buffer, so the wait begins anew.
	deadline = when.Later(deadline, when.Sooner(l.resumed.Add(terms.Latency), c.At.Add(shareHold)))
	if l.id.IsControl() || !now.Before(deadline) {
		return false
	}
	out.wakeBy(deadline)
	if waiting || terms.Outage {
		return true
	}
	if hold := c.At.Add(backupHold); l.unplaced(c) && l.onlyOffer(c) && !terms.Spare && now.Before(hold) {
		out.wakeBy(hold)
		return true
	}
	out.Dish = gap&envelope.OnLink == 0
	out.Help = !out.Dish && terms.Spare || gap&envelope.AtDish != 0 && terms.SpareDish
	return out.Help
}

// survey returns the earliest packet that the lane could jump to, and whether
// some input may yet bring an earlier one.
func (l *Lane) survey(now time.Time, terms Terms, out *Outcome) (best candidate, waiting bool) {
	var doubted candidate
	waiting = terms.Awaited
	for _, in := range l.inputs {
		c, ahead, repairing := l.offer(in, now)
		switch {
		case repairing:
			waiting = waiting || !in.Silent
		case ahead:
			if best.slot == nil || l.earlier(c, best) {
				best = c
			}
		case c.slot != nil && l.advanced.Sub(c.At) > terms.Latency:
			in.dropBefore(c.index+1, true) // the lane has long gone on without it
			out.wakeBy(now)
		case c.slot != nil:
			doubted = c
		case !in.Silent && len(l.inputs) > 1 && now.Sub(in.heard) < quiet:
			waiting = true
			out.wakeBy(in.heard.Add(quiet))
		}
	}
	if best.slot != nil || doubted.slot == nil {
		return best, waiting
	}
	hold := doubtHold
	if !l.log.IsRTP(l.id) { // only a known packet can prove it old, and a backlog takes time
		hold = max(doubtHold, terms.Latency)
	}
	if ripe := when.Later(doubted.At.Add(hold), l.advanced.Add(quiet)); now.Before(ripe) {
		out.wakeBy(ripe)
		return candidate{}, waiting
	}
	return doubted, waiting
}

// offer returns an input's first packet that is not past, and whether that is
// sure to lie ahead. Nothing is sure while something before it is being repaired.
func (l *Lane) offer(in *Input, now time.Time) (c candidate, ahead, repairing bool) {
	for c.in = in; ; {
		c.index, c.slot, repairing = in.front()
		if c.slot == nil || repairing {
			return c, false, repairing
		}
		inStep := in.last == l.tail() || c.Prev == l.tail() || l.tail() == 0 || l.id.IsControl()
		judged := c
		if !inStep {
			judged = l.firstStamped(c)
		}
		switch {
		case !inStep && in.Partial() && !l.history.last.before(judged.stamp) && l.goesOn():
			return c, false, false // it may be from after a restart that another share is about to show
		case l.past(in, judged.slot):
			l.refuse(in, judged.index, now)
		case inStep:
			return c, true, false
		case l.history.last.before(judged.stamp):
			return judged, true, false
		default:
			return c, false, false
		}
	}
}

// goesOn reports whether some input holds the packet that its upstream has after the tail.
func (l *Lane) goesOn() bool {
	return slices.ContainsFunc(l.inputs, func(in *Input) bool {
		_, s, _ := in.front()
		return s != nil && s.Prev == l.tail()
	})
}

// firstStamped returns the first packet from c on that tells its place, or else c.
func (l *Lane) firstStamped(c candidate) candidate {
	for i := c.index; i != c.in.slots.Next(); i++ {
		if s := c.in.slots.At(i); s.whole && l.history.follows(s.stamp) {
			return candidate{c.in, i, s}
		}
	}
	return c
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

// earlier reports whether a comes before b in the stream.
func (l *Lane) earlier(a, b candidate) bool {
	if a.ID == b.ID {
		return l.gapBefore(a) < l.gapBefore(b) // the one that knows more about the gap
	}
	if afterB, known := a.in.after(b.ID); known {
		return buffer.Before(a.index, afterB)
	}
	if afterA, known := b.in.after(a.ID); known {
		return !buffer.Before(b.index, afterA)
	}
	var apart time.Duration
	if a.in.upstream.Forward && b.in.upstream.Forward {
		apart = b.in.due(b.slot).Sub(a.in.due(a.slot))
	}
	last := l.history.last
	stampA, stampB := l.firstStamped(a).stamp, l.firstStamped(b).stamp
	switch aGoesOn, bGoesOn := last.before(stampA), last.before(stampB); {
	case apart.Abs() > dishesApart:
		return apart > 0
	case aGoesOn != bGoesOn && stampA.kind == stampB.kind:
		// One is from after a restart. The other is too, if it was due later.
		if apart.Abs() > skewNoise {
			return apart > 0
		}
		return aGoesOn
	case stampA.sameRun(stampB) && stampA != stampB:
		return stampA.before(stampB)
	}
	return a.in.slots.Len() > b.in.slots.Len()
}

// unplaced reports whether a link began after the lane's end, though other
// relayers may still hold what lies between.
func (l *Lane) unplaced(c candidate) bool {
	return c.in.last == 0 && !c.in.ownDish() && c.Prev != l.tail() && c.At.Sub(l.advanced) < buffer.Span
}

// onlyOffer reports whether no other input that is alive holds a packet.
func (l *Lane) onlyOffer(c candidate) bool {
	return !slices.ContainsFunc(l.inputs, func(in *Input) bool {
		_, s, _ := in.front()
		return in != c.in && !in.Silent && s != nil
	})
}

// gapBefore returns the flags that say what is missing before a candidate.
func (l *Lane) gapBefore(c candidate) envelope.Flags {
	if c.Prev == l.tail() && c.Flags&envelope.Gap == 0 {
		return 0
	}
	gap := envelope.Gap | c.Flags&(envelope.AtDish|envelope.OnLink|envelope.Faint)
	if c.index != c.in.slots.First() || l.unplaced(c) || c.in.Partial() && c.Prev != l.tail() {
		gap = gap&^envelope.Faint | envelope.OnLink
	}
	return gap
}

func (l *Lane) jump(c candidate, gap envelope.Flags, now time.Time) {
	if l.id.IsControl() || l.tail() == 0 {
		gap = 0
	}
	if gap != 0 {
		l.countDishLoss(c)
	}
	c.in.dropBefore(c.index, false)
	l.take(c.in, gap, now)
	l.chained = nil
}

// countDishLoss counts what this node's own dish missed and nobody filled.
func (l *Lane) countDishLoss(c candidate) {
	for _, in := range l.inputs {
		if !in.ownDish() {
			continue
		}
		lost, cause := 0, Dish
		if s := in.slots.At(in.slots.First()); s != nil {
			lost, cause = s.missing, s.cause
			if lost == 0 {
				return // a restart
			}
		}
		if distance := l.history.last.packetsTo(c.stamp); distance > 0 {
			lost = distance - 1
		}
		l.tally[cause].unrepaired += int64(lost)
	}
}
