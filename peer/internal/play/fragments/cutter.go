// Package fragments packs a stream as fragmented MP4, for browsers and HLS.
//
// The output is a series of periods. Within one the codecs stay the same and
// time has no holes: missing pictures become stills, and missing sound becomes
// silence. A period ends where that cannot hold, and the next opens with a keyframe.
package fragments

import (
	"time"

	"github.com/bluenviron/mediacommon/v2/pkg/formats/fmp4"
	"github.com/cespare/xxhash/v2"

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
	maxWaiting = 512
	// maxHole is the longest hole that a period bridges.
	maxHole = 10 * time.Second
	// maxSkew is how far sound may be sent from its pictures.
	maxSkew = 8 * time.Second
	// thinnedFor is how long a stream counts as thinned after a sign of it, which may come only with each keyframe.
	thinnedFor = 12 * time.Second
)

// Wishes is what a viewer asks for. The zero value suits every browser.
type Wishes struct {
	Sound frames.SoundChoice
	// H265 and MPEGAudio say that it plays those in MP4, and BareMPEGAudio that it plays that without a container.
	H265, MPEGAudio, BareMPEGAudio bool
}

func (w Wishes) plays(codec frames.Codec) bool {
	return codec == frames.H264 || codec == frames.AAC || codec == frames.Opus ||
		codec == frames.H265 && w.H265 || codec == frames.MPEGAudio && (w.MPEGAudio || w.BareMPEGAudio)
}

// Period announces new tracks, whose time starts at 0.
type Period struct {
	// MIME is the type with its codecs, as Media Source Extensions want it.
	MIME string
	// SoundMIME is set where the sound comes apart from the pictures. It starts at First's time.
	SoundMIME string
	Init      []byte
	// Video is nil for sound alone.
	Video *frames.Format
	// PictureRate and SoundRate are the ticks of a second in each track that it has.
	PictureRate, SoundRate int
	// First is the keyframe that it opens with, and At when that arrived.
	First Mark
	At    time.Time
}

// Mark is a place where playback can begin. A keyframe's Name is the same on every peer; other places have none.
type Mark struct {
	Name uint64
	Time time.Duration
}

// Fragment is a moof box and its mdat.
type Fragment struct {
	// Data is of the period's MIME, and Sound of its SoundMIME.
	Data, Sound []byte
	Duration    time.Duration
	// Key says that playback can begin here. Mark is set with each keyframe, and each second where there is only sound.
	Key  bool
	Mark Mark
	// Pictures and Sounds are the samples that it was packed from.
	Pictures, Sounds fmp4.PartTrack
}

// Sink takes the output, and may keep it.
type Sink interface {
	Begin(Period)
	Add(Fragment)
}

// picture is a frame of video, with when it came and, for a keyframe, its name.
type picture struct {
	frames.Frame
	at   time.Time
	name uint64
}

// Cutter follows one stream for one goroutine.
type Cutter struct {
	// Omit, if set, is asked of each picture whether to leave it out, as a relayer that thins would.
	// Once it has left one out, it must go on to the next keyframe.
	Omit func(key bool, at time.Time) bool

	extractor frames.Extractor
	wishes    Wishes
	sink      Sink
	packet    stream.Packet // the one being taken
	thinnedAt time.Time
	frameAt   time.Time
	period    *period // nil between periods

	// Between periods, the pictures from a keyframe on and the latest sound wait here.
	pictures       []picture
	sounds         []frames.Frame
	keyAt, soundAt time.Time
	// lastSound tells a keyframe whether the sound has changed.
	lastSound frames.Frame
	// ownLayout says that the sound is AAC whose channels are laid out in its frames. A browser would refuse the pictures with it.
	ownLayout bool
}

// New returns a cutter. It calls describe again when the encoder restarts.
func New(describe func() protocol.Media, wishes Wishes, sink Sink) *Cutter {
	c := &Cutter{sink: sink, wishes: wishes}
	c.extractor = frames.NewWithSound(describe, wishes.Sound, c.take)
	return c
}

// Omitted names the stream's codecs that the viewer lacks.
func (c *Cutter) Omitted() (video, audio frames.Codec) {
	if video, audio = c.extractor.Codecs(); c.wishes.plays(video) {
		video = ""
	}
	if audio == frames.AAC && c.ownLayout {
		audio = "AAC with an unusual layout of channels"
	} else if c.wishes.plays(audio) {
		audio = ""
	}
	return video, audio
}

// Unplayable names the codec of the video, or of a stream that is only sound, if the viewer lacks it.
func (c *Cutter) Unplayable() frames.Codec {
	video, audio := c.Omitted()
	if c.HasVideo() {
		return video
	}
	return audio
}

// HasVideo reports whether the stream has a track of pictures.
func (c *Cutter) HasVideo() bool {
	video, _ := c.extractor.Codecs()
	return video != ""
}

// Sounds returns the language of each sound track, and which is played.
func (c *Cutter) Sounds() (languages []string, chosen int) { return c.extractor.Sounds() }

