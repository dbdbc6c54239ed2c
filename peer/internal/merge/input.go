package merge

import (
	"iter"
	"time"

	"charms/internal/when"
	"charms/peer/internal/buffer"
	"charms/peer/internal/envelope"
	"charms/peer/internal/stream"
)

const (
	// maxSlots is half of what a NACK's 16-bit index tells apart, and with
	// maxBytes holds the whole of a relayer's buffer.
	maxSlots = 1 << 15
	maxBytes = 32 << 20
	// maxFree bounds the buffers kept for reuse.
	maxFree = 256
	// fadeSpell is how long after a dish's gap its packets are not trusted.
	fadeSpell = 2 * time.Second
)

// Hole is a packet that a link has sent and that has not arrived whole.
type Hole struct {
	// Noticed is when something later arrived; until then nothing is late.
	Noticed time.Time
	// Asked counts the NACKs, the last of which went at AskedAt.
	Asked   int
	AskedAt time.Time
	// Have has a bit for each of Parts that arrived.
	Have  uint64
	Parts uint8
	// Abandoned is set when the link will not deliver it.
	Abandoned bool
	cause     Cause
}

type slot struct {
	buffer.Entry
	Hole
	stamp stamp
	whole bool
	// suspect marks bare TS from a fading dish, whose counters may have hidden a loss.
	suspect bool
	// resent is set when a part came by retransmission.
	resent bool
	// missing is how many packets a dish lost before this one.
	missing int
}

func (s *slot) again() bool { return s.Flags&envelope.Again != 0 }

// Input is one upstream's packets on one lane, in that upstream's order, from
// the first that the lane has not dealt with.
type Input struct {
	lane     *Lane
	upstream Upstream
	slots    buffer.Ring[slot]
	bytes    int
	free     [][]byte
	// last names the packet before the first slot, or before the holes that
	// were given up there. The input is in step when that is the lane's tail.
	last stream.ID
	// behind says that that packet was refused as past.
	behind bool
	// oldRun is that packet's stamp if it is RTP from before a restart that the
	// lane has passed. The numbers that follow it may well look new.
	oldRun stamp
	// searched is the tail that was last looked for among the slots.
	searched stream.ID
	// heard is when a packet last came, and faded when one last followed a dish's gap.
	heard, faded time.Time
	// lost counts the holes that nobody filled.
	lost int
	// pushed names the last packet of a dish.
	pushed stream.ID

	// Silent says that the upstream seems dead, so that nothing waits for it.
	Silent bool
	// Cause is what new holes are blamed on.
	Cause Cause
}

// Heard returns when a packet last arrived, or the input was attached.
func (in *Input) Heard() time.Time { return in.heard }

// Counts returns how many packets the upstream has sent, and how many of them were lost for good.
func (in *Input) Counts() (sent, lost int) { return int(in.slots.Next() - in.upstream.First), in.lost }

func (in *Input) ownDish() bool { return in.pushed != 0 }

// due returns when a packet was due, on the lane's clock.
func (in *Input) due(s *slot) time.Time { return s.Due.Add(in.upstream.Skew.now(s.At)) }

// Partial reports whether the input has only a share of the lane.
func (in *Input) Partial() bool { return in.upstream.Mask != stream.All }

// Late reports whether a share began beyond the lane's end, so that another
// upstream has to bring what lies between.
func (in *Input) Late() bool {
	if !in.Partial() || in.last != 0 {
		return false
	}
	l := in.lane
	index, s, repairing := in.front()
	return s != nil && !repairing && s.Prev != l.tail() && l.history.last.before(l.firstStamped(candidate{in, index, s}).stamp)
}

// Joining reports whether others feed the lane, and the input has yet to meet what they bring.
func (in *Input) Joining(now time.Time) bool {
	return in.last == 0 && !in.lane.id.IsControl() && now.Sub(in.lane.advanced) < 2*quiet
}

// Push adds a dish's next packet. Whatever a dish hears again, the source has sent again.
func (in *Input) Push(p *stream.Heard, now time.Time) {
	m := envelope.Media{
		Flags: Flags(p) | envelope.Again, Index: in.slots.Next(), ID: p.ID, Prev: in.pushed,
		Size: uint16(len(p.Data)), Parts: 1, Payload: p.Data, Stuffing: p.Stuffing,
	}
	in.pushed = p.ID
	if s := in.fill(&m, Due(p, now), now); s != nil {
		s.missing, s.cause = p.Missing, Dish
		if p.Overflow {
			s.cause = Socket
		}
		in.lane.arrived(in, m.Index, now)
	}
}

// Due returns when a dish's packet was due: when it was heard.
func Due(p *stream.Heard, now time.Time) time.Time { return when.Sooner(p.At, now) }

// Flags returns the flags with which a dish's packet travels.
func Flags(p *stream.Heard) (flags envelope.Flags) {
	if p.Key {
		flags |= envelope.Key
	}
	if p.Gap {
		flags |= envelope.Gap | envelope.AtDish
	}
	if p.Faint {
		flags |= envelope.Faint
	}
	return flags
}

// Put adds a link's frame. It returns how late the frame was, if it was
// overtaken rather than lost.
func (in *Input) Put(m *envelope.Media, due, now time.Time) (overtaken time.Duration) {
	if s := in.slots.At(m.Index); s != nil && !s.whole && !s.Noticed.IsZero() && m.Flags&envelope.Resent == 0 {
		overtaken = now.Sub(s.Noticed)
	}
	if in.fill(m, due, now) != nil {
		in.lane.arrived(in, m.Index, now)
	}
	return overtaken
}

