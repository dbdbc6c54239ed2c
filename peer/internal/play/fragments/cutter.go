// Package fragments packs a stream as fragmented MP4, for browsers and HLS.
//
// The output is a series of periods. Within one the codecs stay the same and
// time has no holes: a picture lasts until the next, and missing sound becomes
// silence. A period ends where that cannot hold, and the next opens with a keyframe.
package fragments

import (
	"cmp"
	"slices"
	"time"

	"charms/peer/internal/play/frames"
	"charms/peer/internal/stream"
	"charms/protocol"
)

const (
	// soundWait is how long a first keyframe waits for sound, which TS may send late.
	soundWait = 700 * time.Millisecond
	// pictureWait is how long sound waits for a keyframe before it plays alone.
	pictureWait = 3 * time.Second
	// maxWaiting bounds the frames of either kind that wait for a period.
	maxWaiting = 256
	// maxHole is the longest hole that a period bridges.
	maxHole = 5 * time.Second
)

// Period announces new tracks, whose time starts at 0.
type Period struct {
	// MIME is the type with its codecs, as Media Source Extensions want it.
	MIME string
	Init []byte
}

// Fragment is a moof box and its mdat.
type Fragment struct {
	Data     []byte
	Duration time.Duration
	// Key says that playback can begin here.
	Key bool
}

// Sink takes the output, and may keep it.
type Sink interface {
	Begin(Period)
	Add(Fragment)
}

// Cutter follows one stream for one goroutine.
type Cutter struct {
	extractor frames.Extractor
	sink      Sink
	now       time.Time // when the current packet arrived
	period    *period   // nil between periods

	// Between periods, the pictures from a keyframe on and the latest sound wait here.
	pictures, sounds []frames.Frame
	keyAt, soundAt   time.Time
	// lastSound tells a keyframe whether the sound has changed.
	lastSound frames.Frame
}

// New returns a cutter. It calls describe again when the encoder restarts.
func New(describe func() protocol.Media, sink Sink) *Cutter {
	c := &Cutter{sink: sink}
	c.extractor = frames.New(describe, c.take)
	return c
}

// Omitted names the stream's codecs that browsers lack.
func (c *Cutter) Omitted() (video, audio frames.Codec) {
	if video, audio = c.extractor.Codecs(); playable(video) {
		video = ""
	}
	if playable(audio) {
		audio = ""
	}
	return video, audio
}

// Unplayable names the codec of the video, or of a stream that is only sound, if browsers lack it.
func (c *Cutter) Unplayable() frames.Codec {
	if main := cmp.Or(c.extractor.Codecs()); !playable(main) {
		return main
	}
	return ""
}

func playable(codec frames.Codec) bool {
	return codec == frames.H264 || codec == frames.AAC || codec == frames.Opus
}

// Write takes packets, and passes on what they complete.
func (c *Cutter) Write(packets []stream.Packet) {
	for _, p := range packets {
		c.now = p.At
		c.extractor.Write(p)
	}
	if c.period != nil && c.period.isDue() {
		c.period.flush()
	}
}

func (c *Cutter) take(f frames.Frame) {
	if !playable(f.Format.Codec) {
		return
	}
	if !f.Video {
		c.lastSound = f
	}
	if c.period != nil && !c.fits(f) {
		c.period.flush()
		c.period = nil
	}
	if c.period != nil {
		c.period.add(f)
		return
	}
	c.wait(f)
	c.open()
}

// fits reports whether the period can go on with a frame.
func (c *Cutter) fits(f frames.Frame) bool {
	p := c.period
	switch {
	case f.Video && p.video == nil:
		return !f.Key
	case f.Video:
		step := f.DTS - p.held.DTS
		newSound := f.Key && near(c.lastSound, f) && !c.lastSound.Format.Same(p.audio)
		newDecoder := f.Open && (p.broken || f.AfterLoss) || !f.Format.Same(p.video)
		return step > 0 && step < maxHole && !newSound && !newDecoder
	case !f.Format.Same(p.audio):
		return p.video != nil // it waits for the next keyframe
	default:
		return (f.PTS-p.soundEnd()).Abs() < maxHole && (p.video == nil || f.PTS-p.held.DTS < maxHole)
	}
}

func near(sound, picture frames.Frame) bool {
	return sound.Format != nil && (sound.PTS-picture.DTS).Abs() < maxHole
}

func (c *Cutter) wait(f frames.Frame) {
	switch {
	case !f.Video:
		if len(c.sounds) == 0 {
			c.soundAt = c.now
		}
		c.sounds = append(c.sounds[max(0, len(c.sounds)-maxWaiting):], f)
	case f.Key:
		if len(c.pictures) == 0 {
			c.keyAt = c.now
		}
		c.pictures = []frames.Frame{f}
	case len(c.pictures) > 0:
		c.pictures = append(c.pictures, f)
	}
}

// open begins a period once its tracks are known.
func (c *Cutter) open() {
	video, audio := c.extractor.Codecs()
	var picture, sound frames.Frame
	switch {
	case len(c.pictures) > 0:
		picture = c.pictures[0]
		if len(c.sounds) > 0 && near(c.lastSound, picture) {
			sound = c.lastSound
		} else if playable(audio) && c.now.Sub(c.keyAt) < soundWait && len(c.pictures) < maxWaiting {
			return
		}
	case len(c.sounds) > 0 && (!playable(video) || c.now.Sub(c.soundAt) >= pictureWait):
		sound, c.sounds = c.lastSound, c.sounds[len(c.sounds)-1:]
	default:
		return
	}
	waiting := slices.Concat(c.sounds, c.pictures)
	c.pictures, c.sounds = nil, nil
	if c.period = newPeriod(picture, sound, c.sink); c.period == nil {
		return
	}
	for _, f := range waiting {
		if c.fits(f) { // which the keyframe does not, as the period holds it already
			c.period.add(f)
		}
	}
}