// Thinned reports whether a relayer has lately left pictures out.
func (c *Cutter) Thinned() bool {
	return !c.thinnedAt.IsZero() && c.packet.At.Sub(c.thinnedAt) < thinnedFor
}

// Write takes packets, and passes on what they complete.
func (c *Cutter) Write(packets []stream.Packet) {
	for _, c.packet = range packets {
		if c.packet.Thinned {
			c.thinnedAt = c.packet.At
		}
		c.extractor.Write(c.packet)
	}
	c.packet.Data = nil
	if c.period != nil {
		c.period.flush()
	}
}

// Idle keeps time running through a break of up to maxHole, patience behind the
// clock. What then comes for the time that was filled is lost or hurried.
func (c *Cutter) Idle(now time.Time, patience time.Duration) {
	if quiet := now.Sub(c.frameAt); c.period != nil && quiet > patience && quiet < maxHole {
		c.period.idle(now, patience, c.Thinned())
		c.period.flush()
	}
}

// End passes on the frames that wait for later ones.
func (c *Cutter) End() {
	if c.period != nil {
		c.period.finish()
		c.period = nil
	}
}

func (c *Cutter) take(f frames.Frame) {
	if !c.wishes.plays(f.Format.Codec) {
		return
	}
	if !f.Video {
		if c.ownLayout = f.Format.Channels == 0; c.ownLayout {
			return
		}
	}
	if f.Video && c.Omit != nil && c.Omit(f.Key, c.packet.At) {
		c.thinnedAt = c.packet.At
		return
	}
	c.frameAt = c.packet.At
	taken := picture{Frame: f, at: c.packet.At}
	if f.Key {
		taken.name = xxhash.Sum64(c.packet.Data)
	}
	if !f.Video {
		c.lastSound = f
	}
	if c.period != nil && !c.fits(f) {
		c.End()
	}
	if c.period == nil {
		c.wait(taken)
		c.open()
	} else if f.Video && c.period.video != nil {
		c.period.addPicture(taken, c.Thinned())
	} else if f.Format.Same(c.period.audio) {
		c.period.addSound(f, c.packet.At, c.Thinned())
	}
}

// fits reports whether the period can go on with a frame.
func (c *Cutter) fits(f frames.Frame) bool {
	p, v := c.period, c.period.video
	switch {
	case f.Video && v == nil:
		return !f.Key
	case f.Video:
		newSound := f.Key && near(c.lastSound, f) && !c.lastSound.Format.Same(p.audio)
		// Stills lead a decoder past pictures that were left out whole, but it may have seen anything around a loss.
		newDecoder := f.Open && (v.broken || f.AfterLoss) && !c.Thinned() || !f.Format.Same(v.format)
		return f.DTS-v.last > 0 && (f.DTS-v.held.DTS).Abs() < maxHole && !newSound && !newDecoder
	case !f.Format.Same(p.audio):
		return v != nil // it waits for the next keyframe
	default:
		return (f.PTS - p.sound.endTime()).Abs() < maxHole
	}
}

func near(sound, picture frames.Frame) bool {
	return sound.Format != nil && (sound.PTS-picture.DTS).Abs() < maxSkew
}

func (c *Cutter) wait(f picture) {
	switch {
	case !f.Video:
		if len(c.sounds) == 0 {
			c.soundAt = f.at
		}
		c.sounds = append(c.sounds[max(0, len(c.sounds)-maxWaiting):], f.Frame)
	case f.Key:
		if len(c.pictures) == 0 {
			c.keyAt = f.at
		}
		c.pictures = []picture{f}
	case len(c.pictures) > 0:
		c.pictures = append(c.pictures, f)
	}
}

// open begins a period once its tracks are known.
func (c *Cutter) open() {
	video, audio := c.extractor.Codecs()
	now := c.packet.At
	var key picture
	var sound frames.Frame
	switch {
	case len(c.pictures) > 0:
		key = c.pictures[0]
		if len(c.sounds) > 0 && near(c.lastSound, key.Frame) {
			sound = c.lastSound
		} else if c.wishes.plays(audio) && now.Sub(c.keyAt) < soundWait && len(c.pictures) < maxWaiting {
			return
		}
	case len(c.sounds) > 0 && (!c.wishes.plays(video) || now.Sub(c.soundAt) >= pictureWait):
		sound, c.sounds = c.lastSound, c.sounds[len(c.sounds)-1:]
	default:
		return
	}
	pictures, sounds := c.pictures, c.sounds
	c.pictures, c.sounds = nil, nil
	bare := sound.Format != nil && sound.Format.Codec == frames.MPEGAudio && c.wishes.BareMPEGAudio
	if c.period = newPeriod(key, sound, bare, now, c.sink); c.period == nil {
		return
	}
	for _, f := range sounds {
		if f.Format.Same(c.period.audio) && c.fits(f) {
			c.period.addSound(f, now, c.Thinned())
		}
	}
	for _, f := range pictures {
		if c.fits(f.Frame) { // which the keyframe does not, as the period holds it already
			c.period.addPicture(f, c.Thinned())
		}
	}
}
