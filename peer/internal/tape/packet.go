// Package tape keeps packets on disk. A tape is all that a peer holds of one
// stream with one set of tracks, in a file for each slot of time:
//
//	recorder ─► Append ─┐                       ┌─► Read ────► players
//	                    ├─► a file for each slot┤
//	a holder ─► Splice ─┘                       └─► Excerpt ─► other peers
//
// Times only say roughly where a packet is, since nodes differ by up to
// recording.Skew. The order within a lane, and whether anything is missing
// between two packets, is settled by their names.
package tape

import (
	"encoding/binary"
	"time"

	"charms/internal/recording"
	"charms/peer/internal/stream"
	"charms/protocol"
)

// SlotLength is above recording.Skew, so that another node has a packet in the
// same slot or a neighbour, and short enough to hold a slot in memory.
const SlotLength = 4 * time.Second

const slotMillis = protocol.Instant(SlotLength / time.Millisecond)

var be = binary.BigEndian

// Name says which tape.
type Name struct {
	Stream protocol.StreamName
	Tracks uint32
}

// NameOf returns the tape that a recording lies on.
func NameOf(r protocol.Recording) Name { return Name{r.Stream, r.Tracks} }

// Slot counts stretches of SlotLength since 1970.
type Slot int64

// SlotOf returns the slot that a time lies in.
func SlotOf(at protocol.Instant) Slot { return Slot(at / slotMillis) }

// Start returns the first instant of the slot.
func (s Slot) Start() protocol.Instant { return protocol.Instant(s) * slotMillis }

// Range is some slots of a tape, both ends included.
type Range struct {
	Tape        Name
	First, Last Slot
}

// RangeOf returns the slots in which any node may have a recording's packets.
func RangeOf(r protocol.Recording) Range {
	return Range{NameOf(r), SlotOf(r.Start.Add(-recording.Skew)), SlotOf(r.End.Add(recording.Skew))}
}

// Has reports whether a slot is in the range.
func (r Range) Has(slot Slot) bool { return r.First <= slot && slot <= r.Last }

// Flags say how a packet stands to the one before it in its lane. They are stored.
type Flags uint8

// The flags of a packet.
const (
	// Gap, Key and Thinned are those of a stream.Packet.
	Gap Flags = 1 << iota
	Key
	Thinned
	// StandIn marks a piece of MPEG-TS that may have been cut down for a narrow
	// link. It is played until the true packets have come, and never passed on.
	StandIn
	// Paused says that the packet before it lies more than one slot back. Without
	// it, a packet that follows an empty slot has lost what came before it.
	Paused

	broken = Gap | Thinned | StandIn
)

// Packet is a packet on a tape.
type Packet struct {
	Lane           stream.Lane
	Flags          Flags
	ID             stream.ID
	At             protocol.Instant
	Stuffing, Data []byte

	// size is that of Stuffing and Data together, and stuffed that of the first;
	// they are known even where the bytes were not read.
	size    int
	stuffed uint8
	// index is its place in the slot or excerpt that it was read from, and
	// foreign is set for the latter.
	index   int
	foreign bool
	// inferred says that its Gap is not on the disk, but follows from a lost slot.
	inferred bool
}

// linked reports whether nothing is missing between the packet and the one before it.
func (p *Packet) linked() bool { return p.Flags&broken == 0 }

// Played returns the packet as players take it.
func (p *Packet) Played() stream.Packet {
	at := p.At.Time()
	return stream.Packet{
		Lane: p.Lane, Data: p.Data, Stuffing: p.Stuffing, ID: p.ID, At: at, Due: at,
		Gap: p.Flags&Gap != 0, Key: p.Flags&Key != 0, Thinned: p.Flags&Thinned != 0,
	}
}

// MaxData is the largest packet that a tape can hold, which is above any datagram.
const MaxData = 1<<16 - 1

// headSize is what describes a packet, on disk and in an excerpt:
//
//	lane(8) flags(8) name(48) milliseconds(16) stuffing's size(8) data's size(16)
const headSize = 13

func appendHead(b []byte, p *Packet, origin protocol.Instant) []byte {
	b = be.AppendUint64(b, uint64(p.Lane)<<56|uint64(p.Flags)<<48|uint64(p.ID&stream.IDMask))
	b = append(be.AppendUint16(b, uint16(p.At-origin)), p.stuffed)
	return be.AppendUint16(b, uint16(p.size-int(p.stuffed)))
}

func parseHead(b []byte, origin protocol.Instant) Packet {
	return Packet{
		Lane: stream.Lane(b[0]), Flags: Flags(b[1]), ID: stream.ID(be.Uint64(b)) & stream.IDMask,
		At: origin + protocol.Instant(be.Uint16(b[8:])), stuffed: b[10], size: int(b[10]) + int(be.Uint16(b[11:])),
	}
}

// fill gives the packet its bytes, with which b begins.
func (p *Packet) fill(b []byte) {
	if p.Data = b[p.stuffed:p.size:p.size]; p.stuffed > 0 {
		p.Stuffing = b[:p.stuffed:p.stuffed]
	}
}
