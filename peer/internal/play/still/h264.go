package still

import (
	"time"

	"github.com/bluenviron/mediacommon/v2/pkg/codecs/h264"

	"charms/peer/internal/play/bitio"
	"charms/peer/internal/play/frames"
)

const (
	// ownPPS is the last ID that a PPS can have, which encoders leave free. With a
	// PPS of their own the stills need no arithmetic coder, whatever the stream uses.
	ownPPS = 255
	// sliceHead is more bytes than the fields of a slice's header that are read.
	sliceHead = 24

	unitSlice, unitIDR, unitPPS = 1, 5, 8
	unitReference               = 0x40 // nal_ref_idc is not 0
)

// skipper writes stills by ITU-T H.264, 7.3.2.2 and 7.3.3.
type skipper struct {
	format *frames.Format
	sps    h264.SPS
	pps    []byte
	// numberBits and orderBits are the widths of frame_num and pic_order_cnt_lsb.
	numberBits, orderBits int

	number int // of the last reference picture
	// The reference picture that is shown last is the one to repeat.
	repeated   int
	repeatedAt time.Duration
	// order belongs to the picture that is shown last, and referenceOrder to the last reference picture.
	order, referenceOrder int
	orderAt               time.Duration
}

// newSkipper returns nil for a stream that can have no P-pictures.
func newSkipper(format *frames.Format) *skipper {
	s := &skipper{format: format}
	const mostBitsMinus4 = 12
	if format.Codec != frames.H264 || s.sps.Unmarshal(format.SPS) != nil || s.sps.MaxNumRefFrames == 0 || s.sps.SeparateColourPlaneFlag ||
		max(s.sps.Log2MaxFrameNumMinus4, s.sps.Log2MaxPicOrderCntLsbMinus4) > mostBitsMinus4 {
		return nil
	}
	s.numberBits = int(s.sps.Log2MaxFrameNumMinus4) + 4
	if s.sps.PicOrderCntType == 0 {
		s.orderBits = int(s.sps.Log2MaxPicOrderCntLsbMinus4) + 4
	}
	var w bitio.Writer
	w.Golomb(ownPPS)
	w.Golomb(int(s.sps.ID))
	w.Bits(0, 2)     // CAVLC; no order of fields
	w.Bits(0b111, 3) // one group of slices, and one reference in each list
	w.Bits(0, 3)     // no weights
	w.Bits(0b111, 3) // no offsets of the quantiser
	w.Bits(0b100, 3) // slices may turn deblocking off; no constrained intra; no redundant pictures
	s.pps = unit(unitReference|unitPPS, &w)
	return s
}

// unit ends a NAL unit, and keeps start codes out of it.
func unit(head byte, w *bitio.Writer) []byte {
	w.Bits(1, 1)
	out, zeros := []byte{head}, 0
	for _, b := range w.Data {
		if zeros == 2 && b <= 3 {
			out, zeros = append(out, 3), 0
		}
		if b == 0 {
			zeros++
		} else {
			zeros = 0
		}
		out = append(out, b)
	}
	return out
}

func (s *skipper) Sets() [][]byte    { return [][]byte{s.pps} }
func (*skipper) Step() time.Duration { return 40 * time.Millisecond }

type header struct {
	idr, reference bool
	number, order  int
}

// header reads a picture's first slice.
func (s *skipper) header(f frames.Frame) header {
	for _, u := range f.Units {
		if kind := u[0] & 0x1f; kind != unitSlice && kind != unitIDR {
			continue
		}
		h := header{idr: u[0]&0x1f == unitIDR, reference: u[0]&0x60 != 0}
		r := bitio.Reader{Data: h264.EmulationPreventionRemove(u[1:min(len(u), sliceHead)])}
		_, _, _ = r.Golomb(), r.Golomb(), r.Golomb() // the first block, the type and the PPS
		h.number = r.Bits(s.numberBits)
		if !s.sps.FrameMbsOnlyFlag && r.Flag() {
			r.Flag() // which field
		}
		if h.idr {
			r.Golomb()
		}
		h.order = r.Bits(s.orderBits)
		return h
	}
	return header{}
}

func (s *skipper) See(f frames.Frame) frames.Frame {
	h := s.header(f)
	if f.Key || f.PTS > s.orderAt {
		s.order, s.orderAt = h.order, f.PTS
	}
	if h.reference {
		s.number, s.referenceOrder = h.number, h.order
		if f.Key || f.PTS > s.repeatedAt {
			s.repeated, s.repeatedAt = h.number, f.PTS
		}
	}
	return f
}

func (s *skipper) Next(untilKey bool) frames.Frame {
	if untilKey {
		return s.reference(s.order + 2)
	}
	return s.picture(unitSlice, s.order+1) // between the last picture's and the next one's
}

// Before leads the order of output up to a keyframe that does not reset it.
// Only its low bits are sent, and a step of over half their range would count as one back.
func (s *skipper) Before(key frames.Frame) []frames.Frame {
	h, size := s.header(key), 1<<s.orderBits
	if h.idr || s.orderBits == 0 {
		return nil
	}
	var stills []frames.Frame
	for {
		if ahead := (h.order - s.referenceOrder) & (size - 1); ahead > 0 && ahead < size/2 {
			return stills
		}
		stills = append(stills, s.reference(s.referenceOrder+size/4))
	}
}

func (s *skipper) reference(order int) frames.Frame {
	f := s.picture(unitReference|unitSlice, order)
	s.number = (s.number + 1) & (1<<s.numberBits - 1)
	s.order = order & (1<<s.orderBits - 1)
	s.repeated, s.referenceOrder = s.number, s.order
	return f
}

func (s *skipper) picture(head byte, order int) frames.Frame {
	const allP, subtract, endOfList, noDeblocking = 5, 0, 3, 1
	blocks := int(s.sps.PicWidthInMbsMinus1+1) * int(s.sps.PicHeightInMapUnitsMinus1+1)
	var w bitio.Writer
	w.Golomb(0) // the first block
	w.Golomb(allP)
	w.Golomb(ownPPS)
	w.Bits(s.number+1, s.numberBits)
	if !s.sps.FrameMbsOnlyFlag {
		w.Bits(0, 1) // a whole frame
		blocks *= 2
	}
	w.Bits(order, s.orderBits)
	if s.sps.PicOrderCntType == 1 && !s.sps.DeltaPicOrderAlwaysZeroFlag {
		w.Golomb(0)
	}
	w.Bits(0b01, 2) // the PPS's one reference, which is named next
	w.Golomb(subtract)
	w.Golomb((s.number - s.repeated) & (1<<s.numberBits - 1))
	w.Golomb(endOfList)
	if head&unitReference != 0 {
		w.Bits(0, 1) // it takes the place of the oldest reference
	}
	w.Golomb(0) // the PPS's quantiser
	w.Golomb(noDeblocking)
	w.Golomb(blocks) // all are skipped
	return frames.Frame{Format: s.format, Video: true, Units: [][]byte{s.pps, unit(head, &w)}}
}
