package sequence

import (
	"bytes"
	"slices"
	"strings"

	"charms/peer/internal/mpeg"
)

// The encodings in which keyframes are found, beside those of package mpeg.
const (
	encodingVP8  = "VP8"
	encodingVP9  = "VP9"
	encodingAV1  = "AV1"
	encodingJPEG = "JPEG"
	encodingTS   = "MP2T"
)

// FindsKeyframes reports whether the keyframes of an RTP encoding are marked.
func FindsKeyframes(encoding string) bool {
	return mpeg.VideoCodec(encoding) != "" || slices.Contains([]string{encodingVP8, encodingVP9, encodingAV1, encodingJPEG}, strings.ToUpper(encoding))
}

// pictures finds keyframes and parameter sets in RTP payloads that come in order.
type pictures struct {
	sets setCollector
}

// inspect reports whether a payload shows a keyframe to begin.
func (p *pictures) inspect(encoding string, payload []byte, gap bool) bool {
	if gap {
		p.sets.forget()
	}
	is := func(name string) bool { return strings.EqualFold(encoding, name) }
	switch codec := mpeg.VideoCodec(encoding); {
	case len(payload) < 2:
		return false
	case codec == mpeg.H264 || codec == mpeg.H265:
		return p.inspectUnits(codec, payload)
	case codec == mpeg.MPEG2: // holds a sequence header, whatever the flags of RFC 2250 say
		return len(payload) > 4 && bytes.Contains(payload[4:min(len(payload), 16)], []byte(mpeg.StartCode+"\xb3"))
	case codec == mpeg.MPEG4:
		video := mpeg.Video{Codec: codec}
		return video.RTP(payload).Key
	case is(encodingVP8):
		return keyInVP8(payload)
	case is(encodingVP9): // begins a frame that is predicted from no other
		return payload[0]&0x48 == 0x08
	case is(encodingAV1): // begins a coded video sequence
		return payload[0]&0x08 != 0
	case is(encodingJPEG): // every picture is one; this is its first fragment
		return bytes.HasPrefix(payload[1:], []byte{0, 0, 0})
	}
	return false
}

// inspectUnits collects parameter sets, and reports whether a unit begins a keyframe.
func (p *pictures) inspectUnits(codec mpeg.Codec, payload []byte) (key bool) {
	mpeg.EachPiece(codec, payload, func(piece mpeg.Piece) {
		var room [mpeg.UnitStart]byte
		unit := piece.Start(&room)
		switch role := mpeg.RoleOf(codec, unit); {
		case !piece.First:
		case role <= mpeg.RolePPS && piece.Last:
			p.sets.add(role, unit)
		case role.IsSlice():
			p.sets.endGroup()
			key = key || role == mpeg.RoleKey
		default:
			key = key || mpeg.IsRecoveryPoint(codec, unit)
		}
	})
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
