// Package frames turns a stream's packets into the pictures and sound of its
// first video track and of one sound track, on one clock.
//
//	RTP ─► rtptime ─► rtp.go, rtpsound.go ─┬─► video.go, sets.go: keyframes, parameter sets, decoding times
//	TS  ─► mpegts  ─► ts.go, annexb.go ────┴─► audio.go, aac.go, mpegaudio.go: one frame at a time
//
// clock.go times the pictures that TS does not, by what sequence.go and slice.go read of them.
package frames

import (
	"bytes"
	"slices"
	"time"

	"github.com/bluenviron/mediacommon/v2/pkg/codecs/mpeg4audio"

	"charms/peer/internal/play/mpegts"
	"charms/peer/internal/stream"
	"charms/protocol"
)

// Codec is a codec's name as people know it. It is empty for a missing track.
type Codec string

// The codecs that yield frames.
const (
	H264      Codec = "H.264"
	H265      Codec = "H.265"
	AAC       Codec = "AAC"
	Opus      Codec = "Opus"
	MPEGAudio Codec = "MPEG audio"
)

// Format is what a decoder must be told. It is never changed.
type Format struct {
	Codec Codec
	// SPS and PPS are set for video, and VPS for H.265. OtherPPS holds those with higher IDs.
	VPS, SPS, PPS []byte
	OtherPPS      [][]byte
	// PixelWidth and PixelHeight give a pixel's shape. They are equal where it is square or not known.
	PixelWidth, PixelHeight int
	// Rate and Channels are set for audio, and Config for AAC.
	Rate, Channels int
	Config         mpeg4audio.AudioSpecificConfig
	mpeg           mpegHeader // of MPEG audio's first frame
}

// Same reports whether one decoder takes both formats; either may be nil. The
// PPS does not count, since pictures bring their own.
func (f *Format) Same(g *Format) bool {
	if f == nil || g == nil {
		return f == g
	}
	return f.Codec == g.Codec && bytes.Equal(f.SPS, g.SPS) && f.Rate == g.Rate && f.Channels == g.Channels &&
		f.Config == g.Config && f.mpeg.layer() == g.mpeg.layer()
}

// Frame is one picture or one frame of sound. Its receiver may keep it.
type Frame struct {
	Format *Format
	Video  bool
	// Key marks a picture that decoding can start at; it has its parameter sets.
	// The first picture is one.
	Key bool
	// Open marks a keyframe that is no IDR picture, and so does not reset a decoder.
	Open bool
	// AfterLoss says that a picture before this one is missing, so that those up
	// to the next keyframe may not decode.
	AfterLoss bool
	PTS, DTS  time.Duration
	// Duration is known for sound only.
	Duration time.Duration
	// Units holds a picture's NAL units, or the one frame of sound.
	Units [][]byte
}

// Extractor follows one stream for one goroutine.
type Extractor interface {
	// Write takes the next packet, and emits the frames that it completes.
	Write(p stream.Packet)
	// Flush emits the last picture, whose end no later packet will show.
	Flush()
	// Codecs names the two tracks. For a transport stream both are empty at first.
	Codecs() (video, audio Codec)
	// Sounds returns the language of each sound track, empty where it is not
	// known, and the index of the one that is extracted.
	Sounds() (languages []string, chosen int)
}

// SoundChoice picks one of a stream's sound tracks. The zero value, and one
// that the stream lacks, pick the first with the codec that most players have.
// In TS that is among those that arrive, since a receiver may pass one language and list them all.
type SoundChoice struct{ number int }

// SoundAt picks by an index of Extractor.Sounds.
func SoundAt(index int) SoundChoice { return SoundChoice{number: index + 1} }

// among returns an index of codecs, or -1 if there are none. Absent holds those that do not arrive.
func (c SoundChoice) among(codecs []Codec, absent ...int) int {
	if c.number > 0 && c.number <= len(codecs) {
		return c.number - 1
	}
	var indexes []int
	var present []Codec
	for i, codec := range codecs {
		if !slices.Contains(absent, i) || len(absent) == len(codecs) {
			indexes, present = append(indexes, i), append(present, codec)
		}
	}
	if i := best(present, AAC, Opus, MPEGAudio); i >= 0 {
		return indexes[i]
	}
	return -1
}

// best returns the first of the codecs that is the most wanted, or else the first at all, or -1.
func best(codecs []Codec, wanted ...Codec) int {
	for _, want := range wanted {
		if i := slices.Index(codecs, want); i >= 0 {
			return i
		}
	}
	return min(len(codecs)-1, 0)
}

// New returns an extractor. It calls describe again when the encoder restarts.
func New(describe func() protocol.Media, emit func(Frame)) Extractor {
	return NewWithSound(describe, SoundChoice{}, emit)
}

// NewWithSound is New for a viewer that has chosen a sound track.
func NewWithSound(describe func() protocol.Media, choice SoundChoice, emit func(Frame)) Extractor {
	media := describe()
	if i := slices.IndexFunc(media.Tracks, mpegts.Carries); i >= 0 {
		return newFromTS(stream.MediaLane(i), media.Tracks[i].Bare, choice, emit)
	}
	return newFromRTP(media, describe, choice, emit)
}

// soundList is what both kinds of extractor know of the sound tracks.
type soundList struct {
	languages []string
	chosen    int
}

func (l soundList) Sounds() (languages []string, chosen int) { return l.languages, l.chosen }
