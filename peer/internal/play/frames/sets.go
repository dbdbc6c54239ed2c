package frames

import (
	"bytes"
	"maps"
	"slices"

	"github.com/bluenviron/mediacommon/v2/pkg/codecs/h264"
	"github.com/bluenviron/mediacommon/v2/pkg/codecs/h265"

	"charms/peer/internal/mpeg"
	"charms/peer/internal/play/bitio"
)

const (
	// maxSet is above any parameter set, and maxPPS above what encoders use. They bound what is added to each keyframe.
	maxSet, maxPPS = 2 << 10, 32
	// usualDepth covers B-frames in a pyramid, where the stream does not say.
	usualDepth = 2
)

// sets holds the latest VPS and SPS, and the latest PPS of each ID.
type sets struct {
	vps, sps []byte
	pps      map[int][]byte
	stale    bool // the SPS has changed, so the next PPS replaces them all
}

func ppsID(codec Codec, unit []byte) int {
	r := bitio.Reader{Data: unit, At: 8}
	if codec == H265 {
		r.At = 16
	}
	return r.Golomb()
}

// learn notes a unit if it is a parameter set.
func (s *sets) learn(codec Codec, unit []byte) {
	if len(unit) > maxSet {
		return
	}
	switch roleOf(codec, unit) {
	case mpeg.RoleVPS:
		s.vps = bytes.Clone(unit)
	case roleSPS:
		s.stale = s.stale || s.sps != nil && !bytes.Equal(s.sps, unit)
		s.sps = bytes.Clone(unit)
	case rolePPS:
		if s.pps == nil || s.stale {
			s.pps, s.stale = map[int][]byte{}, false
		}
		if id := ppsID(codec, unit); len(s.pps) < maxPPS || s.pps[id] != nil {
			s.pps[id] = bytes.Clone(unit)
		}
	default:
	}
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
	all := slices.DeleteFunc(append([][]byte{s.vps, s.sps}, s.allPPS()...), func(set []byte) bool { return set == nil })
	return append(all, slices.DeleteFunc(units, func(unit []byte) bool { return roleOf(codec, unit) <= rolePPS })...)
}

// format returns nil unless the sets are enough to decode by. Depth is how many pictures are reordered.
func (s *sets) format(codec Codec) (f *Format, depth int) {
	pps := s.allPPS()
	if s.sps == nil || len(pps) == 0 {
		return nil, 0
	}
	f = &Format{Codec: codec, VPS: s.vps, SPS: s.sps, PPS: pps[0], OtherPPS: pps[1:]}
	if codec == H265 {
		var sps h265.SPS
		if sps.Unmarshal(s.sps) == nil && sps.VUI != nil {
			f.setShape(sps.VUI.AspectRatioIdc, sps.VUI.SarWidth, sps.VUI.SarHeight)
		}
		return f, usualDepth
	}
	var sps h264.SPS
	if sps.Unmarshal(s.sps) != nil {
		return nil, 0
	}
	if sps.VUI != nil {
		f.setShape(sps.VUI.AspectRatioIdc, sps.VUI.SarWidth, sps.VUI.SarHeight)
	}
	const baseline = 66
	switch {
	case sps.VUI != nil && sps.VUI.BitstreamRestriction != nil:
		return f, int(min(sps.VUI.BitstreamRestriction.MaxNumReorderFrames, maxDepth))
	case sps.ProfileIdc == baseline || sps.PicOrderCntType == 2:
		return f, 0
	}
	return f, usualDepth
}

// pixelShapes is table E-1 of H.264 and of H.265.
var pixelShapes = [...]struct{ width, height int }{
	1: {1, 1}, {12, 11}, {10, 11}, {16, 11}, {40, 33}, {24, 11}, {20, 11}, {32, 11},
	{80, 33}, {18, 11}, {15, 11}, {64, 33}, {160, 99}, {4, 3}, {3, 2}, {2, 1},
}

func (f *Format) setShape(index uint8, width, height uint16) {
	if int(index) < len(pixelShapes) {
		f.PixelWidth, f.PixelHeight = pixelShapes[index].width, pixelShapes[index].height
	} else if width > 0 && height > 0 {
		f.PixelWidth, f.PixelHeight = int(width), int(height)
	}
}
