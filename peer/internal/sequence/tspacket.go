package sequence

import "bytes"

const (
	tsSize   = 188
	tsHeader = 4
	syncByte = 0x47
	nullPID  = 0x1fff
)

// tsPacket is a TS packet, or at least the header of one that a datagram cuts short.
//
//	byte 0   sync
//	byte 1   error(1) unit start(1) priority(1) PID(5)
//	byte 2   PID(8)
//	byte 3   scrambling(2) has adaptation field(1) has payload(1) continuity counter(4)
//	byte 4   length of the adaptation field
//	byte 5   discontinuity(1) random access(1) priority(1) has PCR(1) ...
type tsPacket []byte

// Flags of the adaptation field.
const (
	flagDiscontinuity = 0x80
	flagRandomAccess  = 0x40
	flagPCR           = 0x10
)

// sound reports whether the header can be believed.
func (p tsPacket) sound() bool { return len(p) >= tsHeader && p[0] == syncByte && p[1]&0x80 == 0 }

func (p tsPacket) pid() uint16      { return uint16(p[1]&0x1f)<<8 | uint16(p[2]) }
func (p tsPacket) unitStart() bool  { return p[1]&0x40 != 0 }
func (p tsPacket) hasPayload() bool { return p[3]&0x10 != 0 }
func (p tsPacket) adapted() bool    { return p[3]&0x20 != 0 }
func (p tsPacket) counter() uint8   { return p[3] & 0x0f }

func (p tsPacket) has(flag byte) bool { return p.adapted() && len(p) > 5 && p[4] > 0 && p[5]&flag != 0 }

func (p tsPacket) payload() []byte {
	start := tsHeader
	if p.adapted() && len(p) > tsHeader {
		start += 1 + int(p[tsHeader])
	}
	if !p.hasPayload() || start > len(p) {
		return nil
	}
	return p[start:]
}

// pesStream returns the stream ID of the PES packet that starts in p, or 0.
// Padding does not count, as its packets repeat.
func (p tsPacket) pesStream() byte {
	const padding = 0xbe
	if !p.unitStart() {
		return 0
	}
	if b := p.payload(); len(b) > 3 && bytes.HasPrefix(b, []byte(startCode)) && b[3] != padding {
		return b[3]
	}
	return 0
}

// inPhase reports whether packets begin at phase and every 188 bytes after it.
func inPhase(data []byte, phase int) bool {
	for i := phase; i < len(data); i += tsSize {
		// A packet has a payload or an adaptation field.
		if data[i] != syncByte || i+3 < len(data) && data[i+3]&0x30 == 0 {
			return false
		}
	}
	return phase < len(data)
}

// findPhase returns where the first packet of data begins.
func findPhase(data []byte) (int, bool) {
	for phase := range min(tsSize, len(data)) {
		if inPhase(data, phase) {
			return phase, true
		}
	}
	return 0, false
}

// mostlyInPhase forgives a few damaged packets. It holds too where no packet begins in data.
func mostlyInPhase(data []byte, phase int) bool {
	balance := 0
	for i := phase; i < len(data); i += tsSize {
		if data[i] == syncByte {
			balance++
		} else {
			balance--
		}
	}
	return balance > 0 || phase >= len(data)
}
