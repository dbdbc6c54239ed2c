package flv

import (
	"slices"
	"time"

	"github.com/abema/go-mp4"
	"github.com/bluenviron/gortmplib/pkg/message"

	"charms/peer/internal/mpeg"
	"charms/peer/internal/play/frames"
)

// video is the track of pictures.
type video struct {
	format *frames.Format // nil until it is configured
	syntax mpeg.Codec
	// sets come once in RTMP. In TS they lead every keyframe, where a joiner starts.
	sets       [][]byte
	lengthSize int // of the length before each NAL unit
}

func (v *video) read(m message.Message) (frames.Frame, error) {
	switch m := m.(type) {
	case *message.Video:
		switch m.Type {
		case message.VideoTypeConfig:
			return frames.Frame{}, v.configure(m.AVCConfig, m.HEVCConfig)
		case message.VideoTypeAU:
			return v.picture(m.AU, m.DTS, m.PTSDelta, m.IsKeyFrame)
		case message.VideoTypeEOS:
		}
	case *message.VideoExSequenceStart:
		return frames.Frame{}, v.configure(m.AVCConfig, m.HEVCConfig)
	case *message.VideoExCodedFrames:
		return v.picture(m.Payload, m.DTS, m.PTSDelta, false)
	case *message.VideoExFramesX:
		return v.picture(m.Payload, m.DTS, 0, false)
	}
	return frames.Frame{}, nil
}

func (v *video) configure(avc *mp4.AVCDecoderConfiguration, hevc *mp4.HvcC) error {
	*v = video{}
	switch {
	case avc != nil:
		v.format, v.syntax, v.lengthSize = &frames.Format{Codec: frames.H264}, mpeg.H264, int(avc.LengthSizeMinusOne)+1
		for _, set := range slices.Concat(avc.SequenceParameterSets, avc.PictureParameterSets) {
			v.sets = append(v.sets, set.NALUnit)
		}
	case hevc != nil:
		v.format, v.syntax, v.lengthSize = &frames.Format{Codec: frames.H265}, mpeg.H265, int(hevc.LengthSizeMinusOne)+1
		for _, array := range hevc.NaluArrays {
			for _, set := range array.Nalus {
				v.sets = append(v.sets, set.NALUnit)
			}
		}
	default:
		return errUnusable
	}
	// Some encoders keep a long SEI with their settings there.
	v.sets = slices.DeleteFunc(v.sets, func(set []byte) bool { return len(set) == 0 || mpeg.RoleOf(v.syntax, set) > mpeg.RolePPS })
	return nil
}

// picture is told of a keyframe only by the older kind of message, so it also looks at the units.
func (v *video) picture(data []byte, dts, delay time.Duration, key bool) (frames.Frame, error) {
	if v.format == nil {
		return frames.Frame{}, errUnusable
	}
	f := frames.Frame{Format: v.format, Video: true, Key: key, DTS: dts, PTS: dts + delay}
	hasSets := false
	for len(data) >= v.lengthSize {
		var size uint64
		for _, b := range data[:v.lengthSize] {
			size = size<<8 | uint64(b)
		}
		if data = data[v.lengthSize:]; size > uint64(len(data)) {
			return frames.Frame{}, errUnusable
		}
		unit := data[:size]
		if data = data[size:]; size == 0 {
			continue
		}
		if role := mpeg.RoleOf(v.syntax, unit); role != mpeg.RoleSkip {
			f.Units = append(f.Units, unit)
			f.Key, hasSets = f.Key || role == mpeg.RoleKey, hasSets || role == mpeg.RoleSPS
		}
	}
	if f.Key && !hasSets {
		f.Units = slices.Concat(v.sets, f.Units)
	}
	return f, nil
}
