package fragments

import (
	"math"
	"time"

	"github.com/bluenviron/mediacommon/v2/pkg/formats/fmp4"
	"github.com/bluenviron/mediacommon/v2/pkg/formats/fmp4/seekablebuffer"

	"charms/peer/internal/play/frames"
	"charms/peer/internal/play/rtptime"
)

const (
	// soundBatch is how much sound gathers before it is sent without a picture.
	soundBatch = 60 * time.Millisecond
	// soundSlack is how far sound may stray from its timestamps: less than lips show.
	soundSlack = 25 * time.Millisecond
	// soundPatience is longer than a multiplex pauses between bursts of sound.
	// Beyond it the sound is missing, and silence keeps the picture moving.
	soundPatience = 1200 * time.Millisecond
	// maxLead is how far one track is sent ahead of the other. What comes earlier waits.
	maxLead = 500 * time.Millisecond
	// maxFragment and MaxDuration cut an opening burst into pieces that can be played as they come.
	maxFragment = 256 << 10
	// MaxDuration is where a fragment ends, but for the length of its last frame.
	MaxDuration = 400 * time.Millisecond

	forever = time.Duration(math.MaxInt64)
)

// period writes fragments of one set of tracks.
type period struct {
	sink     Sink
	begun    Period
	sequence uint32
	video    *video // nil without pictures

	audio    *frames.Format // nil without sound
	sound    track
	lastEnd  time.Duration // of the last frame of sound that came
	markedAt time.Duration

	pictureHeard, soundHeard heard
}

// newPeriod starts with a keyframe, or else a frame of sound, which is yet to
// be added. It returns nil if MP4 cannot describe the formats.
func newPeriod(key picture, sound frames.Frame, bare bool, now time.Time, sink Sink) *period {
	p := &period{sink: sink, audio: sound.Format, lastEnd: sound.PTS + sound.Duration, markedAt: sound.PTS}
	begin, origin, inMP4 := Period{At: now, Video: key.Format}, sound.PTS, p.audio
	var stillSets [][]byte
	if key.Format != nil {
		origin = min(key.DTS, key.PTS)
		p.video, begin.PictureRate = newVideo(key, origin), videoRate
		begin.At, begin.First, stillSets = key.at, Mark{Name: key.name, Time: key.PTS - origin}, p.video.stills.Sets()
	}
	if p.audio != nil {
		p.sound = track{id: 1, rate: p.audio.Rate, origin: origin}
		p.sound.skipTo(origin + begin.First.Time)
		begin.SoundRate = p.audio.Rate
		if p.video != nil {
			p.sound.id = 2
		}
	}
	p.pictureHeard, p.soundHeard = heard{key.DTS, p.lastEnd, now}, heard{p.lastEnd, key.DTS, now}

	if bare && p.video == nil {
		begin.MIME = bareSoundMIME
		p.begun = begin
		sink.Begin(begin)
		return p
	}
	if bare {
		begin.SoundMIME, inMP4 = bareSoundMIME, nil
	}
	var err error
	if begin.MIME, begin.Init, err = head(key.Format, inMP4, stillSets); err != nil {
		return nil
	}
	p.begun = begin
	sink.Begin(begin)
	return p
}

func (p *period) addPicture(next picture, thinned bool) {
	expected := p.pictureHeard.own + p.pictureHeard.missing(p.lastEnd, next.at)
	p.pictureHeard = heard{next.DTS, p.lastEnd, next.at}
	if !p.video.add(next, thinned) { // the stills after a late picture go on at their pace, so that the sound never waits
		p.pictureHeard.own = max(next.DTS, expected)
	}
	if missing := p.soundHeard.missing(next.DTS, next.at); p.audio != nil && missing > soundPatience {
		p.fillUntil(min(p.soundHeard.own+next.DTS-p.soundHeard.other, next.DTS))
	}
	p.fillUntil(next.DTS - maxSkew)
}

func (p *period) addSound(f frames.Frame, now time.Time, thinned bool) {
	p.lastEnd = f.PTS + f.Duration
	p.soundHeard = heard{own: p.lastEnd, at: now}
	slack := max(soundSlack, f.Duration/2)
	if f.PTS > p.sound.endTime()+slack {
		p.fillUntil(f.PTS)
	}
	if f.PTS >= p.sound.endTime()-slack {
		p.appendSound(f.Units[0], f.Duration)
	}
	if v := p.video; v != nil {
		p.soundHeard.other = v.last
		if late := p.pictureHeard.missing(p.lastEnd, now) - v.patience(thinned); late > 0 {
			v.standUntil(min(p.pictureHeard.own+late, p.lastEnd), thinned)
		}
		v.standUntil(p.lastEnd-maxSkew, true)
	}
}

