package sequence

import (
	"bytes"
	"strings"
)

// The encodings in which keyframes are found, by their names in RTP.
const (
	encodingH264  = "H264"
	encodingH265  = "H265"
	encodingVP8   = "VP8"
	encodingVP9   = "VP9"
	encodingAV1   = "AV1"
	encodingMPV   = "MPV"
	encodingMPEG4 = "MP4V-ES"
	encodingJPEG  = "JPEG"
	encodingTS    = "MP2T"
)

const startCode = "\x00\x00\x01"

// pictures finds keyframes and parameter sets in RTP payloads that come in order.
type pictures struct {
	sets    setCollector
	scanner *tsScanner
}

// inspect reports whether a payload shows a keyframe to begin.
func (p *pictures) inspect(encoding string, payload []byte, gap bool) bool {
	if gap {
		p.sets.forget()
	}
	is := func(name string) bool { return strings.EqualFold(encoding, name) }
	switch {
	case len(payload) < 2:
		return false
	case is(encodingH264):
		return p.inspectH264(payload)
	case is(encodingH265):
		return p.inspectH265(payload)
	case is(encodingTS):
		return p.inspectTS(payload)
	case is(encodingVP8):
		return keyInVP8(payload)
	case is(encodingVP9): // begins a frame that is predicted from no other
		return payload[0]&0x48 == 0x08
	case is(encodingAV1): // begins a coded video sequence
		return payload[0]&0x08 != 0
	case is(encodingMPV): // holds a sequence header, whatever the flags of RFC 2250 say
		return len(payload) > 4 && keyInByteStream(encodingMPV, payload[4:min(len(payload), 16)])
	case is(encodingMPEG4):
		return bytes.HasPrefix(payload, []byte(startCode)) && keyInByteStream(encodingMPEG4, payload)
	case is(encodingJPEG): // every picture is one; this is its first fragment
		return bytes.HasPrefix(payload[1:], []byte{0, 0, 0})
	}
	return false
}

func (p *pictures) inspectTS(payload []byte) bool {
	if p.scanner == nil {
		p.scanner = new(tsScanner)
	}
	frame, ok := p.scanner.locate(payload)
	if !ok {
		return false
	}
	key := p.scanner.survey(payload, frame).key
	p.scanner.advance(payload, frame)
	return key
}

// keyInVP8 steps over the payload descriptor of RFC 7741 to the frame's first bit.
func keyInVP8(payload []byte) bool {
	if startsFrame := payload[0]&0x17 == 0x10; !startsFrame {
		return false
	}
	at := 1
	if extended := payload[0]&0x80 != 0; extended {
		present := payload[1]
		at++
		if present&0x80 != 0 { // a picture ID, of one byte or two
			if at < len(payload) && payload[at]&0x80 != 0 {
				at++
			}
			at++
		}
		if present&0x40 != 0 { // the base layer's index
			at++
		}
		if present&0x30 != 0 { // the layer and the key index
			at++
		}
	}
	return at < len(payload) && payload[at]&1 == 0
}

// keyInByteStream looks at the start of a picture written with start codes.
// Where it ends before the first slice, a sequence's parameters decide.
func keyInByteStream(encoding string, data []byte) bool {
	key := false
	_, data, more := bytes.Cut(data, []byte(startCode))
	for more {
		var unit []byte
		if unit, data, more = bytes.Cut(data, []byte(startCode)); len(unit) == 0 {
			continue
		}
		switch classify(encoding, unit) {
		case unitKey, unitRecovery:
			return true
		case unitSlice:
			return false
		case unitSPS:
			key = true
		default:
		}
	}
	return key
}

// classify tells the role of a unit that follows a start code. It is not empty.
func classify(encoding string, unit []byte) unitRole {
	const sequenceHeader, objectPlane = 0xb3, 0xb6
	switch {
	case encoding == encodingH264:
		return roleH264(unit[0]&0x1f, unit[1:])
	case encoding == encodingH265 && len(unit) >= 2:
		return roleH265(unit[0]>>1&0x3f, unit[2:])
	case encoding == encodingMPV && unit[0] == sequenceHeader:
		return unitKey
	case encoding == encodingMPEG4 && unit[0] == objectPlane && len(unit) > 1 && unit[1]>>6 == 0:
		return unitKey
	}
	return unitOther
}
