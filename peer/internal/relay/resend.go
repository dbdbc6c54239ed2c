package relay

import (
	"slices"
	"time"

	"charms/peer/internal/buffer"
	"charms/peer/internal/envelope"
	"charms/peer/internal/stream"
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
	index       uint32
	part, parts uint8
	copies      uint8
}

func (f *feed) queueResends(asks []envelope.Ask) {
	earlier, gone := f.resend.wanted, false
	for _, ask := range asks {
		if ask.Lane >= f.log.Lanes() {
			continue
		}
		next := f.lanes[ask.Lane].next
		r := resend{ask.Lane, next - uint32(uint16(next)-ask.Index), ask.Part, ask.Parts, min(max(ask.Copies, 1), maxCopies)}
		same := func(q resend) bool { return q.lane == r.lane && q.index == r.index && q.part == r.part }
		switch {
		case buffer.Before(r.index, f.log.First(r.lane)):
			gone = true
		case r.index != next && len(f.resend.wanted) < maxResends && !slices.ContainsFunc(earlier, same):
			f.resend.wanted = append(f.resend.wanted, r)
		}
	}
	if gone {
		frame := append(f.begin(), byte(envelope.KindGone))
		for lane := range f.log.Lanes() {
			frame = envelope.AppendMark(frame, lane, f.log.First(lane))
		}
		f.send(signalling, frame)
	}
}

// pumpResends sends what was asked for.
func (f *feed) pumpResends(now time.Time) {
	q := &f.resend
	if len(q.wanted) == 0 {
		return
	}
	rate := f.stream.bytesPerSecond()
	f.pacer.refill(&q.bucket, rate, now)
	waiting := q.wanted[:0]
	for _, r := range q.wanted {
		video := f.stream.channels[r.lane] == videoRTP
		if video && q.bucket.tokens <= 0 {
			waiting = append(waiting, r)
		} else {
			q.bucket.tokens -= float64(f.sendAgain(r, !video, now))
		}
	}
	if q.wanted = waiting; len(waiting) > 0 {
		f.wakeBy(f.pacer.ready(&q.bucket, rate))
	}
}

func (f *feed) sendAgain(r resend, borrow bool, now time.Time) (bytes int) {
	entry := f.log.At(r.lane, r.index)
	if entry == nil {
		return 0
	}
	parts := f.mtu.parts(len(entry.Data))
	from, to := uint8(0), parts
	if r.parts == parts && r.part < parts {
		from, to = r.part, r.part+1
	}
	size := len(entry.Data)*int(to-from)/int(parts) + envelope.Overhead + envelope.MediaHeaderSize
	for range r.copies {
		if !f.budget.spend(size, borrow) {
			break
		}
		for part := from; part < to; part++ {
			f.sendPart(r.lane, r.index, entry, part, parts, envelope.Resent, now)
		}
		bytes += size
	}
	return bytes
}
