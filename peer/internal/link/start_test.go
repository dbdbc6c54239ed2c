package link

import (
	"math"
	"slices"
	"testing"

	"charms/peer/internal/envelope"
	"charms/protocol"
)

func TestTheLargestSignalFitsTheSmallestMTU(t *testing.T) {
	anchor := protocol.Anchor{Lane: 127, Packets: make([]byte, 6*anchorNames), Age: math.MaxInt64}
	text, err := protocol.Marshal(protocol.Message{Seq: math.MaxUint32, Body: &protocol.Play{
		Turn: math.MaxUint32, Format: envelope.Format, Mask: math.MaxUint16, Limit: 1e12, Anchors: slices.Repeat([]protocol.Anchor{anchor}, signalPiece),
	}})
	if size := 1 + len(text) + envelope.Overhead; err != nil || size > minMTU {
		t.Errorf("a Play takes %d bytes: %v", size, err)
	}
}
