package mpegts

import (
	"bytes"
	"slices"
	"testing"

	"charms/peer/internal/mpeg"
	"charms/peer/internal/stream"
)

func TestThinningLeavesNoHoleInTheCountersButLossDoes(t *testing.T) {
	picture := func(counter byte) []byte { return []byte{0x47, 0x41, 0, 0x10 | counter, 0, 0, 1, 0xe0, 187: 0} }
	clock := func(counter byte) []byte { return []byte{0x47, 1, 0, 0x20 | counter, 183, 187: 0} }
	sound := func(counter byte) []byte { return []byte{0x47, 0x41, 1, 0x10 | counter, 0, 0, 1, 0xc0, 187: 0} }
	u := Unpacker{Bare: true}
	var got []uint8
	for _, p := range []stream.Packet{
		{Data: picture(14)}, {Data: sound(3), Thinned: true}, {Data: clock(2)}, {Data: picture(7)}, {Data: picture(8)},
		{Data: picture(11), Gap: true}, {Data: sound(4)},
	} {
		original := bytes.Clone(p.Data)
		if got = append(got, mpeg.Packet(u.Unpack(p)).Counter()); !bytes.Equal(p.Data, original) {
			t.Fatal("the reader's packet was written to")
		}
	}
	if want := []uint8{14, 3, 14, 15, 0, 3, 4}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}
