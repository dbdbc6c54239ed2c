package frames

import (
	"time"

	"charms/peer/internal/play/bitio"
)

// The types of H.265's slices that matter here.
const firstIRAP, firstIDR, lastIDR, lastIRAP = 16, 19, 20, 23

// position is where a picture stands in the order of showing, by its first slice.
type position struct {
	// count is the low bits of its picture order count. Bits is 0 where the stream has none.
	count, bits int
	// restarts says that the count begins anew, and reference that later counts go on from this one.
	restarts, reference bool
	// usual is how far the count moves with each picture, and period how long one lasts, or 0.
	usual  int
	period time.Duration
}

// readSliceStart returns the ID of a slice's PPS, and a reader of what follows it.
func readSliceStart(codec Codec, slice []byte) (ppsID int, rest *bitio.Reader) {
	r := afterHeader(codec, slice)
	if codec == H264 {
		_, _ = r.Golomb(), r.Golomb() // the first block, and the type
		return r.Golomb(), r
	}
	r.Flag() // it is the first
	if kind := slice[0] >> 1 & 0x3f; kind >= firstIRAP && kind <= lastIRAP {
		r.Flag() // what becomes of earlier pictures
	}
	return r.Golomb(), r
}

// positionOf reads a picture's first slice, by 7.3.3 of H.264 or 7.3.6.1 of H.265.
func (s *sets) positionOf(codec Codec, slice []byte) position {
	id, r := readSliceStart(codec, slice)
	if len(s.sps) == 0 || s.pps[id] == nil {
		return position{}
	}
	sps := s.sequenceOf(codec, s.pps[id])
	if codec == H265 {
		return positionH265(sps, s.pps[id], slice[0]>>1&0x3f, r)
	}
	p := position{bits: sps.orderBits, restarts: roleOf(H264, slice) == roleKey, reference: slice[0]&0x60 != 0, usual: 2, period: sps.period}
	if sps.planes {
		r.Bits(2)
	}
	r.Bits(sps.numberBits)
	if sps.fields && r.Flag() {
		r.Flag() // which field
	}
	if p.restarts {
		r.Golomb() // the IDR picture's own ID
	}
	p.count = r.Bits(p.bits)
	return p
}

func positionH265(sps *sequence, pps []byte, kind byte, r *bitio.Reader) position {
	p := position{bits: sps.orderBits, restarts: kind >= firstIRAP && kind <= lastIDR, reference: kind%2 == 1 || kind >= firstIRAP, usual: 1, period: sps.period}
	_, _, layout := readPPS(H265, pps)
	_, hasOutputFlag, extraBits := layout.Flag(), layout.Flag(), layout.Bits(3)
	r.Bits(extraBits)
	r.Golomb() // the type
	if hasOutputFlag {
		r.Flag()
	}
	if sps.planes {
		r.Bits(2)
	}
	if kind != firstIDR && kind != lastIDR {
		p.count = r.Bits(p.bits)
	}
	return p
}
