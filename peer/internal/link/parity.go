package link

import (
	"time"

	"charms/peer/internal/envelope"
)

// Parity repairs a loss without a round trip, which matters down a chain of
// lossy hops, where each wait holds up all below. One frame for a picture mends
// most losses, and retransmission covers the rest.

const (
	// parityShare is the most that parity adds to the media sent, and paritySavings
	// what may be saved up of that, in bytes.
	parityShare, paritySavings = 0.25, 4 * MaxDatagram
	// leastParityRTT is the round trip below which asking again is as good.
	leastParityRTT = 10 * time.Millisecond
)

// groupFor returns how many frames one parity frame should cover at that loss
// on the path, or 0. It takes less loss to go on than to begin.
func groupFor(loss float64, rtt time.Duration, now uint8) uint8 {
	switch {
	case rtt < leastParityRTT || loss < 0.001 || loss < 0.004 && now == 0:
		return 0
	case loss < 0.008:
		return 16
	case loss < 0.035:
		return 8
	}
	return 4
}

// protector makes a sender's parity, for video and for sound apart.
type protector struct {
	video, sound envelope.Parity
	credit       float64
	// closeAt is when video's group has waited long enough for more frames, or zero.
	closeAt time.Time
}

func (p *protector) group(on channel) *envelope.Parity {
	if on == audioRTP {
		return &p.sound
	}
	return &p.video
}

// add covers a frame, and returns how many its group now has.
func (p *protector) add(on channel, count uint64, frame []byte, now time.Time) int {
	p.credit = min(paritySavings, p.credit+parityShare*float64(len(frame)))
	if on == videoRTP {
		p.closeAt = now.Add(burstEnd)
	}
	p.group(on).Toggle(count, frame)
	return p.group(on).Frames()
}

// close ends a group. It appends its parity frame to b, or returns nil if none is to be sent.
func (p *protector) close(on channel, b []byte) []byte {
	group := p.group(on)
	defer group.Reset()
	if on == videoRTP {
		p.closeAt = time.Time{}
	}
	if group.Frames() == 0 || p.credit < float64(group.Size()) {
		return nil
	}
	p.credit -= float64(group.Size())
	return group.Append(b)
}

// restorer keeps a receiver's last media frames, to take them out of a parity frame.
type restorer struct {
	frames [2 * envelope.ParitySpan]struct {
		count uint64
		data  []byte
	}
}

func (r *restorer) keep(count uint64, frame []byte) {
	kept := &r.frames[count%uint64(len(r.frames))]
	kept.count, kept.data = count, append(kept.data[:0], frame...)
}

// restore returns the one frame of a group that is missing, and its count.
func (r *restorer) restore(frame []byte) (restored []byte, count uint64, ok bool) {
	parity, ok := envelope.ParseParity(frame)
	if !ok {
		return nil, 0, false
	}
	missing := 0
	for covered := range parity.Counts() {
		if kept := &r.frames[covered%uint64(len(r.frames))]; kept.count != covered || kept.data == nil {
			missing, count = missing+1, covered
		}
	}
	if missing != 1 {
		return nil, 0, false
	}
	for covered := range parity.Counts() {
		if covered != count {
			parity.Toggle(covered, r.frames[covered%uint64(len(r.frames))].data)
		}
	}
	restored, ok = parity.Only()
	return restored, count, ok
}
