package frames

import (
	"encoding/base64"
	"fmt"
	"strings"

	"charms/peer/internal/mpeg"
	"charms/protocol"
)

// role is what a NAL unit is for, in H.264 and H.265 alike.
type role = mpeg.Role

const (
	roleSPS, rolePPS    = mpeg.RoleSPS, mpeg.RolePPS
	roleKey, roleSlice  = mpeg.RoleKey, mpeg.RoleSlice
	roleSkip, roleOther = mpeg.RoleSkip, mpeg.RoleOther
)

// syntax returns package mpeg's name for H.264 or H.265.
func (c Codec) syntax() mpeg.Codec {
	if c == H265 {
		return mpeg.H265
	}
	return mpeg.H264
}

func roleOf(codec Codec, unit []byte) role { return mpeg.RoleOf(codec.syntax(), unit) }

// Scan reports whether an RTP payload holds an SPS, and whether it starts a
// slice of a keyframe. Both are false for codecs without parameter sets.
func Scan(format protocol.Format, payload []byte) (sps, key bool) {
	codec := codecOf(format)
	if codec != H264 && codec != H265 {
		return false, false
	}
	mpeg.EachPiece(codec.syntax(), payload, func(p mpeg.Piece) {
		var room [mpeg.UnitStart]byte
		if r := roleOf(codec, p.Start(&room)); p.First {
			sps, key = sps || r == roleSPS, key || r == roleKey
		}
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
