package frames

import (
	"bytes"
	"time"

	"github.com/bluenviron/mediacommon/v2/pkg/codecs/mpeg4audio"
	"github.com/bluenviron/mediacommon/v2/pkg/codecs/opus"

	"charms/peer/internal/play/rtptime"
)

const (
	// opusRate is the clock of every Opus stream.
	opusRate = 48000
	// AAC may declare any rate, and a hole is filled with that many samples of silence.
	minAACRate, maxAACRate = 7350, 192000
)

// sounds makes frames of coded sound.
type sounds struct {
	emit   func(Frame)
	format *Format
	mux    *latmConfig
	// next is the time of the next frame.
	next time.Duration
	// refused names the coding of the last frames that could not be used, and refusals counts them.
	refused  Codec
	refusals int
}

// name returns the codec that a track was declared with, unless its frames have shown it to be one that yields none.
func (a *sounds) name(declared Codec) Codec {
	const persistent = 8 // fewer may be damage
	if a != nil && a.refusals >= persistent {
		return a.refused
	}
	return declared
}

func (a *sounds) refuse(coding Codec) { a.refused, a.refusals = coding, a.refusals+1 }

func (a *sounds) setAAC(config mpeg4audio.AudioSpecificConfig) {
	if a.format != nil && a.format.Config == config {
		return
	}
	a.format = nil
	if name := aacName(config); name != AAC {
		a.refuse(name)
		return
	}
	channels := int(config.ChannelConfig)
	if channels == 7 {
		channels = 8
	}
	a.format = &Format{Codec: AAC, Rate: config.SampleRate, Channels: channels, Config: config}
}

// add copies one frame.
func (a *sounds) add(data []byte) {
	if a.format == nil || len(data) == 0 {
		return
	}
	duration := a.format.duration(data)
	if duration <= 0 {
		return
	}
	a.emit(Frame{Format: a.format, PTS: a.next, DTS: a.next, Duration: duration, Units: [][]byte{bytes.Clone(data)}})
	a.next, a.refusals = a.next+duration, 0
}

func (f *Format) duration(data []byte) time.Duration {
	switch {
	case f.Codec == Opus:
		return rtptime.Duration(opus.PacketDuration2(data), opusRate)
	case f.Codec == MPEGAudio:
		return rtptime.Duration(int64(f.mpeg.samples()), f.Rate)
	case f.Config.FrameLengthFlag:
		return rtptime.Duration(960, f.Rate)
	}
	return rtptime.Duration(mpeg4audio.SamplesPerAccessUnit, f.Rate)
}

// Silence returns a silent frame and its duration, or nil where the layout of
// the channels is not a standard one.
func (f *Format) Silence() ([]byte, time.Duration) {
	var frame []byte
	switch f.Codec {
	case Opus:
		frame = []byte{0xf8, 0xff, 0xfe} // 20 ms of CELT with the silence flag set
	case MPEGAudio:
		frame = f.mpeg.silence()
	default:
		frame = silentAAC(f.Config.ChannelConfig)
	}
	return frame, f.duration(frame)
}
