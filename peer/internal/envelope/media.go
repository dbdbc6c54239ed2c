package envelope

import (
	"math"
	"time"

	"charms/peer/internal/stream"
)

// Format is the newest format of links. The first, 0, has the kinds up to KindProbe.
const Format = 2

// Kind is a frame's first byte. Unknown kinds are skipped.
type Kind byte

// The kinds of frame.
const (
	KindMedia    Kind = 1  // relayer to host: a packet, or part of one
	KindBeat     Kind = 2  // relayer to host: how far each lane has been sent
	KindGone     Kind = 3  // relayer to host: where each lane's buffer begins
	KindStatus   Kind = 4  // relayer to host: answers Feedback
	KindFeedback Kind = 5  // host to relayer
	KindSignal   Kind = 6  // either way: an XML message
	KindPadding  Kind = 7  // relayer to host: tries the path's MTU
	KindProbe    Kind = 8  // either way: a packet of a bandwidth probe
	KindTimed    Kind = 9  // relayer to host: KindMedia, with its timing and stuffing
	KindWish     Kind = 10 // host to relayer: a rate and a degree of parity
	KindParity   Kind = 11 // relayer to host: rebuilds one lost frame of a group
	KindFiller   Kind = 12 // relayer to host: tries whether a narrow link has grown
)

// Flags travel with a packet from hop to hop.
type Flags uint8

// The flags of a packet. A Gap with neither AtDish nor OnLink is settled:
// another dish was asked, and lacked the packets too.
const (
	Key     Flags = 1 << iota // a keyframe begins
	Gap                       // packets may be missing before this one
	AtDish                    // the Gap is one dish's
	OnLink                    // the Gap is from repair that was given up
	Resent                    // answers a NACK; this hop only
	Faint                     // the Gap is unlikely, so players are not told
	Thinned                   // pictures were left out before or of this packet
	Again                     // the source itself has sent these very bytes before
)

const (
	// MediaHeaderSize is what precedes a media frame's payload.
	MediaHeaderSize = 25
	// timedSize is what KindTimed adds to that, besides the stuffing.
	timedSize = 4
	// maxParts is enough for the largest UDP datagram over the smallest MTU.
	maxParts = 64
)

// Media is a frame that carries one of Parts nearly equal parts of a packet.
//
//	kind(8) flags(8) lane(8) index(32) id(48) prev(48) sent(16) size(16) part(8) parts(8) payload
//
// KindTimed has, before the payload:
//
//	late(16) held(8) length(8) stuffing zeros
type Media struct {
	Flags Flags
	Lane  stream.Lane
	// Index counts the packets of the sender's lane.
	Index uint32
	// ID names this packet, and Prev the one before it in the sender's lane.
	ID, Prev stream.ID
	// Sent is the sender's clock in milliseconds.
	Sent uint16
	// Size is the whole packet's.
	Size        uint16
	Part, Parts uint8
	Payload     []byte

	// Timed is set for KindTimed, which alone has the rest.
	Timed bool
	// Late is how long after it was due at the sender the packet was sent.
	Late time.Duration
	// Held is how long relayers have kept it back so far.
	Held     time.Duration
	Stuffing []byte
	// Room is the least space for Stuffing. Frames of one size are cheaper to send.
	Room int
}

// HeaderSize returns what precedes the payload.
func (m *Media) HeaderSize() int {
	if !m.Timed {
		return MediaHeaderSize
	}
	return MediaHeaderSize + timedSize + max(len(m.Stuffing), m.Room)
}

// PartBounds returns where a part lies in its packet.
func PartBounds(size int, part, parts uint8) (from, to int) {
	each := (size + int(parts) - 1) / int(parts)
	return min(each*int(part), size), min(each*(int(part)+1), size)
}

// Append adds the frame to dst.
func (m *Media) Append(dst []byte) []byte {
	var b [MediaHeaderSize]byte
	b[0], b[1], b[2] = byte(KindMedia), byte(m.Flags), byte(m.Lane)
	be.PutUint32(b[3:], m.Index)
	put48(b[7:], uint64(m.ID))
	put48(b[13:], uint64(m.Prev))
	be.PutUint16(b[19:], m.Sent)
	be.PutUint16(b[21:], m.Size)
	b[23], b[24] = m.Part, m.Parts
	if !m.Timed {
		return append(append(dst, b[:]...), m.Payload...)
	}
	b[0] = byte(KindTimed)
	late := min(max(m.Late.Round(time.Millisecond).Milliseconds(), math.MinInt16), math.MaxInt16)
	held := min(m.Held.Round(time.Millisecond).Milliseconds(), math.MaxUint8)
	dst = append(be.AppendUint16(append(dst, b[:]...), uint16(late)), byte(held), byte(len(m.Stuffing)))
	dst = append(dst, m.Stuffing...)
	for range m.Room - len(m.Stuffing) {
		dst = append(dst, 0)
	}
	return append(dst, m.Payload...)
}

// ParseMedia reads a media frame. The payload points into b.
func ParseMedia(b []byte) (Media, bool) {
	if len(b) < MediaHeaderSize {
		return Media{}, false
	}
	m := Media{
		Flags: Flags(b[1]), Lane: stream.Lane(b[2]), Index: be.Uint32(b[3:]),
		ID: stream.ID(get48(b[7:])), Prev: stream.ID(get48(b[13:])),
		Sent: be.Uint16(b[19:]), Size: be.Uint16(b[21:]),
		Part: b[23], Parts: b[24], Payload: b[MediaHeaderSize:],
	}
	if m.Part >= m.Parts || m.Parts > maxParts || m.ID == 0 {
		return Media{}, false
	}
	from, to := PartBounds(int(m.Size), m.Part, m.Parts)
	if m.Timed = Kind(b[0]) == KindTimed; !m.Timed {
		return m, to-from == len(m.Payload)
	}
	rest := m.Payload
	if m.Room = len(rest) - timedSize - (to - from); m.Room < 0 || int(rest[3]) > min(m.Room, stream.MaxStuffing) {
		return Media{}, false
	}
	m.Late, m.Held = time.Duration(int16(be.Uint16(rest)))*time.Millisecond, time.Duration(rest[2])*time.Millisecond
	m.Stuffing, m.Payload = rest[timedSize:][:rest[3]], rest[timedSize+m.Room:]
	return m, true
}

// AppendIDs appends packets' names as an Anchor holds them.
func AppendIDs(b []byte, ids []stream.ID) []byte {
	for _, id := range ids {
		b = append(b, make([]byte, 6)...)
		put48(b[len(b)-6:], uint64(id))
	}
	return b
}

// ParseIDs undoes AppendIDs.
func ParseIDs(b []byte) []stream.ID {
	var ids []stream.ID
	for ; len(b) >= 6; b = b[6:] {
		ids = append(ids, stream.ID(get48(b)))
	}
	return ids
}
