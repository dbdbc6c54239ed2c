package mpeg

import "github.com/bluenviron/mediacommon/v2/pkg/bits"

// A unit is a NAL unit of H.264 or H.265 with its header, or what follows a
// start code in older video. The functions here need only a unit's first bytes.

// Role is what a unit is for, in every codec alike. Parameter sets come first, in the order that a decoder needs them.
type Role uint8

// The roles of a unit. In MPEG-2 the sequence header is the SPS, and the picture header stands for the slices.
const (
	RoleVPS Role = iota
	RoleSPS
	RolePPS
	RoleKey   // a slice of an IDR or IRAP picture
	RoleSlice // of any other picture
	RoleSkip  // delimiters and filler
	RoleOther
)

// IsSlice reports whether the unit is part of a picture.
func (r Role) IsSlice() bool { return r == RoleKey || r == RoleSlice }

// What follows a start code in MPEG-2, and in MPEG-4 part 2.
const (
	pictureHeader, sequenceHeader, groupHeader = 0x00, 0xb3, 0xb8
	objectPlane                                = 0xb6
)

// RoleOf tells the role of a unit.
func RoleOf(codec Codec, unit []byte) Role {
	switch {
	case len(unit) == 0:
	case codec == H264:
		return roleH264(unitType(H264, unit))
	case codec == H265:
		return roleH265(unitType(H265, unit))
	case codec == MPEG2 && unit[0] == sequenceHeader:
		return RoleSPS
	case codec == MPEG2 && unit[0] == pictureHeader:
		return RoleSlice
	case codec == MPEG4 && unit[0] == objectPlane:
		if len(unit) > 1 && unit[1]>>6 == 0 {
			return RoleKey
		}
		return RoleSlice
	}
	return RoleOther
}

func unitType(codec Codec, unit []byte) byte {
	if codec == H265 {
		return unit[0] >> 1 & 0x3f
	}
	return unit[0] & 0x1f
}

func unitHeaderSize(codec Codec) int {
	if codec == H265 {
		return 2
	}
	return 1
}

func roleH264(kind byte) Role {
	switch kind {
	case 1, 2:
		return RoleSlice
	case 5:
		return RoleKey
	case 7:
		return RoleSPS
	case 8:
		return RolePPS
	case 9, 12:
		return RoleSkip
	}
	return RoleOther
}

func roleH265(kind byte) Role {
	switch {
	case kind >= 16 && kind <= 23:
		return RoleKey
	case kind < 32:
		return RoleSlice
	case kind <= 34:
		return RoleVPS + Role(kind-32)
	case kind == 35 || kind == 38:
		return RoleSkip
	}
	return RoleOther
}

// IsFirstSlice reports whether a slice is its picture's first.
func IsFirstSlice(codec Codec, slice []byte) bool {
	head := unitHeaderSize(codec)
	return codec != H264 && codec != H265 || len(slice) > head && slice[head]&0x80 != 0
}

// EndsPicture reports whether a unit that comes after a picture's slices belongs to the next picture.
func EndsPicture(codec Codec, unit []byte) bool {
	if len(unit) == 0 {
		return false
	}
	if RoleOf(codec, unit).IsSlice() {
		return IsFirstSlice(codec, unit)
	}
	switch kind := unitType(codec, unit); codec {
	case H264:
		return kind >= 6 && kind <= 9 || kind >= 14 && kind <= 18
	case H265:
		return kind >= 32 && kind <= 35 || kind == 39 || kind >= 41 && kind <= 44
	case MPEG2:
		return unit[0] == sequenceHeader || unit[0] == groupHeader
	}
	return true
}

// IsIntra reports whether a slice of H.264, or a picture of MPEG-2, refers to no other picture.
func IsIntra(codec Codec, slice []byte) bool {
	if codec == MPEG2 {
		return pictureType(slice) == 1
	}
	pos := 8
	if _, err := bits.ReadGolombUnsigned(slice, &pos); codec != H264 || err != nil {
		return false
	}
	kind, err := bits.ReadGolombUnsigned(slice, &pos)
	return err == nil && kind%5 == 2
}

// pictureType is 1, 2 or 3 for the header of an I, P or B picture of MPEG-2.
func pictureType(header []byte) byte {
	if len(header) < 3 {
		return 0
	}
	return header[2] >> 3 & 7
}

func isSEI(codec Codec, unit []byte) bool {
	return len(unit) > 0 && (codec == H264 && unitType(H264, unit) == 6 || codec == H265 && unitType(H265, unit) == 39)
}

// IsRecoveryPoint reports whether a unit is an SEI that lets decoding start here.
func IsRecoveryPoint(codec Codec, unit []byte) bool {
	const recoveryPoint = 6
	if !isSEI(codec, unit) {
		return false
	}
	at := unitHeaderSize(codec)
	next := func() int { // skips emulation prevention bytes
		if at >= 2 && at < len(unit) && unit[at] == 3 && unit[at-1] == 0 && unit[at-2] == 0 {
			at++
		}
		if at++; at > len(unit) {
			return 0
		}
		return int(unit[at-1])
	}
	number := func() int {
		for sum := 0; ; {
			b := next()
			if sum += b; b != 0xff {
				return sum
			}
		}
	}
	for at+2 < len(unit) {
		if number() == recoveryPoint {
			return true
		}
		for size := number(); size > 0 && at < len(unit); size-- {
			next()
		}
	}
	return false
}
