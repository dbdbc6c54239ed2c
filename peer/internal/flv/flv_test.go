package flv

import (
	"bytes"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/abema/go-mp4"
	"github.com/bluenviron/gortmplib/pkg/message"

	"charms/peer/internal/mpeg"
)

// repack gives a message every 40 ms, and returns the codecs of each PMT in turn and the bytes of the first track.
func repack(messages ...message.Message) (maps [][]mpeg.Codec, track []byte, err error) {
	var r Repacker
	var tables mpeg.Tables
	for i, m := range messages {
		ts, err := r.Repack(m, time.Unix(1e9, 0).Add(time.Duration(i)*40*time.Millisecond))
		if err != nil {
			return nil, nil, err
		}
		for p := range mpeg.Packets(ts) {
			if tables.Add(p) && tables.Programme().Map != nil {
				var codecs []mpeg.Codec
				for _, e := range tables.Programme().Elements {
					codecs = append(codecs, e.Codec)
				}
				maps = append(maps, codecs)
			}
			if p.PID() == 0x100 {
				track = append(track, p.Elementary()...)
			}
		}
	}
	return slices.CompactFunc(maps, slices.Equal), track, nil
}

var (
	h264 = &message.Video{Type: message.VideoTypeConfig, AVCConfig: &mp4.AVCDecoderConfiguration{
		LengthSizeMinusOne:    1,
		SequenceParameterSets: []mp4.AVCParameterSet{{NALUnit: []byte("\x67S")}},
		PictureParameterSets:  []mp4.AVCParameterSet{{NALUnit: []byte("\x68A")}, {NALUnit: []byte("\x68B")}},
	}}
	keyframe = &message.Video{Type: message.VideoTypeAU, AU: []byte("\x00\x02\x09\x10\x00\x02\x65K")}
	mp3      = &message.Audio{Codec: message.CodecMPEG1Audio, AU: []byte{0xff, 0xfb, 0x90, 0}}
)

func times(n int, messages ...message.Message) []message.Message { return slices.Repeat(messages, n) }

func TestKeyframesBringTheirSets(t *testing.T) {
	const start = "\x00\x00\x00\x01"
	h265 := &message.VideoExSequenceStart{HEVCConfig: &mp4.HvcC{LengthSizeMinusOne: 3, NaluArrays: []mp4.HEVCNaluArray{
		{Nalus: []mp4.HEVCNalu{{NALUnit: []byte("\x40\x01V")}, {NALUnit: []byte("\x42\x01S")}, {NALUnit: []byte("\x44\x01P")}, {NALUnit: []byte("\x4e\x01SEI")}}},
	}}}
	opus := &message.AudioExMultitrack{Wrapped: &message.AudioExCodedFrames{FourCC: message.FourCCOpus, Payload: []byte{0xf8}}}
	for want, messages := range map[string][]message.Message{
		"\x09\xf0" + start + "\x67S" + start + "\x68A" + start + "\x68B" + start + "\x65K": {h264, keyframe, mp3, keyframe},
		"\x46\x01\x50" + start + "\x40\x01V" + start + "\x42\x01S" + start + "\x44\x01P" + start + "\x26\x01K": {
			h265, &message.VideoExFramesX{Payload: []byte("\x00\x00\x00\x03\x26\x01K")}, opus, &message.VideoExCodedFrames{Payload: []byte("\x00\x00\x00\x03\x26\x01K")},
		},
	} {
		maps, track, err := repack(messages...)
		if err != nil || len(maps) != 1 || len(maps[0]) != 2 || !bytes.Equal(track, []byte(start+want+start+want)) {
			t.Errorf("%v, %q, %v", maps, track, err)
		}
	}
}

func TestATrackThatStartsLateIsAdded(t *testing.T) {
	maps, _, err := repack(slices.Concat(times(1, h264), times(30, keyframe), times(2, mp3, keyframe))...)
	if err != nil || len(maps) != 2 || len(maps[0]) != 1 || len(maps[1]) != 2 {
		t.Errorf("%v, %v", maps, err)
	}
}

func TestATrackIsNotLostInSilence(t *testing.T) {
	aac := &message.Audio{Codec: message.CodecMPEG4Audio, AACType: message.AudioAACTypeAU, AU: []byte{1}}
	for name, c := range map[string]struct {
		messages []message.Message
		want     error
	}{
		"a stray message":    {times(50, append(times(20, keyframe), nil)...), nil},
		"an unknown codec":   {times(50, mp3, mp3, nil), ErrCodec},
		"unconfigured AAC":   {times(50, keyframe, aac), ErrCodec},
		"units that overrun": {times(50, mp3, &message.Video{Type: message.VideoTypeAU, AU: []byte("\xff\xff\x65")}), ErrCodec},
		"AV1":                {times(50, mp3, &message.VideoExSequenceStart{FourCC: message.FourCCAV1}), ErrCodec},
	} {
		if _, _, err := repack(append(times(1, h264), c.messages...)...); !errors.Is(err, c.want) {
			t.Errorf("%s: %v", name, err)
		}
	}
}
