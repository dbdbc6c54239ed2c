// Package frames turns a stream's packets into the pictures and sound of its
// first video and audio track, on one clock.
//
//	RTP ─► rtptime ─► rtp.go ─┬─► video.go: keyframes, parameter sets, decoding times
//	TS  ─► mpegts  ─► ts.go  ─┴─► audio.go: one frame at a time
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

// The codecs that yield frames. MPEG audio does so only from RTP, and so does H.265.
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
	// SPS and PPS are set for video.
	SPS, PPS []byte
	// Rate and Channels are set for audio, and Config for AAC.
	Rate, Channels int
	Config         mpeg4audio.AudioSpecificConfig
}

// Same reports whether one decoder takes both formats; either may be nil. The
// PPS does not count, since pictures bring their own.
func (f *Format) Same(g *Format) bool {
	if f == nil || g == nil {
		return f == g
	}
	return f.Codec == g.Codec && bytes.Equal(f.SPS, g.SPS) && f.Rate == g.Rate && f.Channels == g.Channels && f.Config == g.Config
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
	// Codecs names the two tracks. For a transport stream both are empty at first.
	Codecs() (video, audio Codec)
}

// New returns an extractor. It calls describe again when the encoder restarts.
func New(describe func() protocol.Media, emit func(Frame)) Extractor {
	media := describe()
	if i := slices.IndexFunc(media.Tracks, mpegts.Carries); i >= 0 {
		return newFromTS(stream.MediaLane(i), media.Tracks[i].Bare, emit)
	}
	return newFromRTP(media, describe, emit)
}
