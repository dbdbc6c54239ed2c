// Package feed makes what the browser's player takes, whatever carries it there.
//
// A feed is a series of messages. Each is a letter, a 32-bit length and a body:
//
//	T  tracks, as JSON; it comes first, and again when they change
//	P  period, as JSON; what follows goes into a new media source
//	M  MP4, for the period's first type
//	S  bare sound, for its second type
//	K  mark, as JSON, ahead of each keyframe
//	E  the end of a recording
package feed

import (
	"encoding/binary"
	"encoding/json"
	"net/url"
	"slices"
	"strconv"
	"time"

	"charms/peer/internal/play/fragments"
	"charms/peer/internal/play/frames"
)

// Tracks is what the player is told of the stream.
type Tracks struct {
	// The codecs that this browser lacks.
	OmittedVideo frames.Codec `json:"omittedVideo"`
	OmittedSound frames.Codec `json:"omittedSound"`
	// Video says that the stream has pictures, whether or not one has come.
	Video bool `json:"video"`
	// Sounds holds each sound track's language, and Sound is the one that plays.
	Sounds  []string `json:"sounds"`
	Sound   int      `json:"sound"`
	Thinned bool     `json:"thinned"`
}

// TracksOf returns what a cutter has found so far.
func TracksOf(c *fragments.Cutter) Tracks {
	t := Tracks{Video: c.HasVideo(), Thinned: c.Thinned()}
	t.OmittedVideo, t.OmittedSound = c.Omitted()
	if t.Sounds, t.Sound = c.Sounds(); t.Sounds == nil {
		t.Sounds = []string{}
	}
	return t
}

// Equal reports whether the player need not be told again. No result of TracksOf equals the zero value.
func (t Tracks) Equal(u Tracks) bool {
	return (t.Sounds == nil) == (u.Sounds == nil) && slices.Equal(t.Sounds, u.Sounds) && t.Sound == u.Sound &&
		t.Video == u.Video && t.Thinned == u.Thinned && t.OmittedVideo == u.OmittedVideo && t.OmittedSound == u.OmittedSound
}

// Append appends the message.
func (t Tracks) Append(dst []byte) []byte { return appendJSON(dst, 'T', t) }

type period struct {
	Types []string `json:"types"`
	// Start is the place in a recording of the period's time 0, in seconds.
	Start float64 `json:"start"`
	First mark    `json:"first"`
}

type mark struct {
	Name string  `json:"name"`
	Time float64 `json:"time"`
}

func newMark(m fragments.Mark) mark {
	if m.Name == 0 {
		return mark{Time: m.Time.Seconds()}
	}
	return mark{Name: strconv.FormatUint(m.Name, 36), Time: m.Time.Seconds()}
}

// ParseWishes reads the query that a player sends. What it does not know is skipped.
func ParseWishes(query string) fragments.Wishes {
	values, _ := url.ParseQuery(query) // it returns all that is well formed
	plays := func(name string) bool { return slices.Contains(values["plays"], name) }
	wishes := fragments.Wishes{H265: plays("h265"), MPEGAudio: plays("mpeg-audio"), BareMPEGAudio: plays("bare-mpeg-audio")}
	if index, err := strconv.Atoi(values.Get("sound")); err == nil {
		wishes.Sound = frames.SoundAt(index)
	}
	return wishes
}

// AppendPeriod appends the messages that begin a period. For a viewer that joins
// in the middle, First must be the Mark of the first fragment that it gets.
func AppendPeriod(dst []byte, p fragments.Period) []byte { return appendPeriod(dst, p, 0) }

func appendPeriod(dst []byte, p fragments.Period, start time.Duration) []byte {
	header := period{Types: []string{p.MIME}, Start: start.Seconds(), First: newMark(p.First)}
	if p.SoundMIME != "" {
		header.Types = append(header.Types, p.SoundMIME)
	}
	return appendMedia(appendJSON(dst, 'P', header), 'M', p.Init)
}

// AppendFragment appends a fragment's messages.
func AppendFragment(dst []byte, f fragments.Fragment) []byte {
	if f.Mark != (fragments.Mark{}) {
		dst = appendJSON(dst, 'K', newMark(f.Mark))
	}
	return appendMedia(appendMedia(dst, 'M', f.Data), 'S', f.Sound)
}

func appendMessage(dst []byte, kind byte, body []byte) []byte {
	return append(binary.BigEndian.AppendUint32(append(dst, kind), uint32(len(body))), body...)
}

func appendMedia(dst []byte, kind byte, body []byte) []byte {
	if len(body) == 0 {
		return dst
	}
	return appendMessage(dst, kind, body)
}

func appendJSON[Body Tracks | period | mark](dst []byte, kind byte, body Body) []byte {
	data, _ := json.Marshal(body) // these types hold nothing that JSON cannot
	return appendMessage(dst, kind, data)
}
