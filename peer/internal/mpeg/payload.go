package mpeg

import "encoding/binary"

// Piece is a NAL unit of an RTP payload, or a fragment of one.
type Piece struct {
	// Body is a whole unit, or a fragment without the unit's header.
	Body        []byte
	First, Last bool

	head     [2]byte // of a fragment's unit
	headSize int
}

// Append appends the piece to the part of its unit that came before.
func (p Piece) Append(unit []byte) []byte {
	if p.First {
		unit = append(unit, p.head[:p.headSize]...)
	}
	return append(unit, p.Body...)
}

// Start returns the first bytes of the piece's unit, in room if they must be put
// together. Of a later fragment that is only the header.
func (p Piece) Start(room *[UnitStart]byte) []byte {
	if p.headSize == 0 {
		return p.Body
	}
	n := copy(room[:], p.head[:p.headSize])
	if p.First {
		n += copy(room[n:], p.Body)
	}
	return room[:n]
}

// UnitStart is how much of a unit is looked at. It has room for the messages that precede a recovery point in an SEI.
const UnitStart = 64

// EachPiece takes a payload of H.264 or H.265 apart, by RFC 6184 or RFC 7798. No piece is empty.
func EachPiece(codec Codec, payload []byte, visit func(Piece)) {
	const numberedAggregate, numberedFragment = 25, 29 // of H.264's interleaved mode, with two more bytes
	size, aggregate, fragment := 1, byte(24), byte(28)
	if codec == H265 {
		size, aggregate, fragment = 2, 48, 49
	}
	if len(payload) < size {
		return
	}
	kind, number := unitType(codec, payload), 0
	if codec == H264 && (kind == numberedAggregate || kind == numberedFragment) {
		kind, number = kind-1, 2
	}
	switch {
	case kind < aggregate:
		visit(Piece{Body: payload, First: true, Last: true})
	case kind == aggregate:
		for rest := payload[min(size+number, len(payload)):]; len(rest) > 2; {
			end := 2 + int(binary.BigEndian.Uint16(rest))
			if end == 2 || end > len(rest) {
				return
			}
			visit(Piece{Body: rest[2:end], First: true, Last: true})
			rest = rest[end:]
		}
	case kind == fragment && len(payload) > size+1+number:
		flags := payload[size]
		p := Piece{Body: payload[size+1+number:], First: flags&0x80 != 0, Last: flags&0x40 != 0, headSize: size}
		p.head = [2]byte{payload[0]&0xe0 | flags&0x1f}
		if codec == H265 {
			p.head = [2]byte{payload[0]&0x81 | flags&0x3f<<1, payload[1]}
		}
		visit(p)
	}
}
