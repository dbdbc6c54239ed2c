package protocol

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// The limits of Media. The last keeps a Session well under MaxSize even when
// every character must be escaped.
const (
	maxTitle      = 256
	maxFormats    = 32
	maxEncoding   = 64
	maxClockRate  = 1_000_000_000
	maxChannels   = 255
	maxParams     = 16 << 10 // Vorbis and Theora put their code books here
	maxFormatText = 64 << 10
)

var trackKinds = []string{"video", "audio", "text", "application", "message"}

// Check reports whether every field is bounded and safe to write into an SDP.
func (m Media) Check() error {
	if err := checkText("title", m.Title, maxTitle); err != nil {
		return err
	}
	if len(m.Tracks) == 0 || len(m.Tracks) > MaxTracks {
		return fmt.Errorf("the stream has %d tracks: it needs 1 to %d", len(m.Tracks), MaxTracks)
	}
	text := 0
	for i, track := range m.Tracks {
		if err := track.check(); err != nil {
			return fmt.Errorf("track %d: %w", i+1, err)
		}
		for _, format := range track.Formats {
			text += len(format.Encoding) + len(format.Params)
		}
	}
	if text > maxFormatText {
		return fmt.Errorf("the encodings and their parameters take %d bytes: the most is %d", text, maxFormatText)
	}
	return nil
}

func (t Track) check() error {
	switch {
	case !slices.Contains(trackKinds, t.Kind):
		return fmt.Errorf("the kind %.40q is none of %s", t.Kind, strings.Join(trackKinds, ", "))
	case len(t.Language) > maxEncoding || strings.ContainsFunc(t.Language, notInToken):
		return fmt.Errorf("%.40q is not a language tag", t.Language)
	case t.Bare && len(t.Formats) > 0:
		return errors.New("bare MPEG-TS cannot have RTP payload types")
	case !t.Bare && (len(t.Formats) == 0 || len(t.Formats) > maxFormats):
		return fmt.Errorf("it has %d payload types, and needs 1 to %d", len(t.Formats), maxFormats)
	}
	var seen [256]bool
	for _, format := range t.Formats {
		if seen[format.PayloadType] {
			return fmt.Errorf("payload type %d is listed twice", format.PayloadType)
		}
		seen[format.PayloadType] = true
		if err := format.check(); err != nil {
			return fmt.Errorf("payload type %d: %w", format.PayloadType, err)
		}
	}
	return nil
}

func (f Format) check() error {
	switch {
	case f.PayloadType > 127:
		return errors.New("the highest is 127")
	case len(f.Encoding) > maxEncoding || strings.ContainsFunc(f.Encoding, notInToken):
		return fmt.Errorf("%.40q is not the name of an encoding", f.Encoding)
	case f.ClockRate < 0 || f.ClockRate > maxClockRate:
		return fmt.Errorf("the clock rate %d is out of range", f.ClockRate)
	case f.Channels < 0 || f.Channels > maxChannels:
		return fmt.Errorf("%d channels are out of range", f.Channels)
	}
	return checkText("format parameter list", f.Params, maxParams)
}

// notInToken follows the token rule of SDP's grammar.
func notInToken(r rune) bool {
	return r <= ' ' || r > '~' || strings.ContainsRune(`"(),/:;<=>?@[\]`, r)
}

// Same reports whether both have the same tracks and codecs. Titles and format
// parameters may differ, as they do between two descriptions of one broadcast.
func (m Media) Same(other Media) bool {
	return slices.EqualFunc(m.Tracks, other.Tracks, func(a, b Track) bool {
		return a.Kind == b.Kind && a.Bare == b.Bare && len(a.Formats) == len(b.Formats) &&
			a.covers(b) && b.covers(a)
	})
}

func (t Track) covers(other Track) bool {
	for _, format := range other.Formats {
		if !slices.ContainsFunc(t.Formats, format.same) {
			return false
		}
	}
	return true
}

func (f Format) same(other Format) bool {
	if f.PayloadType != other.PayloadType {
		return false
	}
	// A static payload type names its codec, whether it is spelled out or not.
	const firstDynamic = 96
	if f.PayloadType < firstDynamic && (f.Encoding == "" || other.Encoding == "") {
		return true
	}
	return strings.EqualFold(f.Encoding, other.Encoding) && f.ClockRate == other.ClockRate &&
		max(f.Channels, 1) == max(other.Channels, 1)
}
