package mpeg

import "bytes"

// Picture is what some bytes of video show of the pictures in them.
type Picture struct {
	// Begins says that a picture begins, or the delimiter, parameter sets or SEI that lead to one.
	Begins bool
	// Known says that the bytes show the picture's type, so that Key and Disposable can be believed.
	// That may be some packets after it began.
	Known bool
	// Key says that decoding can start at this picture: it is an IDR or IRAP picture, has a
	// recovery point, or is an intra picture after the parameters of its sequence.
	Key bool
	// Disposable says that no other picture refers to this one, nor to any other in these bytes.
	Disposable bool
}

// Video follows one stream of video, given in order through one of RTP, TS and Stream.
type Video struct {
	Codec Codec

	leading        bool // a picture has begun, and its slices have not
	sequence       bool // it has an SPS
	key            bool
	topLayer       byte // the highest temporal layer of H.265 so far
	hadSPS, hadPPS bool

	zeros   int // at the end of the bytes so far, up to 2
	reading bool
	start   [UnitStart]byte // of the unit that is being read
	size    int
}

// RTP takes a payload of RFC 6184, 7798, 2250 or 6416. Every fragment of a slice is Known.
func (v *Video) RTP(payload []byte) Picture {
	const rfc2250Header = 4
	var seen Picture
	switch v.Codec {
	case H264, H265:
		EachPiece(v.Codec, payload, func(p Piece) { v.take(&seen, p.Start(&v.start), p.First) })
	case MPEG2:
		if len(payload) < rfc2250Header {
			break
		}
		// Senders fill in the header's flags carelessly, so the bytes decide.
		size := rfc2250Header
		if extended := payload[0]&0x04 != 0; extended {
			size *= 2
		}
		return v.Stream(payload[min(size, len(payload)):])
	case MPEG4:
		return v.Stream(payload)
	}
	return seen
}

// TS takes a packet of the video's PID.
func (v *Video) TS(p Packet) Picture { return v.Stream(p.Elementary()) }

// Stream takes the next bytes of an elementary stream, which may be cut anywhere.
func (v *Video) Stream(data []byte) Picture {
	var seen Picture
	for len(data) > 0 {
		end, found := v.nextUnit(data)
		if v.reading {
			v.size += copy(v.start[v.size:], data[:end])
			unit := v.start[:v.size]
			if found && v.size < UnitStart {
				unit = bytes.TrimRight(unit[:v.size-1], "\x00")
			}
			if found || v.size >= v.enough(unit) {
				v.take(&seen, unit, true)
				v.reading = false
			}
		}
		if found {
			v.reading, v.size = true, 0
		}
		data = data[end:]
	}
	return seen
}

// Promising reports whether what leads to the picture in hand, whose type is not yet known, is what leads to a keyframe.
func (v *Video) Promising() bool { return v.leading && (v.sequence || v.key) }

// Configured reports whether the parameter sets of H.264 or H.265 have come, without which no keyframe decodes.
func (v *Video) Configured() bool { return v.hadSPS && v.hadPPS }

// Lose says that bytes are missing before the next.
func (v *Video) Lose() {
	*v = Video{Codec: v.Codec, topLayer: v.topLayer, hadSPS: v.hadSPS, hadPPS: v.hadPPS}
}

// nextUnit returns where the next start code ends, or else the end of data.
func (v *Video) nextUnit(data []byte) (end int, found bool) {
	for end < len(data) && !found {
		part := data[end:]
		one := bytes.IndexByte(part, 1)
		if one >= 0 {
			part = part[:one]
		}
		zeros := len(part) - len(bytes.TrimRight(part, "\x00"))
		if zeros == len(part) {
			zeros += v.zeros
		}
		if one < 0 {
			v.zeros = min(zeros, 2)
			return len(data), false
		}
		end, found, v.zeros = end+one+1, zeros >= 2, 0
	}
	return end, found
}

// enough is how many bytes of a unit tell what it is.
func (v *Video) enough(unit []byte) int {
	if isSEI(v.Codec, unit) {
		return UnitStart
	}
	return 3
}

// take adds a unit to what has been seen. Without first, it is a later fragment's header.
func (v *Video) take(seen *Picture, unit []byte, first bool) {
	role := RoleOf(v.Codec, unit)
	if first && !v.leading && EndsPicture(v.Codec, unit) {
		seen.Begins = true
		v.leading, v.sequence, v.key = true, false, false
	}
	v.sequence = v.sequence || role == RoleSPS
	v.hadSPS, v.hadPPS = v.hadSPS || role == RoleSPS, v.hadPPS || role == RolePPS
	v.key = v.key || role == RoleKey || IsRecoveryPoint(v.Codec, unit) ||
		role == RoleSlice && v.leading && v.sequence && IsIntra(v.Codec, unit)
	if role.IsSlice() {
		v.leading = false
		if v.Codec == H265 && len(unit) > 1 {
			v.topLayer = max(v.topLayer, unit[1]&7)
		}
		seen.Disposable = (seen.Disposable || !seen.Known) && !v.key && v.disposable(unit)
		seen.Known, seen.Key = true, seen.Key || v.key
	}
}

func (v *Video) disposable(slice []byte) bool {
	switch v.Codec {
	case H264:
		return slice[0]&0x60 == 0
	case H265: // an even type is no reference within its layer, but higher layers may use it
		kind := unitType(H265, slice)
		return kind < 16 && kind%2 == 0 && len(slice) > 1 && slice[1]&7 == v.topLayer
	case MPEG2:
		return pictureType(slice) == 3
	case MPEG4:
		return len(slice) > 1 && slice[1]>>6 == 2
	}
	return false
}
