package fragments

import (
	"encoding/binary"
	"fmt"
	"math/bits"
	"slices"
	"strings"

	"github.com/bluenviron/mediacommon/v2/pkg/codecs/h264"
	"github.com/bluenviron/mediacommon/v2/pkg/formats/fmp4"
	"github.com/bluenviron/mediacommon/v2/pkg/formats/fmp4/seekablebuffer"
	"github.com/bluenviron/mediacommon/v2/pkg/formats/mp4/codecs"

	"charms/peer/internal/play/frames"
)

const bareSoundMIME = "audio/mpeg"

// head returns the MIME type and the initialisation segment of a video track, a
// sound track or both, numbered in that order. stillSets are further PPS.
func head(video, sound *frames.Format, stillSets [][]byte) (mime string, data []byte, err error) {
	var all fmp4.Init
	var names []string
	kind := "audio"
	for _, f := range []*frames.Format{video, sound} {
		if f != nil {
			name, codec := describe(f)
			names = append(names, name)
			all.Tracks = append(all.Tracks, &fmp4.InitTrack{ID: len(names), TimeScale: uint32(clockRate(f)), Codec: codec})
		}
	}
	var out seekablebuffer.Buffer
	if err := all.Marshal(&out); err != nil {
		return "", nil, err
	}
	data = out.Bytes()
	if video != nil {
		kind, data = "video", CompleteVideo(data, video, stillSets...)
	}
	return fmt.Sprintf("%s/mp4; codecs=%q", kind, strings.Join(names, ",")), data, nil
}

// Head returns the initialisation segment of a single track.
func Head(f *frames.Format) (data []byte, err error) {
	if f.Rate == 0 {
		_, data, err = head(f, nil, nil)
	} else {
		_, data, err = head(nil, f, nil)
	}
	return data, err
}

func clockRate(f *frames.Format) int {
	if f.Rate == 0 {
		return videoRate
	}
	return f.Rate
}

// describe returns a format's name by RFC 6381, and its description.
func describe(f *frames.Format) (string, codecs.Codec) {
	switch f.Codec {
	case frames.H264:
		return fmt.Sprintf("avc1.%x", f.SPS[1:4]), &codecs.H264{SPS: f.SPS, PPS: f.PPS}
	case frames.H265:
		return h265Name(f.SPS), &codecs.H265{VPS: f.VPS, SPS: f.SPS, PPS: f.PPS}
	case frames.Opus:
		return "opus", &codecs.Opus{ChannelCount: f.Channels}
	case frames.MPEGAudio:
		return "mp3", &codecs.MPEG1Audio{SampleRate: f.Rate, ChannelCount: f.Channels} // its decoders take every layer
	}
	return fmt.Sprintf("mp4a.40.%d", max(f.Config.Type, f.Config.ExtensionType)), &codecs.MPEG4Audio{Config: f.Config}
}

// h265Name spells out the profile, tier and level at the start of an SPS (ISO 14496-15, E.3).
func h265Name(sps []byte) string {
	var p [12]byte
	plain := h264.EmulationPreventionRemove(sps)
	copy(p[:], plain[min(3, len(plain)):])
	return fmt.Sprintf("hvc1.%d.%X.%c%d.%X", p[0]&0x1f, bits.Reverse32(binary.BigEndian.Uint32(p[1:])), "LH"[p[0]>>5&1], p[11], p[5])
}

// CompleteVideo adds to the video's description in a series of MP4 boxes what
// mediacommon leaves out: the shape of a pixel, and every PPS of H.264 but the first.
func CompleteVideo(boxes []byte, f *frames.Format, morePPS ...[]byte) []byte {
	// The boxes on the way to the description, with the bytes that come before their children.
	const visualEntry = 78
	containers := map[string]int{"moov": 0, "trak": 0, "mdia": 0, "minf": 0, "stbl": 0, "stsd": 8, "avc1": visualEntry, "hvc1": visualEntry, "hev1": visualEntry}
	var out []byte
	for len(boxes) > 0 {
		size := binary.BigEndian.Uint32(boxes)
		name, body := string(boxes[4:8]), slices.Clone(boxes[8:size])
		boxes = boxes[size:]
		if own, ok := containers[name]; ok {
			body = append(body[:own], CompleteVideo(body[own:], f, morePPS...)...)
			if own == visualEntry && f.PixelWidth != f.PixelHeight {
				shape := binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(nil, uint32(f.PixelWidth)), uint32(f.PixelHeight))
				body = appendBox(body, "pasp", shape)
			}
		}
		switch end := len(body); {
		case name == "avcC":
			body = withPPS(body, slices.Concat(f.OtherPPS, morePPS))
		case name == "tkhd" && f.PixelWidth != f.PixelHeight: // it ends with the width and height to show, which are 0 for sound
			width := uint64(binary.BigEndian.Uint32(body[end-8:])) * uint64(f.PixelWidth) / uint64(f.PixelHeight)
			binary.BigEndian.PutUint32(body[end-8:], uint32(width))
		}
		out = appendBox(out, name, body)
	}
	return out
}

func appendBox(out []byte, name string, body []byte) []byte {
	return append(append(binary.BigEndian.AppendUint32(out, uint32(8+len(body))), name...), body...)
}

// withPPS adds to an avcC that holds one SPS and one PPS.
func withPPS(config []byte, sets [][]byte) []byte {
	const firstSPS = 6
	count := firstSPS + 2 + int(binary.BigEndian.Uint16(config[firstSPS:]))
	end := count + 3 + int(binary.BigEndian.Uint16(config[count+1:]))
	config[count] += byte(len(sets))
	var more []byte
	for _, set := range sets {
		more = append(binary.BigEndian.AppendUint16(more, uint16(len(set))), set...)
	}
	return slices.Insert(config, end, more...)
}
