package frames

import (
	"slices"

	"github.com/bluenviron/mediacommon/v2/pkg/codecs/mpeg4audio"

	"charms/peer/internal/play/bitio"
)

// The configurations of AAC and LATM (ISO 14496-3) are read here, since
// mediacommon refuses AAC Main, version 1 of LATM, and what GStreamer sends.

// Audio object types.
const objectLTP, objectSBR, objectLD, objectPS, objectEscape, objectELD = 4, 5, 23, 29, 31, 39

const unknownLATM Codec = "LATM of an unknown kind"

var aacRates = [16]int{96000, 88200, 64000, 48000, 44100, 32000, 24000, 22050, 16000, 12000, 11025, 8000, 7350}

func readObjectType(r *bitio.Reader) mpeg4audio.ObjectType {
	kind := r.Bits(5)
	if kind == objectEscape {
		kind = 32 + r.Bits(6)
	}
	return mpeg4audio.ObjectType(kind)
}

func readRate(r *bitio.Reader) int {
	const explicit = 15
	if index := r.Bits(4); index != explicit {
		return aacRates[index]
	}
	return r.Bits(24)
}

// readAACConfig reads an AudioSpecificConfig. Of a kind that ADTS cannot hold, only Type is right.
func readAACConfig(r *bitio.Reader) mpeg4audio.AudioSpecificConfig {
	c := mpeg4audio.AudioSpecificConfig{Type: readObjectType(r), SampleRate: readRate(r), ChannelConfig: uint8(r.Bits(4))}
	if c.Type == objectSBR || c.Type == objectPS {
		c.ExtensionType, c.ExtensionSampleRate, c.Type = c.Type, readRate(r), readObjectType(r)
	}
	c.FrameLengthFlag = r.Flag()
	if c.DependsOnCoreCoder = r.Flag(); c.DependsOnCoreCoder {
		c.CoreCoderDelay = uint16(r.Bits(14))
	}
	r.Flag() // extensionFlag
	return c
}

// aacName tells the kinds of MPEG-4 sound that yield frames from those that do not.
func aacName(c mpeg4audio.AudioSpecificConfig) Codec {
	switch {
	case c.Type == objectLD:
		return "AAC-LD"
	case c.Type == objectELD:
		return "AAC-ELD"
	case c.Type < 1 || c.Type > objectLTP || c.SampleRate < minAACRate || c.SampleRate > maxAACRate:
		return "MPEG-4 audio of an unknown kind"
	}
	return AAC
}

// latmConfig is a StreamMuxConfig of one programme and one layer.
type latmConfig struct {
	sound  mpeg4audio.AudioSpecificConfig
	frames int // in each element
}

func readLATMValue(r *bitio.Reader) int {
	value := 0
	for range 1 + r.Bits(2) {
		value = value<<8 | r.Bits(8)
	}
	return value & 0xffffff // more is no length
}

// readLATMHead reads a StreamMuxConfig as far as its sound's configuration. In an
// SDP what follows is often cut off, or is the rest of a longer configuration.
func readLATMHead(r *bitio.Reader) (config *latmConfig, version1 bool) {
	if version1 = r.Flag(); version1 {
		if r.Flag() { // a version yet to be defined
			return nil, true
		}
		readLATMValue(r) // taraBufferFullness
	}
	sameTiming, frames, otherStreams := r.Flag(), r.Bits(6)+1, r.Bits(7)
	end := 0
	if version1 {
		length := readLATMValue(r)
		end = r.At + length
	}
	config = &latmConfig{sound: readAACConfig(r), frames: frames}
	if r.At = max(r.At, end); !sameTiming || otherStreams != 0 || r.Short() {
		return nil, version1
	}
	return config, version1
}

// readLATMConfig reads all of a StreamMuxConfig.
func readLATMConfig(r *bitio.Reader) *latmConfig {
	config, version1 := readLATMHead(r)
	if r.Bits(3) != 0 { // frames of a fixed length are for speech codecs
		return nil
	}
	r.Bits(8) // latmBufferFullness
	switch otherData := r.Flag(); {
	case otherData && version1:
		readLATMValue(r)
	case otherData:
		for more := true; more; r.Bits(8) {
			more = r.Flag()
		}
	}
	if r.Flag() {
		r.Bits(8) // a checksum
	}
	return config
}

// addLATM takes AudioMuxElements.
func (a *sounds) addLATM(data []byte, configInside bool) {
	for r := (&bitio.Reader{Data: data}); r.At/8 < len(data); r.At = (r.At + 7) / 8 * 8 {
		if configInside && !r.Flag() {
			if a.mux = readLATMConfig(r); a.mux == nil {
				a.refuse(unknownLATM)
			}
		}
		if a.mux == nil {
			return
		}
		a.setAAC(a.mux.sound)
		for range a.mux.frames {
			a.add(r.Bytes(readLATMLength(r)))
		}
	}
}

func readLATMLength(r *bitio.Reader) (size int) {
	for more := true; more; {
		part := r.Bits(8)
		size, more = size+part, part == 0xff
	}
	return size
}

// isBareLATM reports whether data is nothing but frames, each after its length, as it is with no configuration inside.
func isBareLATM(data []byte) bool {
	r := &bitio.Reader{Data: data}
	for r.At < 8*len(data) {
		size := readLATMLength(r)
		r.At += 8 * size
	}
	return !r.Short()
}

// AppendADTS appends the header that a frame of AAC has in MPEG-TS.
func (f *Format) AppendADTS(data []byte, frameSize int) []byte {
	const headSize = 7
	rate := max(0, slices.IndexFunc(aacRates[:], func(rate int) bool { return rate <= f.Rate }))
	var w bitio.Writer
	w.Bits(0xfff1, 16) // MPEG-4, without a checksum
	w.Bits(int(f.Config.Type)-1, 2)
	w.Bits(rate, 4)
	w.Bits(int(f.Config.ChannelConfig)&7, 1+3)
	w.Bits(headSize+frameSize, 4+13)
	w.Bits(0x7ff<<2, 11+2) // a variable rate, and one frame
	return append(data, w.Data...)
}

// aacLayouts lists the syntactic elements of each channel configuration: 0 is
// a single channel, 1 a pair and 3 the low frequencies (ISO 14496-3, table 1.19).
var aacLayouts = [...][]int{1: {0}, 2: {1}, 3: {0, 1}, 4: {0, 1, 0}, 5: {0, 1, 1}, 6: {0, 1, 1, 3}, 7: {0, 1, 1, 1, 3}}

func silentAAC(layout uint8) []byte {
	if layout == 0 || int(layout) >= len(aacLayouts) {
		return nil
	}
	const pair, end, emptyChannel = 1, 7, 22 // a channel without bands is 22 zero bits
	var w bitio.Writer
	var tags [4]int
	for _, element := range aacLayouts[layout] {
		w.Bits(element, 3)
		w.Bits(tags[element], 4)
		tags[element]++
		w.Bits(0, emptyChannel)
		if element == pair {
			w.Bits(0, 1+emptyChannel)
		}
	}
	w.Bits(end, 3)
	return w.Data
}
