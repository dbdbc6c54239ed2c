package link

import (
	"slices"
	"time"

	"charms/peer/internal/buffer"
	"charms/peer/internal/envelope"
	"charms/peer/internal/stream"
	"charms/peer/internal/uplink"
)

const (
	// maxResends is most of a second at 15 Mbit/s. The host asks again for the rest.
	maxResends = 1024
	// maxCopies is the most copies that one NACK can ask for.
	maxCopies = 4
)

// resendQueue holds the retransmissions that the pace has not let out yet.
type resendQueue struct {
	wanted []resend
	bucket bucket
}

type resend struct {
	lane        stream.Lane
	number      uint32
	part, parts uint8
	copies      uint8
}

func (p *playout) queueResends(asks []envelope.Ask, now time.Time) {
	earlier, gone := p.resends.wanted, false
	for _, ask := range asks {
		if int(ask.Lane) >= len(p.lanes) {
			continue
		}
		ln := &p.lanes[ask.Lane]
		r := resend{ask.Lane, ln.next() - uint32(uint16(ln.next())-ask.Index), ask.Part, ask.Parts, min(max(ask.Copies, 1), maxCopies)}
		same := func(q resend) bool { return q.lane == r.lane && q.number == r.number && q.part == r.part }
		switch {
		case buffer.Before(r.number, ln.first()):
			gone = true
		case r.number != ln.next() && len(p.resends.wanted) < maxResends && !slices.ContainsFunc(earlier, same):
			p.resends.wanted = append(p.resends.wanted, r)
		}
	}
	if gone {
		frame := append(p.s.env.frame(), byte(envelope.KindGone))
		for i := range p.lanes {
			frame = envelope.AppendMark(frame, p.lanes[i].lane, p.lanes[i].first())
		}
		p.send(signalling, frame, now)
	}
}

// pumpResends sends what was asked for. Sound and RTCP do not wait, unless the
// turn is thinned: they would flood its line, and leave a debt that holds up new sound.
func (p *playout) pumpResends(late time.Duration, now time.Time) {
	q := &p.resends
	if len(q.wanted) == 0 {
		return
	}
	rate := p.s.env.bytesPerSecond()
	p.s.pacer.refill(&q.bucket, rate, late, now)
	waiting := q.wanted[:0]
	for _, r := range q.wanted {
		video := p.s.env.IsVideo(r.lane)
		if (video || p.wish.Limit > 0) && !p.may(p.repairClass(now), &q.bucket, rate, now) {
			waiting = append(waiting, r)
		} else {
			q.bucket.tokens -= float64(p.sendAgain(r, !video, now))
		}
	}
	q.wanted = waiting
}

// repairClass lets repair take turns with video on an uplink that never rests,
// where it would otherwise wait for ever, and the host's lane with it.
func (p *playout) repairClass(now time.Time) uplink.Class {
	if p.s.env.Uplink.Full(now) {
		return uplink.Video
	}
	return uplink.Repair
}

func (p *playout) sendAgain(r resend, borrow bool, now time.Time) (bytes int) {
	e := p.lanes[r.lane].at(r.number)
	if e == nil {
		return 0
	}
	m := p.frameOf(r.lane, r.number, e, now)
	m.Flags |= envelope.Resent
	from, to := uint8(0), m.Parts
	if r.parts == m.Parts && r.part < m.Parts {
		from, to = r.part, r.part+1
	}
	size := len(e.Data)*int(to-from)/int(m.Parts) + envelope.Overhead + m.HeaderSize()
	for range r.copies {
		if !p.budget.spend(size, borrow) {
			break
		}
		for m.Part = from; m.Part < to; m.Part++ {
			p.sendPart(&m, e.Data, now)
		}
		bytes += size
	}
	return bytes
}
