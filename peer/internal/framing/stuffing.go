package framing

import (
	"bytes"
	"encoding/binary"

	"charms/peer/internal/mpeg"
)

// A frame's Stuffing is the number of null packets before each of its packets,
// as uvarints, without the zeros at the end.

// maxNulls bounds what one frame can be blown up to. It is 100 ms, the longest
// that a stream may go without a PCR, at 60 Mbit/s.
const maxNulls = 4096

var nullPacket = append([]byte{mpeg.SyncByte, 0x1f, 0xff, 0x10}, bytes.Repeat([]byte{0xff}, tsSize-4)...)

func appendStuffing(stuffing []byte, places []place) []byte {
	end := len(stuffing)
	for _, p := range places {
		stuffing = binary.AppendUvarint(stuffing, uint64(min(p.nulls, maxNulls)))
		if p.nulls > 0 {
			end = len(stuffing)
		}
	}
	return stuffing[:end]
}

// Restore appends a frame's data to packets, with null packets where its stuffing says that they were.
func Restore(packets, data, stuffing []byte) []byte {
	for left := uint64(maxNulls); len(data) >= tsSize; data = data[tsSize:] {
		nulls, size := binary.Uvarint(stuffing)
		if size <= 0 {
			break
		}
		stuffing, nulls = stuffing[size:], min(nulls, left)
		left -= nulls
		for range nulls {
			packets = append(packets, nullPacket...)
		}
		packets = append(packets, data[:tsSize]...)
	}
	return append(packets, data...)
}
