package frames

import (
	"cmp"
	"encoding/binary"
	"encoding/hex"
	"strconv"
	"strings"
	"time"

	"charms/peer/internal/play/bitio"
	"charms/peer/internal/play/rtptime"
	"charms/protocol"
)

const (
	// maxLATM is above any AudioMuxElement.
	maxLATM = 64 << 10
	// maxFragments is more packets than any frame of sound is cut into.
	maxFragments = 64
)

func isLATM(format protocol.Format) bool { return strings.EqualFold(format.Encoding, "MP4A-LATM") }

func configOf(format protocol.Format) *bitio.Reader {
	data, _ := hex.DecodeString(param(format, "config")) // what is unusable reads as too short
	return &bitio.Reader{Data: data}
}

// exactCodec is codecOf, but gives sound that yields no frames a name of its own, so that its lack is told.
func exactCodec(format protocol.Format) Codec {
	switch codec := codecOf(format); {
	case codec == Opus && format.Channels > 2:
		return "surround Opus"
	case codec != AAC:
		return codec
	case !isLATM(format):
		return aacName(readAACConfig(configOf(format)))
	}
	if mux, _ := readLATMHead(configOf(format)); mux != nil {
		return aacName(mux.sound)
	}
	if param(format, "cpresent") == "0" {
		return unknownLATM
	}
	return AAC
}

// soundReceiver returns what takes a sound track's packets, or nil for a codec that yields no frames.
func soundReceiver(format protocol.Format, a *sounds) func(*rtptime.Packet) {
	switch codec := exactCodec(format); {
	case codec == Opus:
		a.format = &Format{Codec: Opus, Rate: opusRate, Channels: 2}
		return func(p *rtptime.Packet) {
			a.next = p.Time
			a.add(p.Payload)
		}
	case codec == MPEGAudio:
		return mpegReceiver(a)
	case codec == AAC && isLATM(format):
		a.mux, _ = readLATMHead(configOf(format))
		return latmReceiver(a, param(format, "cpresent"))
	case codec == AAC:
		a.setAAC(readAACConfig(configOf(format)))
		width := func(name, usual string) int {
			n, _ := strconv.Atoi(cmp.Or(param(format, name), usual))
			return min(max(n, 0), 16)
		}
		return (&aacUnits{
			sounds: a, sizeBits: max(1, width("sizelength", "13")), indexBits: width("indexlength", "0"), deltaBits: width("indexdeltalength", "0"),
		}).take
	}
	return nil
}

// mpegReceiver follows RFC 2250: each packet says where in a frame it starts.
func mpegReceiver(a *sounds) func(*rtptime.Packet) {
	var rest []byte
	return func(p *rtptime.Packet) {
		const head = 4
		if len(p.Payload) < head {
			return
		}
		if binary.BigEndian.Uint16(p.Payload[2:]) == 0 {
			rest, a.next = nil, p.Time
		} else if p.Missing > 0 || len(rest) == 0 {
			rest = nil
			return
		}
		rest = append(rest, p.Payload[head:]...)
		for len(rest) >= len(mpegHeader{}) {
			switch size := mpegHeader(rest).size(); {
			case size == 0:
				rest = nil
			case size > len(rest):
				return
			default:
				a.addMPEG(rest[:size], 0)
				rest = rest[size:]
			}
		}
	}
}

// latmReceiver follows RFC 6416. Without cpresent that has the configuration in the stream, but senders
// that give one in the description may mean either. One element that does not add up then decides.
func latmReceiver(a *sounds, cpresent string) func(*rtptime.Packet) {
	configInside, whole := cpresent == "1" || a.mux == nil, false
	var element []byte
	var stamp uint32
	return func(p *rtptime.Packet) {
		if p.Missing > 0 || p.Timestamp != stamp || len(element) > maxLATM {
			element = element[:0]
		}
		element, stamp = append(element, p.Payload...), p.Timestamp
		whole = whole && p.Missing == 0
		if p.Marker {
			a.next = p.Time
			configInside = configInside || cpresent == "" && whole && !isBareLATM(element)
			a.addLATM(element, configInside)
			element, whole = element[:0], true
		}
	}
}

// aacUnits follows RFC 3640. Each fragment of a frame should give the size of
// the whole, which gortsplib refuses; some senders give the fragment's own.
type aacUnits struct {
	*sounds
	sizeBits, indexBits, deltaBits int

	frame     []byte // the fragments so far
	fragments int
	size      int // as the last of them gave it
	stamp     uint32
	time      time.Duration
}

func (u *aacUnits) take(p *rtptime.Packet) {
	if p.Timestamp != u.stamp && len(u.frame) == u.size {
		u.addUnit(u.frame, u.time) // whole, from a sender that sets no marker
	}
	if p.Timestamp != u.stamp || p.Missing > 0 {
		u.frame, u.fragments = u.frame[:0], 0
	}
	u.stamp, u.time = p.Timestamp, p.Time
	sizes, data := u.split(p.Payload)
	if len(sizes) != 1 {
		u.next = p.Time
		for _, size := range sizes {
			if size > len(data) {
				return
			}
			u.addUnit(data[:size], u.next)
			data = data[size:]
		}
		return
	}
	if u.fragments++; u.fragments > maxFragments {
		u.frame = u.frame[:0]
		return
	}
	u.size = sizes[0]
	u.frame = append(u.frame, data[:min(u.size, len(data))]...)
	if p.Marker {
		if len(u.frame) >= u.size {
			u.addUnit(u.frame, p.Time)
		}
		u.frame, u.fragments = u.frame[:0], 0
	}
}

// split returns the sizes that a payload's headers give, and what follows them.
func (u *aacUnits) split(payload []byte) (sizes []int, data []byte) {
	r := bitio.Reader{Data: payload}
	end := 16 + r.Bits(16)
	if end > 8*len(payload) {
		return nil, nil
	}
	for index := u.indexBits; r.At+u.sizeBits <= end; index = u.deltaBits {
		sizes = append(sizes, r.Bits(u.sizeBits))
		r.Bits(index)
	}
	return sizes, payload[(end+7)/8:]
}

// addUnit takes off the ADTS header that some cameras leave on.
func (u *aacUnits) addUnit(unit []byte, at time.Duration) {
	if len(unit) >= minFrame {
		if head, size := measureADTS(unit); size == len(unit) && head < size {
			unit = unit[head:]
		}
	}
	u.next = at
	u.add(unit)
}
