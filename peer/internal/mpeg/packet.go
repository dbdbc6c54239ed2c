// Package mpeg reads MPEG transport streams and the video that they and RTP
// carry. It is the one place that knows these layouts. Reading a packet, or a
// table that has not changed, allocates nothing.
//
//	packet.go, pes.go       a TS packet's fields, and the header of a PES packet
//	section.go, tables.go   the programmes, and the streams of each (element.go)
//	unit.go, payload.go     NAL units, and how RTP packs them
//	video.go                where pictures begin, and which of them can be left out
package mpeg

import (
	"encoding/binary"
	"iter"
)

const (
	// PacketSize is the size of a TS packet.
	PacketSize = 188
	// SyncByte begins every packet.
	SyncByte = 0x47
	// ClockRate is the rate of a PTS or DTS. A PCR counts 300 times as fast.
	ClockRate = 90000

	headerSize = 4
)

// PID says which stream or table a packet belongs to.
type PID uint16

// The PIDs with a fixed meaning.
const (
	PATPID PID = 0x0000
	SDTPID PID = 0x0011
	// FirstFreePID is the lowest that MPEG and DVB do not keep for their tables.
	FirstFreePID PID = 0x0020
	NullPID      PID = 0x1fff
)

func readPID(b []byte) PID { return PID(binary.BigEndian.Uint16(b)) & NullPID }

// Packet is a TS packet. Its methods need the first four bytes, and take a packet that is cut short after them.
//
//	byte 0   sync
//	byte 1   error(1) unit start(1) priority(1) PID(5)
//	byte 2   PID(8)
//	byte 3   scrambling(2) has adaptation field(1) has payload(1) continuity counter(4)
//	byte 4   length of the adaptation field
//	byte 5   discontinuity(1) random access(1) priority(1) has PCR(1) ...
//	6 to 11  PCR: base(33) reserved(6) extension(9)
type Packet []byte

// Packets yields the whole packets of data, which begins with one.
func Packets(data []byte) iter.Seq[Packet] {
	return func(yield func(Packet) bool) {
		for rest := data; len(rest) >= PacketSize && yield(Packet(rest[:PacketSize:PacketSize])); {
			rest = rest[PacketSize:]
		}
	}
}

// Intact reports whether the header can be believed: the receiver has not marked the packet as damaged.
func (p Packet) Intact() bool { return len(p) >= headerSize && p[0] == SyncByte && p[1]&0x80 == 0 }

// PID returns the packet's PID.
func (p Packet) PID() PID { return readPID(p[1:]) }

// UnitStart reports whether a PES packet or a section starts here.
func (p Packet) UnitStart() bool { return p[1]&0x40 != 0 }

// Scrambled reports whether the payload is encrypted.
func (p Packet) Scrambled() bool { return p[3]&0xc0 != 0 }

// HasPayload reports whether the packet has a payload, and so moves its PID's counter on.
func (p Packet) HasPayload() bool { return p[3]&0x10 != 0 }

// Counter returns the continuity counter, from 0 to 15.
func (p Packet) Counter() uint8 { return p[3] & 0x0f }

// SetCounter writes the low four bits of counter into the packet.
func (p Packet) SetCounter(counter uint8) { p[3] = p[3]&0xf0 | counter&0x0f }

// Discontinuity reports whether the counter and the clock may jump here.
func (p Packet) Discontinuity() bool { return p.flagged(0x80) }

// RandomAccess reports whether the sender says that decoding can start here.
func (p Packet) RandomAccess() bool { return p.flagged(0x40) }

// PCR returns the programme's clock at 27 MHz, if the packet carries it.
func (p Packet) PCR() (int64, bool) {
	if !p.flagged(0x10) || p[4] < 7 || len(p) < 12 {
		return 0, false
	}
	base := int64(binary.BigEndian.Uint32(p[6:]))<<1 | int64(p[10]>>7)
	return base*300 + int64(binary.BigEndian.Uint16(p[10:])&0x1ff), true
}

// Payload returns what follows the header and the adaptation field.
func (p Packet) Payload() []byte {
	start := headerSize
	if p.adapted() && len(p) > headerSize {
		start += 1 + int(p[headerSize])
	}
	if !p.HasPayload() || start >= len(p) {
		return nil
	}
	return p[start:]
}

// Readable reports whether the packet has a payload that is neither damaged nor scrambled.
func (p Packet) Readable() bool { return p.Intact() && !p.Scrambled() && p.Payload() != nil }

// Padded reports whether the packet had room for more payload, as the last of a PES packet mostly has.
// The sign is an adaptation field that says nothing, or is longer than its flags and PCR need.
func (p Packet) Padded() bool {
	if !p.adapted() || len(p) < PacketSize {
		return false
	}
	const pcrOnly, pcrSize = 0x10, 6
	size, used := int(p[4]), 1
	if size > 0 && p[5]&0x1f == pcrOnly {
		used += pcrSize
	}
	return !p.HasPayload() || size == 0 || size == 1 && p[5] == 0 || size > used && p[5]&0x0f == 0
}

func (p Packet) adapted() bool { return p[3]&0x20 != 0 }

func (p Packet) flagged(flag byte) bool {
	return p.adapted() && len(p) > 5 && p[4] > 0 && p[5]&flag != 0
}
