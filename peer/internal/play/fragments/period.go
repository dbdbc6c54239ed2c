package fragments

import (
	"fmt"
	"strings"
	"time"

	"github.com/bluenviron/mediacommon/v2/pkg/formats/fmp4"
	"github.com/bluenviron/mediacommon/v2/pkg/formats/fmp4/seekablebuffer"
	"github.com/bluenviron/mediacommon/v2/pkg/formats/mp4/codecs"

	"charms/peer/internal/play/frames"
	"charms/peer/internal/play/rtptime"
)

const (
	videoRate = 90000
	// soundBatch is how much sound gathers before it is sent without a picture.
	soundBatch = 60 * time.Millisecond
	// soundSlack is how far sound may stray from its timestamps: less than lips show.
	soundSlack = 25 * time.Millisecond
	// soundLag is more than a multiplex sends sound behind the picture. Beyond
	// it the sound is missing, and silence keeps the picture moving.
	soundLag = 1500 * time.Millisecond
	// maxFragment cuts an opening burst into pieces that can be played as they come.
	maxFragment = 256 << 10
)

// period writes fragments of one set of tracks.
type period struct {
	sink         Sink
	video, audio *frames.Format // either may be nil
	origin       time.Duration
	firstShown   time.Duration

	held       frames.Frame // the latest picture, whose duration the next one tells
	broken     bool         // pictures are left out until a keyframe
	mute       bool         // no sound is coming
	soundTicks int64        // where the sound ends

	sequence         uint32
	pictures, sounds fmp4.PartTrack
	size             int
}

// newPeriod starts with a keyframe, or else a frame of sound, which is yet to
// be added. It returns nil if MP4 cannot describe the formats.
func newPeriod(picture, sound frames.Frame, sink Sink) *period {
	p := &period{sink: sink, video: picture.Format, audio: sound.Format, origin: sound.PTS, firstShown: sound.PTS, held: picture}
	var head fmp4.Init
	var names []string
	addTrack := func(name string, rate int, codec codecs.Codec) int {
		names = append(names, name)
		head.Tracks = append(head.Tracks, &fmp4.InitTrack{ID: len(names), TimeScale: uint32(rate), Codec: codec})
		return len(names)
	}
	kind := "audio"
	if f := p.video; f != nil {
		kind, p.origin, p.firstShown = "video", min(picture.DTS, picture.PTS), picture.PTS
		p.pictures.ID = addTrack(fmt.Sprintf("avc1.%x", f.SPS[1:4]), videoRate, &codecs.H264{SPS: f.SPS, PPS: f.PPS})
	}
	if f := p.audio; f != nil {
		p.soundTicks = rtptime.Ticks(p.firstShown-p.origin, f.Rate)
		if f.Codec == frames.Opus {
			p.sounds.ID = addTrack("opus", f.Rate, &codecs.Opus{ChannelCount: f.Channels})
		} else {
			name := fmt.Sprintf("mp4a.40.%d", max(f.Config.Type, f.Config.ExtensionType))
			p.sounds.ID = addTrack(name, f.Rate, &codecs.MPEG4Audio{Config: f.Config})
		}
	}
	var out seekablebuffer.Buffer
	if head.Marshal(&out) != nil {
		return nil
	}
	sink.Begin(Period{MIME: fmt.Sprintf("%s/mp4; codecs=%q", kind, strings.Join(names, ",")), Init: out.Bytes()})
	return p
}

func (p *period) add(f frames.Frame) {
	switch {
	case f.Video && p.video != nil:
		p.addPicture(f)
	case f.Format.Same(p.audio):
		p.addSound(f)
	}
	if p.size >= maxFragment {
		p.flush()
	}
}

