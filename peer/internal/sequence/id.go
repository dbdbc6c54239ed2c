package sequence

import (
	"time"

	"github.com/cespare/xxhash/v2"

	"charms/peer/internal/stream"
)

// contentID names a packet of RTP or RTCP. That is part of the protocol: dishes of
// any version must agree on it. It is the low 48 bits of XXH64 with seed 0, or 1 for 0.
func contentID(data []byte) stream.ID { return max(stream.ID(xxhash.Sum64(data))&stream.IDMask, 1) }

// duplicateWindow is far longer than a network keeps a copy, and shorter than
// an encoder takes to restart and send the same bytes again.
const duplicateWindow = time.Second

// sighting is when a packet was first heard.
type sighting struct {
	id stream.ID
	at int64 // Unix nanoseconds
}

func (s sighting) matches(id stream.ID, at time.Time) bool {
	return s.id == id && time.Duration(at.UnixNano()-s.at).Abs() < duplicateWindow
}

// recentIDs finds duplicates among packets that come seldom.
type recentIDs struct {
	seen [64]sighting
	next int
}

// repeats reports whether id was seen of late, and otherwise remembers it.
func (r *recentIDs) repeats(id stream.ID, at time.Time) bool {
	for _, s := range &r.seen {
		if s.matches(id, at) {
			return true
		}
	}
	r.seen[r.next] = sighting{id, at.UnixNano()}
	r.next = (r.next + 1) % len(r.seen)
	return false
}

// recentRTP finds duplicates among RTP packets. The sequence number picks a
// slot, which keeps two packets so that a restart or a second sender does not
// wipe out the first one's.
type recentRTP [4096][2]sighting

func (r *recentRTP) slot(header RTPHeader) *[2]sighting {
	return &r[(uint32(header.Sequence)+header.SSRC)%uint32(len(r))]
}

// seenAt returns when a packet was first heard, if that was about the time given.
func (r *recentRTP) seenAt(header RTPHeader, id stream.ID, at time.Time) (time.Time, bool) {
	for _, s := range r.slot(header) {
		if s.matches(id, at) {
			return time.Unix(0, s.at), true
		}
	}
	return time.Time{}, false
}

func (r *recentRTP) remember(header RTPHeader, id stream.ID, at time.Time) {
	slot := r.slot(header)
	slot[0], slot[1] = sighting{id, at.UnixNano()}, slot[0]
}
