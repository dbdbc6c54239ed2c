package mpeg

import "bytes"

// StartCode precedes a PES packet, and each unit of video in one.
const StartCode = "\x00\x00\x01"

// MaxPESHeader is the longest that the header of a PES packet can be.
const MaxPESHeader = 9 + 255

// PESHeader is the start of a PES packet.
type PESHeader struct {
	// Size is the header's own; the elementary stream follows it.
	Size int
	// Length is that of the whole packet, or 0 where it lasts until the next.
	Length int
	// PTS and DTS have 33 bits, and are set if Timed is. Without a DTS of its own, that is the PTS.
	PTS, DTS int64
	Timed    bool
	// Scrambled says that the stream is encrypted, though the TS packets may not say so.
	Scrambled bool
}

// ParsePES reports false unless data begins with the whole header of a PES packet of sound, video or private data.
func ParsePES(data []byte) (PESHeader, bool) {
	const fixed, stamp = 9, 5
	if len(data) < fixed || !bytes.HasPrefix(data, []byte(StartCode)) || len(data) < fixed+int(data[8]) {
		return PESHeader{}, false
	}
	h := PESHeader{Size: fixed + int(data[8]), Scrambled: data[6]&0x30 != 0}
	if length := int(data[4])<<8 | int(data[5]); length > 0 {
		h.Length = 6 + length
	}
	if h.Timed = data[7]&0x80 != 0 && h.Size >= fixed+stamp; h.Timed {
		h.PTS = readStamp(data[fixed:])
		h.DTS = h.PTS
		if data[7]&0x40 != 0 && h.Size >= fixed+2*stamp {
			h.DTS = readStamp(data[fixed+stamp:])
		}
	}
	return h, true
}

func readStamp(b []byte) int64 {
	return int64(b[0]>>1&7)<<30 | int64(b[1])<<22 | int64(b[2]>>1)<<15 | int64(b[3])<<7 | int64(b[4]>>1)
}

// StreamID returns the stream ID of the PES packet that starts in p, or 0. Padding does not count.
func (p Packet) StreamID() byte {
	const padding = 0xbe
	if !p.UnitStart() || p.Scrambled() {
		return 0
	}
	if b := p.Payload(); len(b) > 3 && bytes.HasPrefix(b, []byte(StartCode)) && b[3] != padding {
		return b[3]
	}
	return 0
}

// Elementary returns the payload without the header of a PES packet that starts
// here. It is nil for a packet that cannot be read, or that the header outlasts.
func (p Packet) Elementary() []byte {
	if !p.Readable() {
		return nil
	}
	if !p.UnitStart() {
		return p.Payload()
	}
	if h, ok := ParsePES(p.Payload()); ok {
		return p.Payload()[h.Size:]
	}
	return nil
}