func (p *period) addPicture(next frames.Frame) {
	// A browser stops at a picture that refers to one it never had: any from a
	// loss to the next keyframe, and those that lead a first, open GOP.
	p.broken = (p.broken || next.AfterLoss) && !next.Key
	if p.broken || next.PTS < p.firstShown {
		return
	}
	f := p.held
	p.held = next
	if f.Key && len(p.pictures.Samples) > 0 {
		p.flush()
	}
	ticks := func(t time.Duration) int64 { return rtptime.Ticks(t-p.origin, videoRate) }
	sample := &fmp4.Sample{
		Duration: uint32(ticks(next.DTS) - ticks(f.DTS)), PTSOffset: int32(ticks(f.PTS) - ticks(f.DTS)),
		IsNonSyncSample: !f.Key, Payload: lengthPrefixed(f.Units),
	}
	p.appendSample(&p.pictures, ticks(f.DTS), sample)
	if p.audio != nil && (p.mute || next.DTS-p.soundEnd() > soundLag) {
		p.mute = true
		p.fillUntil(next.DTS)
	}
}

func lengthPrefixed(units [][]byte) []byte {
	size := 0
	for _, unit := range units {
		size += 4 + len(unit)
	}
	data := make([]byte, 0, size)
	for _, unit := range units {
		n := len(unit)
		data = append(append(data, byte(n>>24), byte(n>>16), byte(n>>8), byte(n)), unit...)
	}
	return data
}

func (p *period) soundEnd() time.Duration {
	return p.origin + rtptime.Duration(p.soundTicks, p.audio.Rate)
}

func (p *period) addSound(f frames.Frame) {
	p.mute = false
	slack := max(soundSlack, f.Duration/2)
	if f.PTS < p.soundEnd()-slack {
		return
	}
	if f.PTS > p.soundEnd()+slack {
		p.fillUntil(f.PTS)
	}
	p.appendSound(f.Units[0], f.Duration)
}

func (p *period) fillUntil(end time.Duration) {
	silence, duration := p.audio.Silence()
	if silence == nil { // leave a hole for the player to skip
		p.flush()
		p.soundTicks = max(p.soundTicks, rtptime.Ticks(end-p.origin, p.audio.Rate))
		return
	}
	for end-p.soundEnd() > duration/2 { // a difference holds even where the times wrap
		p.appendSound(silence, duration)
	}
}

func (p *period) appendSound(data []byte, duration time.Duration) {
	ticks := rtptime.Ticks(duration, p.audio.Rate)
	p.appendSample(&p.sounds, p.soundTicks, &fmp4.Sample{Duration: uint32(ticks), Payload: data})
	p.soundTicks += ticks
}

func (p *period) appendSample(track *fmp4.PartTrack, at int64, sample *fmp4.Sample) {
	if len(track.Samples) == 0 {
		track.BaseTime = uint64(at)
	}
	track.Samples = append(track.Samples, sample)
	p.size += len(sample.Payload)
}

func (p *period) isDue() bool {
	return len(p.pictures.Samples) > 0 || len(p.sounds.Samples) > 0 && length(p.sounds, p.audio.Rate) >= soundBatch
}

func length(track fmp4.PartTrack, rate int) time.Duration {
	var ticks int64
	for _, sample := range track.Samples {
		ticks += int64(sample.Duration)
	}
	return rtptime.Duration(ticks, rate)
}

func (p *period) flush() {
	p.sequence++
	part := fmp4.Part{SequenceNumber: p.sequence}
	var fragment Fragment
	if len(p.pictures.Samples) > 0 {
		part.Tracks = append(part.Tracks, &p.pictures)
		fragment = Fragment{Duration: length(p.pictures, videoRate), Key: !p.pictures.Samples[0].IsNonSyncSample}
	}
	if len(p.sounds.Samples) > 0 {
		part.Tracks = append(part.Tracks, &p.sounds)
		if p.video == nil {
			fragment = Fragment{Duration: length(p.sounds, p.audio.Rate), Key: true}
		}
	}
	var out seekablebuffer.Buffer
	if len(part.Tracks) > 0 && part.Marshal(&out) == nil {
		fragment.Data = out.Bytes()
		p.sink.Add(fragment)
	}
	p.pictures.Samples, p.sounds.Samples, p.size = nil, nil, 0
}
