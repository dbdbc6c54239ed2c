package frames

import (
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"strings"

	"github.com/bluenviron/mediacommon/v2/pkg/bits"

	"charms/peer/internal/sequence"
	"charms/protocol"
)

// role is what a NAL unit is for, in H.264 and H.265 alike.
type role int

const (
	roleVPS role = iota
	roleSPS
	rolePPS
	roleKey
	roleSlice
	roleSkip // delimiters and filler
	roleOther
)

func roleOf(codec Codec, unit []byte) role {
	if codec == H265 {
		switch kind := unit[0] >> 1 & 0x3f; {
		case kind >= 16 && kind <= 21:
			return roleKey
		case kind < 32:
			return roleSlice
		case kind <= 34:
			return roleVPS + role(kind-32)
		case kind == 35 || kind == 38:
			return roleSkip
		}
		return roleOther
	}
	switch unit[0] & 0x1f {
	case 1:
		return roleSlice
	case 5:
		return roleKey
	case 7:
		return roleSPS
	case 8:
		return rolePPS
	case 9, 12:
		return roleSkip
	}
	return roleOther
}

// startsPicture reports whether a slice is its picture's first.
func startsPicture(codec Codec, slice []byte) bool {
	head := 1
	if codec == H265 {
		head = 2
	}
	return len(slice) > head && slice[head]&0x80 != 0
}

// isIntra reports whether an H.264 slice refers to no other picture.
func isIntra(slice []byte) bool {
	pos := 8
	if _, err := bits.ReadGolombUnsigned(slice, &pos); err != nil {
		return false
	}
	kind, err := bits.ReadGolombUnsigned(slice, &pos)
	return err == nil && kind%5 == 2
}

// isRecoveryPoint reports whether an H.264 unit is an SEI that lets decoding start here.
func isRecoveryPoint(unit []byte) bool {
	const sei = 6
	return unit[0]&0x1f == sei && sequence.HasRecoveryPoint(unit[1:])
}

// piece is a NAL unit of an RTP payload, or a fragment of one.
type piece struct {
	// head is the unit's header, in a first fragment only.
	head        [2]byte
	headSize    int
	body        []byte
	first, last bool
}

// eachPiece takes a payload apart by RFC 6184 or RFC 7798. No piece is empty.
func eachPiece(codec Codec, payload []byte, visit func(piece)) {
	size, aggregate, fragment := 1, byte(24), byte(28)
	if codec == H265 {
		size, aggregate, fragment = 2, 48, 49
	}
	if len(payload) < size {
		return
	}
	kind := payload[0] & 0x1f
	if codec == H265 {
		kind = payload[0] >> 1 & 0x3f
	}
	switch {
	case kind < aggregate:
		visit(piece{body: payload, first: true, last: true})
	case kind == aggregate:
		for rest := payload[size:]; len(rest) > 2; {
			end := 2 + int(binary.BigEndian.Uint16(rest))
			if end == 2 || end > len(rest) {
				return
			}
			visit(piece{body: rest[2:end], first: true, last: true})
			rest = rest[end:]
		}
	case kind == fragment && len(payload) > size+1:
		flags := payload[size]
		p := piece{body: payload[size+1:], first: flags&0x80 != 0, last: flags&0x40 != 0}
		if p.first {
			p.head, p.headSize = [2]byte{payload[0]&0xe0 | flags&0x1f}, size
			if codec == H265 {
				p.head = [2]byte{payload[0]&0x81 | flags&0x3f<<1, payload[1]}
			}
		}
		visit(p)
	}
}

// Scan reports whether an RTP payload holds an SPS, and whether it starts a
// slice of a keyframe. Both are false for codecs without parameter sets.
func Scan(format protocol.Format, payload []byte) (sps, key bool) {
	codec := codecOf(format)
	if codec != H264 && codec != H265 {
		return false, false
	}
	eachPiece(codec, payload, func(p piece) {
		if !p.first {
			return
		}
		unit := p.body
		if p.headSize > 0 {
			unit = p.head[:]
		}
		r := roleOf(codec, unit)
		sps, key = sps || r == roleSPS, key || r == roleKey
	})
	return sps, key
}

// ParameterSets returns the NAL units that a format's parameters hold.
func ParameterSets(format protocol.Format) [][]byte {
	var sets [][]byte
	for _, name := range []string{"sprop-vps", "sprop-sps", "sprop-pps", "sprop-parameter-sets"} {
		for text := range strings.SplitSeq(param(format, name), ",") {
			set, err := base64.RawStdEncoding.DecodeString(strings.TrimRight(strings.TrimSpace(text), "="))
			// Some encoders leave the start code in.
			if set = []byte(strings.TrimPrefix(string(set), "\x00\x00\x00\x01")); err == nil && len(set) > 0 {
				sets = append(sets, set)
			}
		}
	}
	return sets
}

func param(format protocol.Format, name string) string {
	for pair := range strings.SplitSeq(format.Params, ";") {
		if key, value, _ := strings.Cut(pair, "="); strings.EqualFold(strings.TrimSpace(key), name) {
			return strings.TrimSpace(value)
		}
	}
	return ""
}

var (
	encodings = []struct {
		name  string
		codec Codec
	}{
		{"H264", H264}, {"H265", H265}, {"MPEG4-GENERIC", AAC}, {"MP4A-LATM", AAC}, {"OPUS", Opus},
		{"MPA", MPEGAudio}, {"MPV", "MPEG-2"}, {"MP4V-ES", "MPEG-4 part 2"},
	}
	staticTypes = map[uint8]Codec{0: "PCMU", 8: "PCMA", 14: MPEGAudio, 26: "JPEG", 32: "MPEG-2"}
)

func codecOf(format protocol.Format) Codec {
	for _, e := range encodings {
		if strings.EqualFold(e.name, format.Encoding) {
			return e.codec
		}
	}
	if format.Encoding != "" {
		return Codec(format.Encoding)
	}
	if codec, ok := staticTypes[format.PayloadType]; ok {
		return codec
	}
	return Codec(fmt.Sprintf("payload type %d", format.PayloadType))
}