// idle goes on with stills and silence while nothing at all comes, staying patience behind the clock.
func (p *period) idle(now time.Time, patience time.Duration, thinned bool) {
	if v := p.video; v != nil {
		if late := now.Sub(p.pictureHeard.at) - patience; late > 0 {
			v.standUntil(p.pictureHeard.own+late, thinned)
		}
	}
	if late := now.Sub(p.soundHeard.at) - patience; late > 0 {
		p.fillUntil(p.soundHeard.own + late)
	}
}

// fillUntil adds silence, if the period has sound.
func (p *period) fillUntil(end time.Duration) {
	if p.audio == nil || end-p.sound.endTime() <= 0 { // a difference holds even where the times wrap
		return
	}
	silence, duration := p.audio.Silence()
	if silence == nil { // leave a hole for the player to skip
		p.send(forever, forever)
		p.sound.skipTo(end)
		return
	}
	for end-p.sound.endTime() > duration/2 {
		p.appendSound(silence, duration)
	}
}

func (p *period) appendSound(data []byte, duration time.Duration) {
	s := sample{Sample: &fmp4.Sample{Duration: uint32(rtptime.Ticks(duration, p.audio.Rate)), Payload: data}}
	if at := p.sound.endTime(); p.video == nil && at-p.markedAt >= time.Second {
		p.markedAt, s.mark = at, Mark{Time: at - p.sound.origin}
	}
	p.sound.push(s)
}

// flush sends what is due.
func (p *period) flush() {
	pictures, sounds := forever, forever
	if p.video != nil && p.audio != nil {
		pictures, sounds = p.sound.endTime()+maxLead, p.video.endTime()+maxLead
	}
	if p.video != nil && p.video.waiting(pictures) || p.audio != nil && min(p.sound.endTime(), sounds)-p.sound.startTime() >= soundBatch {
		p.send(pictures, sounds)
	}
}

// finish sends all that is left.
func (p *period) finish() {
	if p.video != nil {
		p.video.finish()
	}
	p.send(forever, forever)
}

// send cuts the samples of each track that start before a time into fragments.
func (p *period) send(pictures, sounds time.Duration) {
	for {
		var seen, sound run
		until := sounds
		if v := p.video; v != nil && v.waiting(pictures) {
			seen = v.take(min(pictures, v.startTime()+MaxDuration))
			if v.waiting(pictures) {
				until = min(sounds, v.startTime())
			}
		} else if p.audio != nil {
			until = min(sounds, p.sound.startTime()+MaxDuration)
		}
		if p.audio != nil {
			sound = p.sound.take(until)
		}
		if len(seen.Samples)+len(sound.Samples) == 0 {
			return
		}
		p.sink.Add(p.fragment(seen, sound))
	}
}

func (p *period) fragment(seen, sound run) Fragment {
	f := Fragment{Duration: seen.duration, Mark: seen.mark, Key: len(seen.Samples) > 0 && !seen.Samples[0].IsNonSyncSample}
	if p.video == nil {
		f = Fragment{Duration: sound.duration, Mark: sound.mark, Key: true}
	}
	p.sequence++
	f.Pictures, f.Sounds = seen.PartTrack, sound.PartTrack
	f.Data, f.Sound = p.begun.Pack(p.sequence, f.Pictures, f.Sounds)
	return f
}

// Pack returns the Data and Sound of a fragment that holds these samples. Either run may be empty.
func (p *Period) Pack(sequence uint32, pictures, sounds fmp4.PartTrack) (data, sound []byte) {
	if p.MIME == bareSoundMIME || p.SoundMIME != "" {
		for _, s := range sounds.Samples {
			sound = append(sound, s.Payload...)
		}
		if p.Video == nil {
			return sound, nil
		}
		sounds.Samples = nil
	}
	part := fmp4.Part{SequenceNumber: sequence}
	for _, run := range []*fmp4.PartTrack{&pictures, &sounds} {
		if len(run.Samples) > 0 {
			part.Tracks = append(part.Tracks, run)
		}
	}
	var out seekablebuffer.Buffer
	if len(part.Tracks) > 0 && part.Marshal(&out) == nil {
		data = out.Bytes()
	}
	return data, sound
}
