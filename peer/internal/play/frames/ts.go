package frames

import (
	"cmp"
	"encoding/binary"
	"time"

	"github.com/bluenviron/mediacommon/v2/pkg/codecs/mpeg4audio"

	"charms/peer/internal/mpeg"
	"charms/peer/internal/play/mpegts"
	"charms/peer/internal/stream"
)

// Stream types of ISO 13818-1, and descriptor tags of it and of DVB.
const (
	typeMPEG1, typeMPEG2, typeADTS, typeLATM, typePrivate = 0x03, 0x04, 0x0f, 0x11, 0x06

	tagRegistration, tagLanguage, tagAC3, tagEAC3, tagExtension = 0x05, 0x0a, 0x6a, 0x7a, 0x7f
)

// picturePause is longer than a multiplex pauses within a picture. After it the picture of a thinned
// stream counts as whole, since the next one, which would show that, may be long in coming.
const picturePause = 100 * time.Millisecond

var (
	videoTypes = map[byte]Codec{0x01: "MPEG-1", 0x02: "MPEG-2", 0x10: "MPEG-4 part 2", 0x1b: H264, 0x24: H265, 0x33: "H.266"}
	audioTypes = map[byte]Codec{typeMPEG1: MPEGAudio, typeMPEG2: MPEGAudio, typeADTS: AAC, typeLATM: AAC, 0x81: "AC-3", 0x87: "E-AC-3"}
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
	video, audio Codec
}

func newFromTS(lane stream.Lane, bare bool, choice SoundChoice, emit func(Frame)) *fromTS {
	e := &fromTS{lane: lane, choice: choice, emit: emit, unpacker: mpegts.Unpacker{Bare: bare}}
	e.demuxer.Choose = e.choose
	return e
}

func (e *fromTS) Codecs() (video, audio Codec) { return e.video, e.audio }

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
}

func (e *fromTS) Flush() { e.demuxer.EndPictures(e.due) }

func (e *fromTS) choose(elements []mpegts.Element) map[mpeg.PID]func(mpegts.PES) {
	var videos, audios []mpegts.Element
	var videoCodecs, audioCodecs []Codec
	e.video, e.audio, e.soundList = "", "", soundList{}
	for _, element := range elements {
		if codec := videoTypes[element.Type]; codec != "" {
			videos, videoCodecs = append(videos, element), append(videoCodecs, codec)
		} else if codec := audioCodec(element); codec != "" {
			audios, audioCodecs = append(audios, element), append(audioCodecs, codec)
			language, _ := element.Descriptor(tagLanguage)
			e.languages = append(e.languages, language[:min(3, len(language))])
		}
	}
	receivers := map[mpeg.PID]func(mpegts.PES){}
	if i := best(videoCodecs, H264, H265); i >= 0 {
		if e.video = videoCodecs[i]; e.video == H264 || e.video == H265 {
			receivers[videos[i].PID] = annexBReceiver(&pictures{codec: e.video, emit: e.emit})
		}
	}
	if i := e.choice.among(audioCodecs); i >= 0 {
		if e.audio, e.chosen = audioCodecs[i], i; e.audio == AAC || e.audio == Opus || e.audio == MPEGAudio {
			receivers[audios[i].PID] = newSplitter(audios[i], &sounds{emit: e.emit}).take
		}
	}
	return receivers
}

func audioCodec(element mpegts.Element) Codec {
	if element.Type != typePrivate {
		return audioTypes[element.Type]
	}
	if name, _ := element.Descriptor(tagRegistration); name == "Opus" {
		if layout, _ := element.Descriptor(tagExtension); len(layout) == 2 && layout[1] > 2 {
			return "surround Opus"
		}
		return Opus
	}
	if _, ok := element.Descriptor(tagAC3); ok {
		return "AC-3"
	}
	if _, ok := element.Descriptor(tagEAC3); ok {
		return "E-AC-3"
	}
	return ""
}

// splitter finds the frames of sound in PES packets, whose ends they may cross.
type splitter struct {
	*sounds
	// measure returns the sizes of the header and of the whole frame that data
	// starts with; the latter is 0 if none starts there.
	measure func(data []byte) (head, size int)
	use     func(frame []byte, head int)
	rest    []byte
	stamp   stamp
}

// minFrame is what measure may read, and maxFrame is above any frame of sound.
const minFrame, maxFrame = 3, 16 << 10

func newSplitter(element mpegts.Element, a *sounds) *splitter {
	s := &splitter{sounds: a}
	switch element.Type {
	case typeMPEG1, typeMPEG2:
		s.measure, s.use = measureMPEG, a.addMPEG
	case typeADTS:
		s.measure, s.use = measureADTS, s.useADTS
	case typeLATM:
		s.measure, s.use = measureLOAS, func(frame []byte, head int) { a.addLATM(frame[head:], true) }
	default:
		a.format = &Format{Codec: Opus, Rate: opusRate, Channels: 2}
		s.measure, s.use = measureOpus, func(frame []byte, head int) { a.add(frame[head:]) }
	}
	return s
}

func (s *splitter) take(pes mpegts.PES) {
	if pes.Gap {
		s.rest, s.stamp = s.rest[:0], stamp{}
	}
	s.stamp.note(pes, len(s.rest))
	s.rest = append(s.rest, pes.Data...)
	data := s.rest
	for len(data) >= minFrame {
		if times, ok := s.stamp.claim(len(s.rest) - len(data)); ok {
			s.next = times.present
		}
		head, size := s.measure(data)
		if size == 0 || size > maxFrame || head > size {
			data = data[1:]
			continue
		}
		if size > len(data) {
			break
		}
		s.use(data[:size], head)
		data = data[size:]
	}
	s.stamp.from -= len(s.rest) - len(data)
	s.rest = append(s.rest[:0], data...)
}

func measureADTS(data []byte) (head, size int) {
	if data[0] != 0xff || data[1]&0xf6 != 0xf0 {
		return 0, 0
	}
	if head = 7; data[1]&1 == 0 {
		head = 9 // with a checksum
	}
	if len(data) < head {
		return head, head
	}
	return head, int(binary.BigEndian.Uint32(data[3:]) >> 13 & 0x1fff)
}

func (s *splitter) useADTS(frame []byte, head int) {
	s.setAAC(mpeg4audio.AudioSpecificConfig{
		Type:          mpeg4audio.ObjectType(frame[2]>>6 + 1),
		SampleRate:    aacRates[frame[2]>>2&0x0f],
		ChannelConfig: frame[2]&1<<2 | frame[3]>>6,
	})
	s.add(frame[head:])
}

func measureLOAS(data []byte) (head, size int) {
	if data[0] != 0x56 || data[1]&0xe0 != 0xe0 {
		return 0, 0
	}
	return 3, 3 + int(binary.BigEndian.Uint16(data[1:])&0x1fff)
}

// measureOpus reads the control header of ETSI's mapping of Opus to TS.
func measureOpus(data []byte) (head, size int) {
	const startTrim, endTrim, extension = 0x10, 0x08, 0x04
	if data[0] != 0x7f || data[1]&0xe0 != 0xe0 {
		return 0, 0
	}
	for head = 2; head < len(data); head++ {
		if size += int(data[head]); data[head] != 0xff {
			break
		}
	}
	head++
	if data[1]&startTrim != 0 {
		head += 2
	}
	if data[1]&endTrim != 0 {
		head += 2
	}
	if data[1]&extension != 0 {
		if head < len(data) {
			head += int(data[head])
		}
		head++
	}
	return head, head + size
}
