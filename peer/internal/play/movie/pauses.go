package movie

import (
	"iter"
	"time"

	"charms/peer/internal/mpeg"
	"charms/peer/internal/stream"
)

// A dish marks a Gap where bare MPEG-TS falls silent, since it cannot tell a
// fade from a sender that hesitates. A file can look ahead, and need not give
// up the pictures until the next keyframe: through a fade the stream's clock runs on.

// clockEvery is the most that ISO 13818-1 allows from one PCR to the next, and clockTicks the same in a PCR's unit.
const (
	clockEvery = 100 * time.Millisecond
	clockTicks = 300 * mpeg.ClockRate / 10
)

// clearPauses returns the packets from an index on, with no Gap where the sender only paused.
func clearPauses(packets []stream.Packet, from int) []stream.Packet {
	for i := max(from, 1); i < len(packets); i++ {
		if p := &packets[i]; p.Gap && p.At.Sub(packets[i-1].At) > clockEvery {
			p.Gap = !clockStood(packets[:i], packets[i:])
		}
	}
	return packets[from:]
}

// clockStood reports whether the PCRs on either side of a silence are no further apart than any two.
func clockStood(before, after []stream.Packet) bool {
	for pid, next := range clocks(after) {
		last := int64(-1)
		for other, ticks := range clocks(before) {
			if other == pid {
				last = ticks
			}
		}
		return last >= 0 && last <= next && next-last <= clockTicks
	}
	return false
}

// clocks yields the PCRs of those packets that are bare TS.
func clocks(packets []stream.Packet) iter.Seq2[mpeg.PID, int64] {
	return func(yield func(mpeg.PID, int64) bool) {
		for _, p := range packets {
			if len(p.Data)%mpeg.PacketSize != 0 {
				continue
			}
			for ts := range mpeg.Packets(p.Data) {
				if ticks, ok := ts.PCR(); ok && ts.Intact() && !yield(ts.PID(), ticks) {
					return
				}
			}
		}
	}
}
