package sequence

import "encoding/binary"

// unitRole is what a NAL unit means to someone who joins late.
type unitRole uint8

const (
	unitOther    unitRole = iota
	unitSlice             // of a picture that needs earlier ones
	unitKey               // a slice of an IDR or IRAP picture
	unitRecovery          // a recovery point, for streams without IDR pictures
	unitVPS
	unitSPS
	unitPPS
)

func roleH264(nalType byte, body []byte) unitRole {
	switch nalType {
	case 1, 2, 3, 4:
		return unitSlice
	case 5:
		return unitKey
	case 6:
		return roleSEI(body)
	case 7:
		return unitSPS
	case 8:
		return unitPPS
	}
	return unitOther
}

func roleH265(nalType byte, body []byte) unitRole {
	switch {
	case nalType >= 16 && nalType <= 23:
		return unitKey
	case nalType < 32:
		return unitSlice
	case nalType == 32:
		return unitVPS
	case nalType == 33:
		return unitSPS
	case nalType == 34:
		return unitPPS
	case nalType == 39:
		return roleSEI(body)
	}
	return unitOther
}

func roleSEI(body []byte) unitRole {
	if HasRecoveryPoint(body) {
		return unitRecovery
	}
	return unitOther
}

// HasRecoveryPoint reports whether an SEI unit, given without its header, lets decoding start here.
func HasRecoveryPoint(body []byte) bool {
	const recoveryPoint = 6
	at := 0
	next := func() int { // skips emulation prevention bytes
		if at >= 2 && at < len(body) && body[at] == 3 && body[at-1] == 0 && body[at-2] == 0 {
			at++
		}
		if at++; at > len(body) {
			return 0
		}
		return int(body[at-1])
	}
	number := func() int {
		for sum := 0; ; {
			b := next()
			if sum += b; b != 0xff {
				return sum
			}
		}
	}
	for at+2 < len(body) {
		if number() == recoveryPoint {
			return true
		}
		for size := number(); size > 0 && at < len(body); size-- {
			next()
		}
	}
	return false
}

// inspectH264 reads the packets of RFC 6184.
func (p *pictures) inspectH264(payload []byte) bool {
	const aggregate, numberedAggregate, fragment, numberedFragment = 24, 25, 28, 29
	switch payload[0] & 0x1f {
	case aggregate:
		return p.inspectAggregate(encodingH264, payload[1:])
	case numberedAggregate:
		return p.inspectAggregate(encodingH264, payload[min(3, len(payload)):])
	case fragment, numberedFragment:
		first := payload[1]&0x80 != 0
		return first && p.take(roleH264(payload[1]&0x1f, payload[2:]), nil)
	}
	return p.take(classify(encodingH264, payload), payload)
}

// inspectH265 reads the packets of RFC 7798.
func (p *pictures) inspectH265(payload []byte) bool {
	const aggregate, fragment = 48, 49
	switch payload[0] >> 1 & 0x3f {
	case aggregate:
		return p.inspectAggregate(encodingH265, payload[2:])
	case fragment:
		first := len(payload) > 2 && payload[2]&0x80 != 0
		return first && p.take(roleH265(payload[2]&0x3f, payload[3:]), nil)
	}
	return p.take(classify(encodingH265, payload), payload)
}

// inspectAggregate reads units that each follow their size.
func (p *pictures) inspectAggregate(encoding string, units []byte) bool {
	key := false
	for len(units) > 2 {
		end := 2 + int(binary.BigEndian.Uint16(units))
		if end == 2 || end > len(units) {
			break
		}
		key = p.take(classify(encoding, units[2:end]), units[2:end]) || key
		units = units[end:]
	}
	return key
}

// take notes a unit, which is nil if it is fragmented, and reports whether it begins a keyframe.
func (p *pictures) take(role unitRole, unit []byte) bool {
	switch role {
	case unitVPS, unitSPS, unitPPS:
		p.sets.add(role, unit)
	case unitSlice, unitKey:
		p.sets.endGroup()
	default:
	}
	return role == unitKey || role == unitRecovery
}
