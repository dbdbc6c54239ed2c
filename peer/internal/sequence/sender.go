package sequence

import (
	"cmp"
	"slices"
	"time"
)

const (
	// maxDropout is the longest jump ahead that is a loss however little time
	// has passed, as in RFC 3550.
	maxDropout = 3000
	// timestampSlack is how far timestamps may stray from the time of arrival.
	// B-frames and an encoder's buffer stay well within it.
	timestampSlack = 5 * time.Second
	// fastestClock stands in for a clock rate that is not declared.
	fastestClock = 192000
	// holeMemory is how long a packet of a hole counts as late, not as a restart.
	holeMemory = 3 * time.Second
	// A run's first packet may have overtaken startMisorder others, by up to
	// startMemory. It is brief, as a restart may come to the same numbers.
	startMisorder = 128
	startMemory   = 250 * time.Millisecond
)

// sender is one run of sequence numbers under one SSRC.
type sender struct {
	next uint16    // the number to hand on next
	held []arrival // in order, all beyond next
	last arrival   // the latest to arrive, without its data

	// repairWait is how long its first hole may take to be repaired.
	repairWait time.Duration

	began time.Time
	count int64 // packets since then

	holes    [256]hole // the latest that were given up
	nextHole int
}

// hole is a range of sequence numbers that is no longer waited for.
type hole struct {
	first, count uint16
	timestamp    uint32 // of the packet after it
	seenAt       time.Time
	memory       time.Duration
}

func (s *sender) begin(p arrival) {
	*s = sender{next: p.header.Sequence, began: p.At}
	s.heard(p)
	s.remember(hole{
		first:     p.header.Sequence - startMisorder,
		count:     startMisorder,
		timestamp: p.header.Timestamp,
		seenAt:    p.At,
		memory:    startMemory,
	})
}

func (s *sender) heard(p arrival) {
	p.Data = nil
	s.last = p
	s.count++
}

func (s *sender) remember(h hole) {
	s.holes[s.nextHole] = h
	s.nextHole = (s.nextHole + 1) % len(s.holes)
}

// distance is how many packets lie between those handed on and this number.
func (s *sender) distance(sequence uint16) uint16 { return sequence - s.next }

// position returns the place of a number among the held packets, and whether it is taken.
func (s *sender) position(sequence uint16) (int, bool) {
	return slices.BinarySearchFunc(s.held, s.distance(sequence), func(p arrival, distance uint16) int {
		return cmp.Compare(s.distance(p.header.Sequence), distance)
	})
}

// awaits reports whether a number lies in a hole before the last held packet.
func (s *sender) awaits(sequence uint16) bool {
	i, taken := s.position(sequence)
	return !taken && i < len(s.held)
}

// waitingSince is when the first hole showed. Some packet must be held.
func (s *sender) waitingSince() time.Time {
	since := s.held[0].At
	for i := range s.held {
		if s.held[i].At.Before(since) {
			since = s.held[i].At
		}
	}
	return since
}

// gaveUp reports whether p belongs in a hole that was given up, and when that showed.
func (s *sender) gaveUp(p arrival, clockRate int) (time.Time, bool) {
	for i := range s.holes {
		h := &s.holes[i]
		if p.header.Sequence-h.first < h.count && p.At.Sub(h.seenAt) < h.memory &&
			timestampFits(p.header.Timestamp-h.timestamp, 0, clockRate) {
			return h.seenAt, true
		}
	}
	return time.Time{}, false
}

// continues reports whether p belongs to this run, after any loss.
func (s *sender) continues(p arrival, clockRate int) bool {
	silence := max(p.At.Sub(s.last.At), 0)
	if !timestampFits(p.header.Timestamp-s.last.header.Timestamp, silence, clockRate) {
		return false
	}
	jump := s.distance(p.header.Sequence)
	if len(s.held) > 0 {
		if i, taken := s.position(p.header.Sequence); i < len(s.held) {
			return !taken
		}
		jump = p.header.Sequence - s.held[len(s.held)-1].header.Sequence
	}
	if jump <= maxDropout {
		return true
	}
	// A longer jump is a fade only if the sender had the time to send that much.
	rate := float64(s.count) / max(s.last.At.Sub(s.began).Seconds(), 1)
	return float64(jump) <= 2*rate*silence.Seconds()
}

// timestampFits reports whether a timestamp can move by step in the time elapsed.
func timestampFits(step uint32, elapsed time.Duration, clockRate int) bool {
	// Some senders count at 90 kHz whatever their description says.
	const videoClock = 90000
	rate := max(cmp.Or(clockRate, fastestClock), videoClock)
	moved := float64(int32(step)) / float64(rate)
	return moved >= -timestampSlack.Seconds() && moved <= (elapsed+timestampSlack).Seconds()
}
