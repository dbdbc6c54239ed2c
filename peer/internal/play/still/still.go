// Package still makes pictures that repeat the last one.
//
// A browser stops the sound when it has no picture for the time that it plays,
// and a decoder gives out a picture only once later ones have come. So where
// pictures are missing, stills take their place. In H.264 a still is a P-picture
// whose blocks are all skipped, of about 20 bytes. Otherwise it is the last keyframe again.
package still

import (
	"time"

	"charms/peer/internal/play/frames"
)

// Maker follows the pictures of one format that go to a decoder.
type Maker interface {
	// See notes a real picture, and returns it as it should be sent.
	See(f frames.Frame) frames.Frame
	// Next returns a still, without times. With untilKey set no real picture
	// follows before a keyframe, which lets the still keep to the standard; one
	// without repeats a number in the order of output, which decoders put up with.
	Next(untilKey bool) frames.Frame
	// Before returns the stills that must come right before a keyframe.
	Before(key frames.Frame) []frames.Frame
	// Step is the time from one still to the next.
	Step() time.Duration
	// Sets returns the parameter sets that the stills use beside the stream's own.
	Sets() [][]byte
}

// New returns a maker for a format of video.
func New(format *frames.Format) Maker {
	if skipper := newSkipper(format); skipper != nil {
		return skipper
	}
	return &repeater{}
}

// repeater sends the last keyframe again. No picture can follow that but a keyframe.
type repeater struct {
	key      frames.Frame
	repeated bool
}

func (r *repeater) See(f frames.Frame) frames.Frame {
	if !f.Key {
		return f
	}
	r.key = afterBreak(f)
	if r.repeated {
		f, r.repeated = r.key, false
	}
	return f
}

func (r *repeater) Next(bool) frames.Frame {
	r.repeated = true
	return r.key
}

func (*repeater) Before(frames.Frame) []frames.Frame { return nil }
func (*repeater) Sets() [][]byte                     { return nil }

// Step is long, since each still costs as much as a keyframe.
func (*repeater) Step() time.Duration { return 200 * time.Millisecond }

// afterBreak turns an H.265 keyframe of an open group (CRA) into one that
// starts the decoder's count of pictures anew (BLA).
func afterBreak(f frames.Frame) frames.Frame {
	const cra, bla = 21, 16
	units := make([][]byte, len(f.Units))
	for i, unit := range f.Units {
		units[i] = unit
		if f.Format.Codec == frames.H265 && unit[0]>>1&0x3f == cra {
			units[i] = append([]byte{unit[0]&0x81 | bla<<1}, unit[1:]...)
		}
	}
	f.Units = units
	return f
}
