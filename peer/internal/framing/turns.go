package framing

import "charms/peer/internal/mpeg"

const (
	// A muxer is taken to keep turns once it has changed PID leastTurns times, and cut in on fewer than one of
	// cutInShare. Some seem to: one PES packet in 184 fills its last TS packet, and so shows no end.
	leastTurns, cutInShare = 12, 24
	turnsMemory            = 1024
)

// turns finds the loss of a PES packet's end at once, where its PID's counter would show it only after
// another PID's packets have been handed on. Many muxers, ffmpeg among them, send each PES packet
// whole before the next begins, so another PID that cuts in is the sign.
type turns struct {
	pid   mpeg.PID // of the last payload of sound or video
	chunk uint64   // that it came in
	open  bool     // its PES packet had not ended

	changes, cutIns int
}

// follow takes a packet of sound or video, and reports whether something may be missing before it.
// Chunks before trusted are known to be followed by a loss.
func (t *turns) follow(p mpeg.Packet, chunk, trusted uint64) (suspect bool) {
	if !p.HasPayload() {
		return false
	}
	if p.PID() != t.pid && t.chunk >= max(trusted, 1) {
		if t.open {
			suspect = t.chunk != chunk && t.changes >= leastTurns && t.cutIns*cutInShare < t.changes
			t.cutIns++
		}
		if t.changes++; t.changes == turnsMemory {
			t.changes, t.cutIns = t.changes/2, t.cutIns/2
		}
	}
	t.pid, t.chunk, t.open = p.PID(), chunk, !p.Padded()
	return suspect
}
