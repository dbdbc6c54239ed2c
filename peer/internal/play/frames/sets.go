package frames

import (
	"bytes"
	"maps"
	"slices"

	"charms/peer/internal/mpeg"
	"charms/peer/internal/play/bitio"
)

// maxSet is above any parameter set, and maxSPS and maxPPS above what encoders use. They bound what is added to each keyframe.
const maxSet, maxSPS, maxPPS = 2 << 10, 4, 32

// sets holds the latest VPS, the SPS that last came together, and the latest PPS of each ID.
type sets struct {
	vps      []byte
	sps      []sequence
	pps      map[int][]byte
	pictured bool // a slice has come since the last SPS
	stale    bool // an SPS has been replaced, so the next PPS replaces them all
}

// afterHeader reads a unit from its first field on. Only the first few are ever needed.
func afterHeader(codec Codec, unit []byte) *bitio.Reader {
	const enough = 24
	r := &bitio.Reader{Data: unescape(unit[:min(len(unit), enough)]), At: 8}
	if codec == H265 {
		r.At = 16
	}
	return r
}

// readPPS returns a PPS's own ID and that of its SPS, and a reader of what follows them.
func readPPS(codec Codec, unit []byte) (id, spsID int, rest *bitio.Reader) {
	r := afterHeader(codec, unit)
	return r.Golomb(), r.Golomb(), r
}

// learn takes each unit, and notes the parameter sets.
func (s *sets) learn(codec Codec, unit []byte) {
	switch r := roleOf(codec, unit); {
	case r.IsSlice():
		s.pictured = true
	case len(unit) > maxSet:
	case r == mpeg.RoleVPS:
		s.vps = bytes.Clone(unit)
	case r == roleSPS:
		s.learnSPS(codec, unit)
	case r == rolePPS:
		if s.pps == nil || s.stale {
			s.pps, s.stale = map[int][]byte{}, false
		}
		if id, _, _ := readPPS(codec, unit); len(s.pps) < maxPPS || s.pps[id] != nil {
			s.pps[id] = bytes.Clone(unit)
		}
	}
}

func (s *sets) learnSPS(codec Codec, unit []byte) {
	if !slices.ContainsFunc(s.sps, func(known sequence) bool { return bytes.Equal(known.unit, unit) }) {
		fresh, before := readSequence(codec, bytes.Clone(unit)), len(s.sps)
		s.sps = slices.DeleteFunc(s.sps, func(old sequence) bool { return s.pictured || old.id == fresh.id || before == maxSPS })
		s.stale = s.stale || len(s.sps) < before
		s.sps = append(s.sps, fresh)
	}
	s.pictured = false
}

// sequenceOf returns the SPS that a PPS refers to, or else the latest. There must be one.
func (s *sets) sequenceOf(codec Codec, pps []byte) *sequence {
	_, id, _ := readPPS(codec, pps)
	if i := slices.IndexFunc(s.sps, func(known sequence) bool { return known.id == id }); i >= 0 {
		return &s.sps[i]
	}
	return &s.sps[len(s.sps)-1]
}

func (s *sets) allPPS() [][]byte {
	var all [][]byte
	for _, id := range slices.Sorted(maps.Keys(s.pps)) {
		all = append(all, s.pps[id])
	}
	return all
}

// lead puts every set ahead of a keyframe's other units.
func (s *sets) lead(codec Codec, units [][]byte) [][]byte {
	var all [][]byte
	if s.vps != nil {
		all = append(all, s.vps)
	}
	for _, known := range s.sps {
		all = append(all, known.unit)
	}
	return slices.Concat(all, s.allPPS(), slices.DeleteFunc(units, func(unit []byte) bool { return roleOf(codec, unit) <= rolePPS }))
}

// format returns nil unless the sets are enough to decode a slice by. Depth is how many pictures are reordered.
func (s *sets) format(codec Codec, slice []byte) (f *Format, depth int) {
	if len(s.sps) == 0 {
		return nil, 0
	}
	id, _ := readSliceStart(codec, slice)
	active := s.sequenceOf(codec, s.pps[id])
	pps := slices.DeleteFunc(s.allPPS(), func(pps []byte) bool { return s.sequenceOf(codec, pps) != active })
	if !active.usable || len(pps) == 0 {
		return nil, 0
	}
	return &Format{
		Codec: codec, VPS: s.vps, SPS: active.unit, PPS: pps[0], OtherPPS: pps[1:],
		PixelWidth: active.pixel.width, PixelHeight: active.pixel.height,
	}, active.depth
}
