// Package flv repacks the pictures and sound of an RTMP connection as MPEG-TS. It touches no socket and no clock.
//
//	message ─► video.go, sound.go ─► frames.Frame ─► wait for both tracks ─► remux.Packer
package flv

import (
	"errors"
	"slices"
	"time"

	"github.com/bluenviron/gortmplib/pkg/message"

	"charms/peer/internal/play/frames"
	"charms/peer/internal/play/remux"
)

const (
	// The first frames wait for the other track, since players take the first PMT for the
	// whole stream. They wait trackWait at most, and while they are under maxWaiting bytes.
	trackWait, maxWaiting = time.Second, 4 << 20
	// A message that cannot be carried costs unusableCost, and any other earns one back. A stray
	// one is thus skipped, and a whole track of them soon ends the connection and is not lost in silence.
	unusableCost, maxDebt = 10, 200
)

// ErrCodec says that a track cannot be carried.
var ErrCodec = errors.New("its picture or sound cannot be carried: set it to H.264 or H.265, with AAC-LC, MP3 or Opus")

var errUnusable = errors.New("a message cannot be carried")

// Repacker follows one connection, for one goroutine. The zero value is ready.
type Repacker struct {
	video video
	sound sound
	debt  int

	firstAt time.Time
	// shift moves the encoder's times, which start at 0, to the time of day. Packets are
	// named by their content, and a connection must not repeat the names of the one before.
	shift   time.Duration
	waiting []frames.Frame
	held    int // bytes
	codecs  []frames.Codec
	packer  *remux.Packer
}

// Repack takes the next message, or nil for one that could not be parsed.
// It returns whole TS packets, which are valid until the next call.
func (r *Repacker) Repack(m message.Message, at time.Time) ([]byte, error) {
	frame, err := r.read(m)
	if err != nil {
		if r.debt += unusableCost; r.debt > maxDebt {
			return nil, ErrCodec
		}
		return nil, nil
	}
	r.debt = max(r.debt-1, 0)
	if len(frame.Units) == 0 {
		return nil, nil
	}
	if r.firstAt.IsZero() {
		r.firstAt, r.shift = at, at.Sub(at.Truncate(24*time.Hour)).Truncate(time.Millisecond)-frame.DTS
	}
	frame.PTS, frame.DTS = frame.PTS+r.shift, frame.DTS+r.shift
	r.waiting = append(r.waiting, frame)
	codecs := r.present()
	if r.packer == nil && len(codecs) < 2 && at.Sub(r.firstAt) < trackWait && r.hold(frame) {
		return nil, nil
	}
	if !slices.Equal(codecs, r.codecs) {
		r.codecs, r.packer = codecs, remux.NewPacker(codecs)
	}
	r.packer.Pass(at)
	for _, f := range r.waiting {
		r.packer.Write(f)
	}
	clear(r.waiting)
	r.waiting = r.waiting[:0]
	return r.packer.Take(), nil
}

// hold counts a frame that is to wait, and reports whether there is room.
func (r *Repacker) hold(f frames.Frame) bool {
	const overhead = 128 // so that tiny frames count too
	for _, unit := range f.Units {
		r.held += overhead + len(unit)
	}
	return r.held < maxWaiting
}

// present lists the codecs of the tracks that have shown themselves, video first.
func (r *Repacker) present() []frames.Codec {
	var codecs []frames.Codec
	for _, format := range []*frames.Format{r.video.format, r.sound.format} {
		if format != nil {
			codecs = append(codecs, format.Codec)
		}
	}
	return codecs
}

// read returns a frame without units for a message that holds none.
func (r *Repacker) read(m message.Message) (frames.Frame, error) {
	switch m := m.(type) {
	case nil:
		return frames.Frame{}, errUnusable
	case *message.VideoExMultitrack: // the other tracks are other sizes or mixes of the first
		if m.TrackID == 0 {
			return r.read(m.Wrapped)
		}
	case *message.AudioExMultitrack:
		if m.TrackID == 0 {
			return r.read(m.Wrapped)
		}
	case *message.Video, *message.VideoExSequenceStart, *message.VideoExCodedFrames, *message.VideoExFramesX:
		return r.video.read(m)
	case *message.Audio, *message.AudioExSequenceStart, *message.AudioExCodedFrames:
		return r.sound.read(m)
	}
	return frames.Frame{}, nil
}
