package sequence

import (
	"bytes"
	"slices"
	"time"

	"charms/internal/when"
	"charms/peer/internal/stream"
)

const (
	// minHold covers the swaps of a switch or a network card's queues, and
	// delays the repair of a true loss by next to nothing.
	minHold = 10 * time.Millisecond
	// maxHold stays under the silence after which hosts leave their relayer.
	maxHold = 80 * time.Millisecond
	// calmSpell without reordering halves the wait again.
	calmSpell = time.Minute
	// maxHeld is maxHold at over 100 Mbit/s.
	maxHeld = 1024
	// maxSenders is how many SSRCs are followed at once.
	maxSenders = 8
)

// orderer puts the RTP packets of each sender in order. A packet is one of:
//
//	a duplicate      the same bytes came within duplicateWindow      dropped
//	late             its place has been given up                     dropped
//	next             nothing is missing before it                    handed on
//	ahead            number and timestamp fit the time that passed   held, then Gap
//	anything else    the encoder has restarted                       handed on with Gap
type orderer struct {
	track       *Track
	recent      *recentRTP
	twins       twins
	senders     []*sender // the last one heard is first
	hold        time.Duration
	reorderedAt time.Time
}

// arrival is a packet with its parsed header.
type arrival struct {
	stream.Packet
	header RTPHeader
}

func (o *orderer) push(out []stream.Heard, header RTPHeader, data []byte, at time.Time) []stream.Heard {
	p := arrival{stream.Packet{Data: data, ID: contentID(data), At: at}, header}
	if o.recent == nil {
		o.recent = new(recentRTP)
	}
	if first, seen := o.recent.seenAt(header, p.ID, at); seen {
		o.track.stats.Duplicates++
		o.twins.second(at.Sub(first))
		return out
	}
	o.recent.remember(header, p.ID, at)
	o.twins.first()
	s := o.find(header.SSRC)
	if s == nil {
		return o.restart(out, p)
	}
	clockRate := o.track.clockRate(header.PayloadType)
	if s.distance(header.Sequence) != 0 {
		if missedAt, late := s.gaveUp(p, clockRate); late {
			o.track.stats.Late++
			o.sawReordering(at.Sub(missedAt), at)
			return out
		}
	}
	if !s.continues(p, clockRate) {
		return o.restart(out, p)
	}
	// When one encoder takes over from another again, the other's end may be missing.
	returned := s != o.senders[0] && at.Sub(s.last.At) > time.Second
	if returned {
		out = o.flush(out)
	}
	p.Gap = returned
	o.promote(s)
	s.heard(p)
	if i, _ := s.position(header.Sequence); i < len(s.held) {
		o.track.stats.Reordered++
		o.sawReordering(at.Sub(s.waitingSince()), at)
	}
	return o.place(out, s, p)
}

// restore puts a repaired packet in its hole. The original may yet come, and is then late.
func (o *orderer) restore(out []stream.Heard, s *sender, d datagram) []stream.Heard {
	p := arrival{stream.Packet{Data: d.data, ID: contentID(d.data), At: d.at}, d.header}
	o.recent.remember(d.header, p.ID, d.at)
	s.remember(hole{first: d.header.Sequence, count: 1, timestamp: d.header.Timestamp, seenAt: d.at, memory: holeMemory})
	return o.place(out, s, p)
}

// lacks reports whether a packet of an SSRC has neither come nor been given up.
func (o *orderer) lacks(ssrc uint32, sequence uint16) bool {
	s := o.find(ssrc)
	if s == nil {
		return true
	}
	_, taken := s.position(sequence)
	return !taken && s.distance(sequence) <= maxDropout
}

// place hands p on if it is next, and holds it otherwise.
func (o *orderer) place(out []stream.Heard, s *sender, p arrival) []stream.Heard {
	if p.header.Sequence == s.next {
		return o.release(o.emit(out, s, p), s)
	}
	i, _ := s.position(p.header.Sequence)
	p.Data = bytes.Clone(p.Data)
	s.held = slices.Insert(s.held, i, p)
	if len(s.held) > maxHeld {
		return o.skip(out, s)
	}
	return out
}

