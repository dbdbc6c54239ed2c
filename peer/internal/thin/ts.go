package thin

import (
	"bytes"
	"time"

	"charms/peer/internal/buffer"
	"charms/peer/internal/mpeg"
)

// cutTS takes out of a packet the TS packets of pictures that are left out. While
// the link is limited, null packets and the video of other programmes go too.
func (f *Filter) cutTS(e *buffer.Entry, index uint32, header int, room Room, now time.Time) (Verdict, []byte) {
	var cut []byte
	offset := header
	for p := range mpeg.Packets(e.Data[header:]) {
		f.reach(place{index, offset}, e, room, now)
		video := f.scan.isVideo(p.PID())
		keep := f.keeping || !video
		if room.Limited && !video && (p.PID() == mpeg.NullPID || f.scan.otherVideo[p.PID()]) {
			keep = false
		}
		if !keep && cut == nil {
			cut = append(make([]byte, 0, len(e.Data)), e.Data[:offset]...)
		}
		switch _, hasClock := p.PCR(); {
		case keep && cut != nil:
			cut = append(cut, p...)
		case !keep && hasClock:
			cut = appendClock(cut, p, f.counter)
		}
		if keep && video {
			f.counter = p.Counter()
		}
		offset += mpeg.PacketSize
	}
	if cut != nil && len(cut) == header {
		return Drop, nil
	}
	return Keep, cut
}

// appendClock appends a TS packet that holds only the PCR of p, by which the sound is played.
func appendClock(b []byte, p mpeg.Packet, counter uint8) []byte {
	const unitStart, adaptationOnly, discontinuity, hasPCR = 0x40, 0x20, 0x80, 0x10
	b = append(b, p[0], p[1]&^unitStart, p[2], adaptationOnly|counter, mpeg.PacketSize-5, p[5]&discontinuity|hasPCR)
	return append(append(b, p[6:12]...), clockStuffing...)
}

var clockStuffing = bytes.Repeat([]byte{0xff}, mpeg.PacketSize-12)
