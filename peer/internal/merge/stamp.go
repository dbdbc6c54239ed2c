package merge

import (
	"encoding/binary"

	"charms/peer/internal/mpeg"
)

const (
	// runTicks is how far apart two stamps of one run may lie: 12 minutes at 90 kHz.
	runTicks = 1 << 26
	// shuffleTicks is how far RTP's timestamps may go back within a run, as
	// pictures are sent out of their order: 1.5 s at 90 kHz.
	shuffleTicks = 1 << 17
)

// stamp is what a packet itself says of its place: RTP's numbers, or a PCR.
// A run is the stamps from one start of the encoder to the next.
type stamp struct {
	kind stampKind
	// source is the SSRC, or the PID.
	source   uint32
	ticks    uint32
	sequence uint16
}

type stampKind uint8

const (
	unstamped stampKind = iota
	rtpStamp
	pcrStamp
)

func stampOf(data []byte, rtp bool) stamp {
	if be := binary.BigEndian; rtp && len(data) >= 12 {
		return stamp{rtpStamp, be.Uint32(data[8:]), be.Uint32(data[4:]), be.Uint16(data[2:])}
	}
	for p := range mpeg.Packets(data) {
		if pcr, ok := p.PCR(); ok && p.Intact() {
			return stamp{kind: pcrStamp, source: uint32(p.PID()), ticks: uint32(pcr / 300)}
		}
	}
	return stamp{}
}

func (a stamp) sameRun(b stamp) bool {
	ticks := int32(b.ticks - a.ticks)
	return a.kind != unstamped && a.kind == b.kind && a.source == b.source && -runTicks < ticks && ticks < runTicks
}

// before reports whether a and b are of one run, and a is the earlier.
func (a stamp) before(b stamp) bool {
	ticks := int32(b.ticks - a.ticks)
	if a.kind == rtpStamp && -shuffleTicks < ticks && ticks < shuffleTicks {
		return a.sameRun(b) && int16(b.sequence-a.sequence) > 0
	}
	return a.sameRun(b) && ticks > 0
}

// packetsTo returns how many packets b lies after a, or 0 where RTP does not tell.
func (a stamp) packetsTo(b stamp) int {
	if a.kind != rtpStamp || !a.before(b) {
		return 0
	}
	return int(b.sequence - a.sequence)
}