// fill stores a frame, and returns its slot if that made the packet whole.
func (in *Input) fill(m *envelope.Media, due, now time.Time) *slot {
	in.heard = now
	in.Sent(m.Index, now)
	if m.Index == in.slots.Next() {
		in.slots.Push(slot{})
	}
	for in.bytes > maxBytes {
		in.pop(false)
	}
	s := in.slots.At(m.Index)
	if s == nil || s.whole {
		return nil
	}
	if s.Parts != m.Parts || len(s.Data) != int(m.Size) { // the first part, or the MTU has changed
		in.release(s)
		s.Data, s.Parts, s.Have = in.alloc(int(m.Size)), m.Parts, 0
	}
	from, _ := envelope.PartBounds(int(m.Size), m.Part, m.Parts)
	copy(s.Data[from:], m.Payload)
	s.Have |= 1 << m.Part
	s.resent = s.resent || m.Flags&envelope.Resent != 0
	if s.Have != 1<<m.Parts-1 {
		return nil
	}
	s.whole, s.ID, s.Prev, s.Flags = true, m.ID, m.Prev, m.Flags&^envelope.Resent
	s.At, s.Due, s.Held = now, due, m.Held
	s.Stuffing = append(s.Data[len(s.Data):], m.Stuffing...)
	if m.Flags&envelope.AtDish != 0 && m.Prev != 0 {
		in.faded = now
	}
	if l := in.lane; !l.id.IsControl() {
		s.stamp = stampOf(s.Data, l.log.IsRTP(l.id))
		s.suspect = !l.log.IsRTP(l.id) && now.Sub(in.faded) < fadeSpell
	}
	return s
}

// Sent notes that the link has sent every packet before next.
func (in *Input) Sent(next uint32, now time.Time) {
	top := in.slots.Next()
	if buffer.Before(next, top) {
		return
	}
	if s := in.slots.At(top - 1); s != nil && !s.whole && s.Noticed.IsZero() {
		s.Noticed, s.cause = now, in.Cause
	}
	if next-top >= maxSlots/2 { // further than any relayer's buffer reaches
		in.dropBefore(top, false)
		in.slots.StartAt(next)
	} else if next-in.slots.First() >= maxSlots {
		in.dropBefore(next-maxSlots/2, false)
	}
	for in.slots.Next() != next {
		in.slots.Push(slot{Hole: Hole{Noticed: now, cause: in.Cause}})
	}
}

// Gone abandons the holes before first, which the upstream no longer holds.
func (in *Input) Gone(first uint32) {
	for index, hole := range in.Holes() {
		hole.Abandoned = buffer.Before(index, first)
	}
}

// Holes yields the holes that are worth repairing, oldest first.
func (in *Input) Holes() iter.Seq2[uint32, *Hole] {
	return func(yield func(uint32, *Hole) bool) {
		for i := in.slots.First(); i != in.slots.Next(); i++ {
			if s := in.slots.At(i); !s.whole && !s.Abandoned && !s.Noticed.IsZero() && !yield(i, &s.Hole) {
				return
			}
		}
	}
}

// front returns the first whole packet, or nil, and whether the link may
// still deliver something that precedes it.
func (in *Input) front() (index uint32, s *slot, repairing bool) {
	for i := in.slots.First(); i != in.slots.Next(); i++ {
		s := in.slots.At(i)
		if s.whole {
			return i, s, repairing
		}
		repairing = repairing || !s.Abandoned
	}
	return 0, nil, repairing
}

// after returns the index that follows a name, if a whole packet shows it.
func (in *Input) after(id stream.ID) (uint32, bool) {
	for i := in.slots.First(); i != in.slots.Next(); i++ {
		switch s := in.slots.At(i); {
		case s.whole && s.ID == id:
			return i + 1, true
		case s.whole && s.Prev == id:
			return i, true
		}
	}
	return 0, false
}

// dropBefore removes the slots before index. covered says that the lane has
// those packets from elsewhere.
func (in *Input) dropBefore(index uint32, covered bool) {
	for in.slots.Len() > 0 && buffer.Before(in.slots.First(), index) {
		in.pop(covered)
	}
}

func (in *Input) pop(covered bool) {
	s := in.slots.At(in.slots.First())
	tally := &in.lane.tally[s.cause]
	switch {
	case s.missing > 0:
		tally.missing += int64(s.missing)
	case s.whole && s.resent, !s.whole && covered && s.Asked > 0:
		tally.missing++
	case !s.whole && !covered:
		tally.missing++
		tally.unrepaired++
		if s.cause != Socket {
			in.lost++
		}
	}
	in.release(s)
	in.slots.Pop()
}

func (in *Input) alloc(size int) []byte {
	var data []byte
	if n := len(in.free); n > 0 {
		data, in.free = in.free[n-1], in.free[:n-1]
	}
	if cap(data) < size+stream.MaxStuffing {
		data = make([]byte, max(size, 1500)+stream.MaxStuffing)
	}
	in.bytes += cap(data)
	return data[:size]
}

func (in *Input) release(s *slot) {
	in.bytes -= cap(s.Data)
	if s.Data != nil && len(in.free) < maxFree {
		in.free = append(in.free, s.Data)
	}
	s.Data = nil
}
