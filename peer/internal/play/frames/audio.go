package frames

import (
	"bytes"
	"time"

	"github.com/bluenviron/mediacommon/v2/pkg/codecs/mpeg1audio"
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
	mux    *mpeg4audio.StreamMuxConfig // for LATM
	// next is the time of the next frame.
	next time.Duration
}

func (a *sounds) setAAC(config mpeg4audio.AudioSpecificConfig) {
	if a.format != nil && a.format.Config == config {
		return
	}
	a.format = nil
	if config.SampleRate >= minAACRate && config.SampleRate <= maxAACRate {
		channels := int(config.ChannelConfig)
		if channels == 7 {
			channels = 8
		}
		a.format = &Format{Codec: AAC, Rate: config.SampleRate, Channels: channels, Config: config}
	}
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
	a.next += duration
}

// addLATM takes an AudioMuxElement.
func (a *sounds) addLATM(data []byte, configInside bool) {
	element := mpeg4audio.AudioMuxElement{MuxConfigPresent: configInside, StreamMuxConfig: a.mux}
	if element.Unmarshal(data) != nil {
		return
	}
	a.mux = element.StreamMuxConfig
	config := a.mux.Programs[0].Layers[0].AudioSpecificConfig
	if config == nil {
		return
	}
	a.setAAC(*config)
	for _, programmes := range element.Payloads {
		a.add(programmes[0][0])
	}
}

func (f *Format) duration(data []byte) time.Duration {
	switch f.Codec {
	case Opus:
		return rtptime.Duration(opus.PacketDuration2(data), opusRate)
	case MPEGAudio:
		var header mpeg1audio.FrameHeader
		if header.Unmarshal(data) != nil {
			return 0
		}
		return rtptime.Duration(int64(header.SampleCount()), header.SampleRate)
	default:
		if f.Config.FrameLengthFlag {
			return rtptime.Duration(960, f.Rate)
		}
		return rtptime.Duration(mpeg4audio.SamplesPerAccessUnit, f.Rate)
	}
}

// aacLayouts lists the syntactic elements of each channel configuration: 0 is
// a single channel, 1 a pair and 3 the low frequencies (ISO 14496-3, table 1.19).
var aacLayouts = [...][]byte{1: {0}, 2: {1}, 3: {0, 1}, 4: {0, 1, 0}, 5: {0, 1, 1}, 6: {0, 1, 1, 3}, 7: {0, 1, 1, 1, 3}}

// Silence returns a silent frame of AAC or Opus and its duration, or nil where
// the layout of the channels is not a standard one.
func (f *Format) Silence() ([]byte, time.Duration) {
	if f.Codec == Opus {
		frame := []byte{0xf8, 0xff, 0xfe} // 20 ms of CELT with the silence flag set
		return frame, f.duration(frame)
	}
	layout := int(f.Config.ChannelConfig)
	if f.Codec != AAC || layout == 0 || layout >= len(aacLayouts) {
		return nil, 0
	}
	var frame []byte
	var used int
	put := func(value byte, width int) {
		for i := width - 1; i >= 0; i, used = i-1, used+1 {
			if used%8 == 0 {
				frame = append(frame, 0)
			}
			frame[used/8] |= value >> i & 1 << (7 - used%8)
		}
	}
	const pair, end, emptyChannel = 1, 7, 22 // a channel without bands is 22 zero bits
	var tags [4]byte
	for _, element := range aacLayouts[layout] {
		put(element, 3)
		put(tags[element], 4)
		tags[element]++
		if put(0, emptyChannel); element == pair {
			put(0, 1+emptyChannel)
		}
	}
	put(end, 3)
	return frame, f.duration(frame)
}
