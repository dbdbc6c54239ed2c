package frames

import (
	"cmp"
	"time"

	"charms/peer/internal/mpeg"
	"charms/peer/internal/play/mpegts"
	"charms/peer/internal/stream"
)

// Stream types of ISO 13818-1, and descriptor tags of it and of DVB.
const (
	typeMPEG1, typeMPEG2, typeADTS, typeLATM = 0x03, 0x04, 0x0f, 0x11

	tagLanguage, tagExtension = 0x0a, 0x7f
)

// picturePause is longer than a multiplex pauses within a picture. After it the picture of a thinned
// stream counts as whole, since the next one, which would show that, may be long in coming.
const picturePause = 100 * time.Millisecond

// reviewEvery is how often the choice of sound is made anew. It is longer than a multiplex pauses between bursts of sound.
const reviewEvery = 1500 * time.Millisecond

var (
	videoTypes = map[byte]Codec{0x01: "MPEG-1", 0x02: "MPEG-2", 0x10: "MPEG-4 part 2", 0x1b: H264, 0x24: H265, 0x33: "H.266"}
	audioNames = map[mpeg.Codec]Codec{"MPA": MPEGAudio, "AAC": AAC, "AAC-LATM": AAC, "opus": Opus, "AC3": "AC-3", "EAC3": "E-AC-3", "AC4": "AC-4"}
)

// fromTS extracts frames from a transport stream.
type fromTS struct {
	soundList
	choice       SoundChoice
	lane         stream.Lane
	emit         func(Frame)
	unpacker     mpegts.Unpacker
	opener       mpegts.Opener
	demuxer      mpegts.Demuxer
	due          time.Time // of the last packet
	video, audio tsTrack
	reviewAt     time.Time
	reviewed     bool // every sound that arrives has had the time to
}

type tsTrack struct {
	pid        mpeg.PID
	streamType byte
	codec      Codec
	take       func(mpegts.PES) // nil for a codec that yields no frames
	sounds     *sounds
}

func (t tsTrack) is(element mpegts.Element, codec Codec) bool {
	return t.pid == element.PID && t.streamType == element.Type && t.codec == codec
}

func newFromTS(lane stream.Lane, bare bool, choice SoundChoice, emit func(Frame)) *fromTS {
	e := &fromTS{lane: lane, choice: choice, emit: emit, unpacker: mpegts.Unpacker{Bare: bare}}
	e.demuxer.Choose = e.choose
	return e
}

func (e *fromTS) Codecs() (video, audio Codec) {
	return e.video.codec, e.audio.sounds.name(e.audio.codec)
}

func (e *fromTS) Write(p stream.Packet) {
	if p.Lane != e.lane {
		return
	}
	if p.Gap {
		e.demuxer.Lose()
	}
	if p.Thinned {
		e.demuxer.Thin()
	}
	e.due = cmp.Or(p.Due, p.At)
	e.demuxer.Write(e.opener.Pass(e.unpacker.Unpack(p), p.At), e.due)
	if p.Thinned {
		e.demuxer.EndPictures(e.due.Add(-picturePause))
	}
	if len(e.languages) > 1 && !e.due.Before(e.reviewAt) {
		e.reviewed, e.reviewAt = !e.reviewAt.IsZero(), e.due.Add(reviewEvery)
		e.demuxer.ChooseAgain()
	}
}

func (e *fromTS) Flush() { e.demuxer.EndPictures(e.due) }

// choose keeps the receiver of a track that stays, so that a PMT that is only rewritten costs no picture.
func (e *fromTS) choose(elements []mpegts.Element) map[mpeg.PID]func(mpegts.PES) {
	var videos, audios []mpegts.Element
	var videoCodecs, audioCodecs []Codec
	var absent []int
	e.soundList = soundList{}
	for _, element := range elements {
		if codec := videoTypes[element.Type]; codec != "" {
			videos, videoCodecs = append(videos, element), append(videoCodecs, codec)
		} else if element.Kind == mpeg.KindSound {
			if e.reviewed && !e.demuxer.Heard(element.PID) {
				absent = append(absent, len(audios))
			}
			audios, audioCodecs = append(audios, element), append(audioCodecs, audioCodec(element))
			language, _ := element.Descriptor(tagLanguage)
			e.languages = append(e.languages, language[:min(3, len(language))])
		}
	}
	if i := best(videoCodecs, H264, H265); i < 0 {
		e.video = tsTrack{}
	} else if !e.video.is(videos[i], videoCodecs[i]) {
		e.video = e.videoTrack(videos[i], videoCodecs[i])
	}
	if i := e.choice.among(audioCodecs, absent...); i < 0 {
		e.audio = tsTrack{}
	} else if e.chosen = i; !e.audio.is(audios[i], audioCodecs[i]) {
		e.audio = e.soundTrack(audios[i], audioCodecs[i])
	}
	receivers := map[mpeg.PID]func(mpegts.PES){}
	for _, track := range []tsTrack{e.video, e.audio} {
		if track.take != nil {
			receivers[track.pid] = track.take
		}
	}
	return receivers
}

func (e *fromTS) videoTrack(element mpegts.Element, codec Codec) tsTrack {
	track := tsTrack{pid: element.PID, streamType: element.Type, codec: codec}
	if codec == H264 || codec == H265 {
		track.take = annexBReceiver(&pictures{codec: codec, emit: e.emit})
	}
	return track
}

func (e *fromTS) soundTrack(element mpegts.Element, codec Codec) tsTrack {
	track := tsTrack{pid: element.PID, streamType: element.Type, codec: codec}
	if codec == AAC || codec == Opus || codec == MPEGAudio {
		track.sounds = &sounds{emit: e.emit}
		track.take = newSplitter(element, track.sounds).take
	}
	return track
}

// audioCodec names every kind of sound, so that the lack of one that yields no frames can be told.
func audioCodec(element mpegts.Element) Codec {
	codec := cmp.Or(audioNames[element.Codec], Codec(element.Codec))
	if layout, _ := element.Descriptor(tagExtension); codec == Opus && len(layout) == 2 && layout[1] > 2 {
		return "surround Opus"
	}
	return codec
}
