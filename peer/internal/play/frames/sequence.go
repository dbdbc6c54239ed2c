package frames

import (
	"time"

	"github.com/bluenviron/mediacommon/v2/pkg/codecs/h264"
	"github.com/bluenviron/mediacommon/v2/pkg/codecs/h265"
)

const (
	// usualDepth covers B-frames in a pyramid, where the stream does not say.
	usualDepth = 2
	// mostCountBits is the widest that the standards let a count in a slice's header be.
	mostCountBits = 16
)

// sequence is an SPS, and what is needed of it.
type sequence struct {
	unit   []byte
	id     int
	usable bool
	depth  int // how many pictures are reordered
	pixel  shape
	period time.Duration // of a picture, or 0 where it is not given

	// The layout of a slice's header. orderBits is 0 where that has no count of the order of showing.
	numberBits, orderBits int
	planes, fields        bool
}

type shape struct{ width, height int }

// unescape takes out the bytes that keep start codes out of a unit, in H.265 as in H.264.
func unescape(unit []byte) []byte { return h264.EmulationPreventionRemove(unit) }

func readSequence(codec Codec, unit []byte) sequence {
	if codec == H265 {
		return readSequenceH265(unit)
	}
	var sps h264.SPS
	if sps.Unmarshal(unit) != nil {
		return sequence{unit: unit}
	}
	s := sequence{
		unit: unit, id: int(sps.ID), usable: true, depth: usualDepth, period: periodAt(sps.FPS()),
		numberBits: countBits(sps.Log2MaxFrameNumMinus4), planes: sps.SeparateColourPlaneFlag, fields: !sps.FrameMbsOnlyFlag,
	}
	if sps.PicOrderCntType == 0 {
		s.orderBits = countBits(sps.Log2MaxPicOrderCntLsbMinus4)
	}
	if sps.VUI != nil {
		s.pixel = pixelShape(sps.VUI.AspectRatioIdc, sps.VUI.SarWidth, sps.VUI.SarHeight)
	}
	const baseline = 66
	switch {
	case sps.VUI != nil && sps.VUI.BitstreamRestriction != nil:
		s.depth = int(min(sps.VUI.BitstreamRestriction.MaxNumReorderFrames, maxDepth))
	case sps.ProfileIdc == baseline || sps.PicOrderCntType == 2:
		s.depth = 0
	}
	return s
}

// readSequenceH265 takes an SPS that mediacommon cannot parse as usable, since TS and RTMP need nothing of it.
func readSequenceH265(unit []byte) sequence {
	s := sequence{unit: unit, usable: true, depth: usualDepth}
	var sps h265.SPS
	if sps.Unmarshal(unit) != nil {
		return s
	}
	s.id, s.period = int(sps.ID), periodAt(sps.FPS())
	s.orderBits, s.planes = countBits(sps.Log2MaxPicOrderCntLsbMinus4), sps.SeparateColourPlaneFlag
	if sps.VUI != nil {
		s.pixel = pixelShape(sps.VUI.AspectRatioIdc, sps.VUI.SarWidth, sps.VUI.SarHeight)
	}
	return s
}

func countBits(minus4 uint32) int { return 4 + int(min(minus4, mostCountBits-4)) }

// periodAt believes only the rates that lectures have, since some encoders write their clock's there.
func periodAt(perSecond float64) time.Duration {
	if perSecond >= 2 && perSecond <= 120 {
		return time.Duration(float64(time.Second) / perSecond)
	}
	return 0
}

// pixelShapes is table E-1 of H.264 and of H.265.
var pixelShapes = [...]shape{
	1: {1, 1}, {12, 11}, {10, 11}, {16, 11}, {40, 33}, {24, 11}, {20, 11}, {32, 11},
	{80, 33}, {18, 11}, {15, 11}, {64, 33}, {160, 99}, {4, 3}, {3, 2}, {2, 1},
}

func pixelShape(index uint8, width, height uint16) shape {
	switch {
	case int(index) < len(pixelShapes):
		return pixelShapes[index]
	case width > 0 && height > 0:
		return shape{int(width), int(height)}
	}
	return shape{}
}
