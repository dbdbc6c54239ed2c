package frames

import (
	"encoding/binary"

	"github.com/bluenviron/mediacommon/v2/pkg/codecs/mpeg4audio"

	"charms/peer/internal/play/mpegts"
)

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
