// Package remux gives any stream as a bare transport stream, for set-top boxes
// and for udp:// outputs.
package remux

import (
	"fmt"
	"slices"
	"time"

	"charms/peer/internal/play/frames"
	"charms/peer/internal/play/mpegts"
	"charms/peer/internal/stream"
	"charms/protocol"
)

// videoWait is how long sound waits for a first picture, since a player that finds none at first may give the video up.
const videoWait = 2 * time.Second

// Converter turns packets into a transport stream, for one goroutine.
type Converter struct {
	// Omitted names the sound's codec if it has to be left out.
	Omitted frames.Codec

	// A stream that is TS already is only unpacked.
	lane     stream.Lane
	unpacker *mpegts.Unpacker

	extractor frames.Extractor
	packer    *Packer
	waiting   bool // for a first picture
}

// New returns a converter, or says why the stream cannot be put in TS.
func New(describe func() protocol.Media) (*Converter, error) {
	tracks := describe().Tracks
	if i := slices.IndexFunc(tracks, mpegts.Carries); i >= 0 {
		return &Converter{lane: stream.MediaLane(i), unpacker: &mpegts.Unpacker{Bare: tracks[i].Bare}}, nil
	}
	c := &Converter{}
	c.extractor = frames.New(describe, c.write)
	video, audio := c.extractor.Codecs()
	var codecs []frames.Codec
	if _, ok := codings[video]; ok {
		codecs, c.waiting = append(codecs, video), true
	} else if video != "" {
		return nil, fmt.Errorf("its video is %s, and only H.264 and H.265 can be repacked as MPEG-TS", video)
	}
	if _, ok := codings[audio]; ok {
		codecs = append(codecs, audio)
	} else {
		c.Omitted = audio
	}
	if len(codecs) == 0 {
		return nil, fmt.Errorf("it has no video, and no %s, %s or %s sound to repack as MPEG-TS", frames.AAC, frames.Opus, frames.MPEGAudio)
	}
	c.packer = NewPacker(codecs)
	return c, nil
}

// Convert returns the whole TS packets that a packet yields, valid until the next call.
func (c *Converter) Convert(p stream.Packet) []byte {
	if c.unpacker == nil {
		c.packer.Pass(p.At)
		c.extractor.Write(p)
		return c.packer.Take()
	}
	if p.Lane != c.lane {
		return nil
	}
	return c.unpacker.Unpack(p)
}

func (c *Converter) write(f frames.Frame) {
	c.waiting = c.waiting && !f.Video && f.PTS < videoWait
	if !c.waiting {
		c.packer.Write(f)
	}
}
