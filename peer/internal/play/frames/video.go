package frames

import (
	"slices"
	"time"

	"charms/peer/internal/mpeg"
)

const (
	// maxPicture and maxUnits are above any picture that a classroom can receive.
	maxPicture = 4 << 20
	maxUnits   = 256
	// maxDepth is the most pictures that H.264 and H.265 may reorder.
	maxDepth = 16
	// usualStep spaces the first decoding times, before any step is known.
	usualStep = 40 * time.Millisecond
	// maxStep is further than any reordering goes; beyond it the clock has jumped.
	maxStep = 500 * time.Millisecond
)

// pictures makes frames of access units.
type pictures struct {
	codec  Codec
	emit   func(Frame)
	sets   sets
	format *Format // nil until a keyframe has come
	order  order
	lost   bool // something is missing since the last picture
}

// add takes one access unit, and keeps it.
func (v *pictures) add(units [][]byte, pts time.Duration) {
	var has [roleOther + 1]bool
	var intra, recovery bool
	units = slices.DeleteFunc(units, func(unit []byte) bool { return len(unit) == 0 || roleOf(v.codec, unit) == roleSkip })
	for _, unit := range units {
		r := roleOf(v.codec, unit)
		if (r == roleKey || r == roleSlice) && !has[roleKey] && !has[roleSlice] && v.lost && !mpeg.IsFirstSlice(v.codec.syntax(), unit) {
			return
		}
		if v.codec == H264 {
			intra = intra || r == roleSlice && !has[roleSlice] && mpeg.IsIntra(mpeg.H264, unit)
			recovery = recovery || mpeg.IsRecoveryPoint(mpeg.H264, unit)
		}
		has[r] = true
		v.sets.learn(v.codec, unit)
	}
	if !has[roleKey] && !has[roleSlice] {
		return
	}
	// Broadcast encoders may never send an IDR picture.
	key := has[roleKey] || recovery || intra && has[roleSPS]
	if key {
		v.configure(units[slices.IndexFunc(units, func(unit []byte) bool { return roleOf(v.codec, unit).IsSlice() })])
		units = v.sets.lead(v.codec, units)
	}
	if v.format != nil {
		afterLoss := v.lost || !v.order.begun
		v.lost = false
		v.emit(Frame{
			Format: v.format, Video: true, Key: key, Open: key && !has[roleKey], AfterLoss: afterLoss,
			PTS: pts, DTS: v.order.next(pts, key), Units: units,
		})
	}
}

// configure takes up the latest parameter sets at a keyframe's first slice.
func (v *pictures) configure(slice []byte) {
	if format, depth := v.sets.format(v.codec, slice); format != nil && !format.Same(v.format) {
		v.format, v.order = format, order{depth: depth}
	}
}

// order finds decoding times, which RTP does not carry. They are the
// presentation times sorted, and delayed by the depth of the reordering.
type order struct {
	depth   int
	waiting []time.Duration // sorted
	last    time.Duration   // the last decoding time
	latest  time.Duration   // the highest presentation time
	begun   bool
}

func (o *order) next(pts time.Duration, key bool) time.Duration {
	if !o.begun || pts < o.last-maxStep || key && pts > o.latest+maxStep {
		o.begun, o.waiting, o.latest = true, o.waiting[:0], pts
		for i := o.depth; i > 0; i-- {
			o.waiting = append(o.waiting, pts-time.Duration(i)*usualStep)
		}
		o.last = pts - time.Duration(o.depth+1)*usualStep
	}
	o.latest = max(o.latest, pts)
	at, _ := slices.BinarySearch(o.waiting, pts)
	o.waiting = slices.Insert(o.waiting, at, pts)
	if pts < o.last && o.depth < maxDepth {
		// The stream reorders more than it said: hold one more from now on.
		o.depth++
		o.last += time.Millisecond
		return o.last
	}
	o.last = max(o.waiting[0], o.last+time.Millisecond)
	o.waiting = slices.Delete(o.waiting, 0, 1)
	return o.last
}
