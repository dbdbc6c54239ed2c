package sequence

import (
	"encoding/binary"
	"time"

	"github.com/cespare/xxhash/v2"

	"charms/peer/internal/stream"
)

// A packet's name is part of the protocol: dishes of any version must agree on
// it, so neither function below may ever change. H is XXH64 with seed 0, and
// cut keeps the low 48 bits and turns 0 into 1.
//
//	content: cut(H(datagram))
//	chained: cut(H(H(datagram) ‖ earlier name)), each as 8 bytes, big-endian

func contentID(data []byte) stream.ID { return cut(xxhash.Sum64(data)) }

func chainedID(contentHash uint64, earlier stream.ID) stream.ID {
	var both [16]byte
	binary.BigEndian.PutUint64(both[:], contentHash)
	binary.BigEndian.PutUint64(both[8:], uint64(earlier))
	return cut(xxhash.Sum64(both[:]))
}

func cut(hash uint64) stream.ID { return max(stream.ID(hash)&stream.IDMask, 1) }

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

func (r *recentRTP) repeats(header RTPHeader, id stream.ID, at time.Time) bool {
	slot := &r[(uint32(header.Sequence)+header.SSRC)%uint32(len(r))]
	if slot[0].matches(id, at) || slot[1].matches(id, at) {
		return true
	}
	slot[0], slot[1] = sighting{id, at.UnixNano()}, slot[0]
	return false
}