// restart begins a new run of sequence numbers at p.
func (o *orderer) restart(out []stream.Heard, p arrival) []stream.Heard {
	out = o.flush(out)
	s := o.find(p.header.SSRC)
	switch {
	case s != nil:
	case len(o.senders) < maxSenders:
		s = new(sender)
		o.senders = append(o.senders, s)
	default:
		s = o.senders[maxSenders-1]
	}
	o.promote(s)
	s.begin(p)
	p.Gap = true
	return o.emit(out, s, p)
}

func (o *orderer) emit(out []stream.Heard, s *sender, p arrival) []stream.Heard {
	heard := stream.Heard{Packet: p.Packet, Missing: int(s.distance(p.header.Sequence))}
	heard.Gap = heard.Gap || heard.Missing > 0
	s.next = p.header.Sequence + 1
	return o.track.emitRTP(out, heard, p.header)
}

// release hands on the held packets that nothing is missing before.
func (o *orderer) release(out []stream.Heard, s *sender) []stream.Heard {
	n := 0
	for ; n < len(s.held) && s.held[n].header.Sequence == s.next; n++ {
		out = o.emit(out, s, s.held[n])
	}
	s.held = slices.Delete(s.held, 0, n)
	return out
}

// skip gives up the first hole.
func (o *orderer) skip(out []stream.Heard, s *sender) []stream.Heard {
	first := s.held[0]
	s.remember(hole{
		first:     s.next,
		count:     s.distance(first.header.Sequence),
		timestamp: first.header.Timestamp,
		seenAt:    s.waitingSince(),
		memory:    holeMemory,
	})
	s.held = slices.Delete(s.held, 0, 1)
	return o.release(o.emit(out, s, first), s)
}

func (o *orderer) expire(out []stream.Heard, now time.Time) []stream.Heard {
	for _, s := range o.senders {
		for len(s.held) > 0 && now.Sub(s.waitingSince()) >= max(o.hold, s.repairWait) {
			out = o.skip(out, s)
			if o.hold > minHold && now.Sub(o.reorderedAt) > calmSpell {
				o.hold, o.reorderedAt = max(o.hold/2, minHold), now
			}
		}
	}
	return out
}

// flush gives up every hole.
func (o *orderer) flush(out []stream.Heard) []stream.Heard {
	for _, s := range o.senders {
		for len(s.held) > 0 {
			out = o.skip(out, s)
		}
	}
	return out
}

func (o *orderer) deadline() (due time.Time) {
	for _, s := range o.senders {
		if len(s.held) > 0 {
			due = when.Sooner(due, s.waitingSince().Add(max(o.hold, s.repairWait)))
		}
	}
	return due
}

// waiting reports whether any packet is held behind a hole.
func (o *orderer) waiting() bool {
	return slices.ContainsFunc(o.senders, func(s *sender) bool { return len(s.held) > 0 })
}

// reset gives up every hole, and has the next packet begin a new run.
func (o *orderer) reset(out []stream.Heard) []stream.Heard {
	out = o.flush(out)
	o.senders = nil
	return out
}

// sawReordering makes the wait half as long again as a packet was behind.
func (o *orderer) sawReordering(behind time.Duration, now time.Time) {
	o.hold, o.reorderedAt = min(max(o.hold, behind*3/2), maxHold), now
}

func (o *orderer) find(ssrc uint32) *sender {
	for _, s := range o.senders {
		if s.last.header.SSRC == ssrc {
			return s
		}
	}
	return nil
}

func (o *orderer) promote(s *sender) {
	copy(o.senders[1:], o.senders[:slices.Index(o.senders, s)])
	o.senders[0] = s
}
