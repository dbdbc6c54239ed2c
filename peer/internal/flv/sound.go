package flv

import (
	"time"

	"github.com/bluenviron/gortmplib/pkg/message"
	"github.com/bluenviron/mediacommon/v2/pkg/codecs/mpeg4audio"

	"charms/peer/internal/play/frames"
)

// sound is the track of sound.
type sound struct {
	format *frames.Format // nil until its codec is known
}

func (s *sound) read(m message.Message) (frames.Frame, error) {
	switch m := m.(type) {
	case *message.Audio:
		switch {
		case m.Codec == message.CodecMPEG1Audio:
			return s.frame(frames.MPEGAudio, m.AU, m.DTS)
		case m.Codec == message.CodecMPEG4Audio && m.AACType == message.AudioAACTypeAU:
			return s.frame(frames.AAC, m.AU, m.DTS)
		case m.Codec == message.CodecMPEG4Audio:
			s.configure(m.AACConfig)
			return frames.Frame{}, nil
		}
	case *message.AudioExSequenceStart:
		s.configure(m.AACConfig)
		return frames.Frame{}, nil
	case *message.AudioExCodedFrames:
		switch m.FourCC {
		case message.FourCCMP4A:
			return s.frame(frames.AAC, m.Payload, m.DTS)
		case message.FourCCMP3:
			return s.frame(frames.MPEGAudio, m.Payload, m.DTS)
		case message.FourCCOpus:
			return s.frame(frames.Opus, m.Payload, m.DTS)
		default:
		}
	}
	return frames.Frame{}, errUnusable
}

func (s *sound) configure(config *mpeg4audio.AudioSpecificConfig) {
	if config != nil {
		s.format = &frames.Format{Codec: frames.AAC, Rate: config.SampleRate, Config: *config}
	}
}

func (s *sound) frame(codec frames.Codec, data []byte, at time.Duration) (frames.Frame, error) {
	if s.format == nil || s.format.Codec != codec {
		if codec == frames.AAC { // the others' frames describe themselves
			return frames.Frame{}, errUnusable
		}
		s.format = &frames.Format{Codec: codec}
	}
	return frames.Frame{Format: s.format, PTS: at, DTS: at, Units: [][]byte{data}}, nil
}
