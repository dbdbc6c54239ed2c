package remux

import (
	"slices"
	"time"

	"charms/peer/internal/play/frames"
)

// Packer puts frames in a transport stream as they arrive, for one goroutine.
type Packer struct {
	muxer *muxer
	clock clock
}

// NewPacker starts a programme with a track for each codec. The first carries the clock.
func NewPacker(codecs []frames.Codec) *Packer {
	p := &Packer{muxer: newMuxer(codecs)}
	p.clock.write = p.muxer.writeClock
	return p
}

// Pass moves the programme's clock on to the time at which something arrived.
func (p *Packer) Pass(at time.Time) { p.clock.pass(at) }

// Write adds a frame, unless the programme has no track for its codec.
func (p *Packer) Write(f frames.Frame) {
	if slices.Contains(p.muxer.codecs, f.Format.Codec) {
		p.clock.precede(min(f.DTS, f.PTS))
		p.muxer.writeFrame(f)
	}
}

// Take returns the packets written since it was last called. They are valid until the next Pass or Write.
func (p *Packer) Take() []byte {
	out := p.muxer.out
	p.muxer.out = out[:0]
	return out
}
