package out

import (
	"encoding/binary"

	"charms/peer/internal/stream"
)

const (
	rtpHeader = 12
	// stride is below the jump in sequence numbers that players take for another sender's (RFC 3550, A.1).
	stride = 2500
)

// stones leads a player across the many packets that thinning left out of an RTP
// lane, with a few that hold only padding. The real ones can then pass unchanged.
type stones struct {
	last  uint16
	known bool
}

func (s *stones) before(p stream.Packet, send func([]byte)) {
	if p.Lane.IsControl() || len(p.Data) < rtpHeader {
		return
	}
	seq := binary.BigEndian.Uint16(p.Data[2:])
	for p.Thinned && s.known && seq-s.last > stride {
		const padded, marker = 0xa0, 0x80
		s.last += stride
		stone := binary.BigEndian.AppendUint16([]byte{padded, p.Data[1] &^ marker}, s.last)
		send(append(append(stone, p.Data[4:rtpHeader]...), 0, 0, 0, 4))
	}
	s.last, s.known = seq, true
}
