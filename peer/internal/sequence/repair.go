package sequence

import (
	"slices"
	"time"

	"charms/peer/internal/stream"
)

// maxRepairWait is the longest that packets wait behind a hole for parity or a
// copy. It is what a host allows for its own repairs by default.
const maxRepairWait = time.Second

// repair fills the holes that RTP waits at, from a second copy of the stream
// (RFC 7198, whether the description declares it or not) and from parity.
func (t *Track) repair(out []stream.Heard, now time.Time) []stream.Heard {
	s := t.rtp.find(t.senders.ssrc)
	if s == nil || len(s.held) == 0 {
		return t.rtp.expire(out, now)
	}
	wait := max(t.parity.waitFor(int(s.distance(s.held[0].header.Sequence)), now), t.rtp.twins.wait())
	if now.Before(t.senders.catchesUp) {
		wait = maxRepairWait
	}
	for _, b := range t.senders.standbys {
		lag, isCopy := t.lagOf(b)
		if !isCopy {
			continue
		}
		for _, d := range b.backlog {
			if s.awaits(d.header.Sequence) {
				out = t.restore(out, s, d.as(t.senders.ssrc), now)
			}
		}
		wait = max(wait, lag*5/4+minHold)
	}
	for len(s.held) > 0 {
		d, ok := t.parity.recover(s)
		if !ok {
			break
		}
		out = t.restore(out, s, d, now)
	}
	s.repairWait = min(wait, maxRepairWait)
	return t.rtp.expire(out, now)
}

func (t *Track) restore(out []stream.Heard, s *sender, d datagram, now time.Time) []stream.Heard {
	d.at = now
	t.stats.Repaired++
	t.parity.remember(d)
	return t.rtp.restore(out, s, d)
}

// lagOf reports whether a standby sends the very packets of the followed sender, and how much later.
func (t *Track) lagOf(b *standby) (lag time.Duration, isCopy bool) {
	const samples = 8 // a few, since the followed sender may have lost some
	if t.carriage.form == FormBare || t.rtp.recent == nil {
		return 0, false
	}
	for chunk := range slices.Chunk(b.backlog, len(b.backlog)/samples+1) {
		d := chunk[0].as(t.senders.ssrc)
		if at, seen := t.rtp.recent.seenAt(d.header, contentID(d.data), d.at); seen {
			lag, isCopy = max(lag, d.at.Sub(at)), true
		}
	}
	return lag, isCopy
}
