// Package remux gives any stream as a bare transport stream, for set-top boxes
// and for udp:// outputs.
package remux

import (
	"bytes"
	"fmt"
	"slices"
	"time"

	"github.com/bluenviron/mediacommon/v2/pkg/formats/mpegts"
	"github.com/bluenviron/mediacommon/v2/pkg/formats/mpegts/codecs"

	"charms/peer/internal/play/frames"
	ts "charms/peer/internal/play/mpegts"
	"charms/peer/internal/play/rtptime"
	"charms/peer/internal/stream"
	"charms/protocol"
)

const (
	// headroom keeps the first timestamps, which may lie before the first packet's, positive.
	headroom = 20 * time.Second
	// videoWait is how long sound waits for a first picture, which should carry the clock.
	videoWait = 5 * time.Second
)

// Converter turns packets into a transport stream, for one goroutine.
type Converter struct {
	// Omitted names the sound's codec if it has to be left out.
	Omitted frames.Codec

	// A stream that is TS already is only unpacked.
	lane     stream.Lane
	unpacker *ts.Unpacker

	extractor    frames.Extractor
	writer       mpegts.Writer
	video, audio *mpegts.Track
	pictured     bool
	done         bytes.Buffer
}

// New returns a converter, or says why the stream cannot be put in TS.
func New(describe func() protocol.Media) (*Converter, error) {
	tracks := describe().Tracks
	if i := slices.IndexFunc(tracks, ts.Carries); i >= 0 {
		return &Converter{lane: stream.MediaLane(i), unpacker: &ts.Unpacker{Bare: tracks[i].Bare}}, nil
	}
	c := &Converter{}
	c.extractor = frames.New(describe, c.write)
	video, audio := c.extractor.Codecs()
	switch video {
	case frames.H264:
		c.video = c.addTrack(&codecs.H264{})
	case frames.H265:
		c.video = c.addTrack(&codecs.H265{})
	case "":
	default:
		return nil, fmt.Errorf("its video is %s, and only H.264 and H.265 can be repacked as MPEG-TS", video)
	}
	switch audio {
	case frames.AAC:
		c.audio = c.addTrack(&codecs.MPEG4Audio{})
	case frames.Opus:
		c.audio = c.addTrack(&codecs.Opus{ChannelCount: 2}) //nolint:staticcheck // the type of its successor is for several streams
	case frames.MPEGAudio:
		c.audio = c.addTrack(&codecs.MPEG1Audio{})
	default:
		c.Omitted = audio
	}
	if len(c.writer.Tracks) == 0 {
		return nil, fmt.Errorf("it has no video, and no %s, %s or %s sound to repack as MPEG-TS", frames.AAC, frames.Opus, frames.MPEGAudio)
	}
	c.writer.W = &c.done
	return c, c.writer.Initialize()
}

func (c *Converter) addTrack(codec codecs.Codec) *mpegts.Track {
	track := &mpegts.Track{Codec: codec}
	c.writer.Tracks = append(c.writer.Tracks, track)
	return track
}

// Convert returns the whole TS packets that a packet yields, valid until the next call.
func (c *Converter) Convert(p stream.Packet) []byte {
	if c.unpacker == nil {
		c.done.Reset()
		c.extractor.Write(p)
		return c.done.Bytes()
	}
	if p.Lane != c.lane {
		return nil
	}
	return c.unpacker.Unpack(p)
}

func (c *Converter) write(f frames.Frame) {
	pts, dts := rtptime.Ticks(f.PTS+headroom, 90000), rtptime.Ticks(min(f.DTS, f.PTS)+headroom, 90000)
	track := c.audio
	if f.Video {
		track, c.pictured = c.video, true
	}
	if track == nil || c.video != nil && !c.pictured && f.PTS < videoWait {
		return
	}
	before := c.done.Len()
	var err error
	switch codec := track.Codec.(type) {
	case *codecs.H264:
		err = c.writer.WriteH264(track, pts, dts, f.Units)
	case *codecs.H265:
		err = c.writer.WriteH265(track, pts, dts, f.Units)
	case *codecs.MPEG4Audio:
		codec.Config = f.Format.Config
		err = c.writer.WriteMPEG4Audio(track, pts, f.Units)
	case *codecs.Opus:
		err = c.writer.WriteOpus(track, pts, f.Units)
	case *codecs.MPEG1Audio:
		err = c.writer.WriteMPEG1Audio(track, pts, f.Units)
	}
	if err != nil { // a frame that TS cannot hold is lost like any other
		c.done.Truncate(before)
	}
}
