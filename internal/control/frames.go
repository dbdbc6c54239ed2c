package control

import (
	"encoding/binary"
	"fmt"

	"github.com/coder/websocket"

	"charms/protocol"
)

var errOversized = fmt.Errorf("%w: the other end announced more than %d bytes", websocket.ErrMessageTooBig, protocol.MaxSize)

// frameCheck follows the headers of incoming WebSocket frames, so that one too
// large for any message is refused when it is announced. The library objects
// only after it has read that much, however slowly it comes.
//
//	│ flags (8) │ masked (1) │ length (7) │ longer length (0, 16 or 64) │ mask (0 or 32) │ payload
type frameCheck struct {
	header [10]byte
	have   int
	// skip is what is left of the present frame's mask and payload.
	skip      int
	oversized bool
}

// admits takes the next bytes of the stream, and reports whether all frames so far may be read.
func (f *frameCheck) admits(data []byte) bool {
	for len(data) > 0 && !f.oversized {
		if f.skip > 0 {
			n := min(f.skip, len(data))
			data, f.skip = data[n:], f.skip-n
			continue
		}
		f.header[f.have], f.have, data = data[0], f.have+1, data[1:]
		if length, whole := payloadLength(f.header[:f.have]); whole {
			f.oversized = length > protocol.MaxSize
			f.have, f.skip = 0, int(length)+4*int(f.header[1]>>7)
		}
	}
	return !f.oversized
}

func payloadLength(header []byte) (length uint64, whole bool) {
	if len(header) < 2 {
		return 0, false
	}
	switch short := header[1] & 0x7f; {
	case short < 126:
		return uint64(short), true
	case short == 126 && len(header) == 4:
		return uint64(binary.BigEndian.Uint16(header[2:])), true
	case len(header) == 10:
		return binary.BigEndian.Uint64(header[2:]), true
	}
	return 0, false
}
