package fragments

import (
	"encoding/binary"
	"time"

	"github.com/bluenviron/mediacommon/v2/pkg/formats/fmp4"

	"charms/peer/internal/play/frames"
	"charms/peer/internal/play/still"
)

const (
	videoRate = 90000
	// Pictures count as missing after three of their usual steps, but within these bounds.
	leastPatience, mostPatience = 300 * time.Millisecond, 1500 * time.Millisecond
	// catchUp is how many times faster pictures are shown that came after stills had taken their place.
	catchUp = 4
	// leastStep keeps times apart.
	leastStep = time.Millisecond
)

// video turns pictures into a track without holes.
type video struct {
	track
	format *frames.Format
	stills still.Maker
	delay  time.Duration // from decoding to showing, where nothing is reordered

	held     frames.Frame // the latest picture or still, whose duration the next one tells
	heldName uint64
	shown    time.Duration // the highest presentation time
	last     time.Duration // the decoding time of the last picture that came
	step     time.Duration // between pictures of one group; 0 until it is known
	first    time.Duration // pictures to be shown before this lead a keyframe, and refer to what is missing

	broken   bool // pictures are left out until a keyframe
	standing bool // stills have been sent since the last picture
	// keysOnly is set after a group that was cut short and ended in its repeated keyframe, which is a jump back.
	keysOnly bool
	// Pictures from lateFrom on are squeezed in after lateBase, until they are on time again.
	lateFrom, lateBase time.Duration
}

func newVideo(key picture, origin time.Duration) *video {
	v := &video{
		track: track{id: 1, rate: videoRate, origin: origin}, format: key.Format, stills: still.New(key.Format),
		delay: max(0, key.PTS-key.DTS), heldName: key.name, shown: key.PTS, last: key.DTS, first: key.PTS, lateFrom: key.DTS, lateBase: origin,
	}
	v.held = v.stills.See(key.Frame)
	v.skipTo(key.DTS)
	return v
}

// patience is how long pictures may stay away before stills take their place.
func (v *video) patience(thinned bool) time.Duration {
	if v.step == 0 && !thinned {
		return mostPatience
	}
	return min(max(3*v.step, leastPatience), mostPatience)
}

// add takes a picture, and reports whether it came in time.
func (v *video) add(next picture, thinned bool) (onTime bool) {
	step := next.DTS - v.last
	hole := step > v.patience(thinned)
	if !next.Key && !next.AfterLoss && (!thinned || v.step == 0) {
		v.step = max(step, v.step*7/8)
	}
	v.last = next.DTS

	// A browser stops at a picture that refers to one it never had.
	v.broken = v.broken || next.AfterLoss || v.keysOnly && thinned && !next.Key
	if hole || v.broken {
		v.standUntil(min(next.DTS, next.PTS-v.delay)-v.stills.Step()/2, next.Key || thinned)
	}
	if v.broken && !next.Key || next.PTS < v.first {
		return true
	}
	if next.Key {
		v.keysOnly = hole && v.standing && v.held.Key
	}
	if v.broken {
		for _, f := range v.stills.Before(next.Frame) {
			v.pushStill(f, leastStep)
		}
		v.first = next.PTS
	}
	if v.standing && next.PTS <= v.shown {
		v.lateFrom, v.lateBase = min(next.DTS, next.PTS), v.shown+leastStep
	}
	v.broken, v.standing = false, false

	f := v.stills.See(next.Frame)
	f.PTS = v.squeeze(f.PTS)
	f.DTS = max(v.squeeze(f.DTS+v.delay)-v.delay, v.held.DTS+leastStep)
	v.push(f, next.name)
	return f.PTS == next.PTS
}

func (v *video) squeeze(t time.Duration) time.Duration {
	return max(t, v.lateBase+(t-v.lateFrom)/catchUp)
}

// standUntil repeats the picture up to a decoding time. With untilKey set, the next picture must be a keyframe.
func (v *video) standUntil(end time.Duration, untilKey bool) {
	for step := v.stills.Step(); end-(v.shown-v.delay) >= step; {
		v.broken = v.broken || untilKey
		f := v.stills.Next(v.broken)
		v.broken = v.broken || f.Key
		v.pushStill(f, step)
	}
}

func (v *video) pushStill(f frames.Frame, step time.Duration) {
	f.PTS = v.shown + step
	f.DTS = max(f.PTS-v.delay, v.held.DTS+leastStep)
	v.standing = true
	v.push(f, 0)
}

func (v *video) push(next frames.Frame, name uint64) {
	f := v.held
	s := sample{Sample: &fmp4.Sample{
		Duration: uint32(v.ticks(next.DTS) - v.end), PTSOffset: int32(v.ticks(f.PTS) - v.end), IsNonSyncSample: !f.Key, Payload: lengthPrefixed(f.Units),
	}}
	if f.Key {
		s.mark = Mark{Name: v.heldName, Time: f.PTS - v.origin}
	}
	v.track.push(s)
	v.held, v.heldName, v.shown = next, name, max(v.shown, next.PTS)
}

// finish sends the picture in hand.
func (v *video) finish() {
	v.push(frames.Frame{DTS: v.held.DTS + v.stills.Step(), PTS: v.shown}, 0)
}

func lengthPrefixed(units [][]byte) []byte {
	size := 0
	for _, unit := range units {
		size += 4 + len(unit)
	}
	data := make([]byte, 0, size)
	for _, unit := range units {
		data = append(binary.BigEndian.AppendUint32(data, uint32(len(unit))), unit...)
	}
	return data
}
