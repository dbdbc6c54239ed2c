package merge

import "encoding/binary"

const (
	// Two RTP packets are of one run of the encoder when they share an SSRC
	// and lie within these distances; the second is 12 s at 90 kHz.
	runPackets = 1 << 14
	runTicks   = 1 << 20
)

// rtpDistance returns how many packets b lies after a, if they are of one run.
// It only ever breaks ties: an encoder that restarts can fool it.
func rtpDistance(a, b []byte) (int, bool) {
	be := binary.BigEndian
	if len(a) < 12 || len(b) < 12 || be.Uint32(a[8:]) != be.Uint32(b[8:]) {
		return 0, false
	}
	packets := int(int16(be.Uint16(b[2:]) - be.Uint16(a[2:])))
	ticks := int32(be.Uint32(b[4:]) - be.Uint32(a[4:]))
	return packets, -runPackets < packets && packets < runPackets && -runTicks < ticks && ticks < runTicks
}
