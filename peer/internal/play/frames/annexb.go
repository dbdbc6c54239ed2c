package frames

import (
	"bytes"
	"slices"
	"time"

	"charms/peer/internal/mpeg"
	"charms/peer/internal/play/mpegts"
)

// times are when a picture or a frame of sound is presented and decoded.
type times struct{ present, decode time.Duration }

// stamp is the time of a PES packet, waiting for the first picture or frame that begins in it.
type stamp struct {
	times
	from    int // where the PES packet begins among the bytes in hand
	waiting bool
}

func (s *stamp) note(pes mpegts.PES, from int) {
	if pes.Timed {
		*s = stamp{times{pes.Time, pes.Decode}, from, true}
	}
}

// claim returns the time of what begins at an offset, if it has one.
func (s *stamp) claim(offset int) (times, bool) {
	if !s.waiting || offset < s.from {
		return times{}, false
	}
	s.waiting = false
	return s.times, true
}

// annexB finds the pictures in a byte stream. They may span PES packets and
// share them, so a picture ends only where the next begins.
type annexB struct {
	*pictures
	data    []byte // from the start of the picture in hand
	scanned int    // no start code begins before this but those in starts
	starts  []int
	sliced  bool // the picture in hand has a slice
	stamp   stamp
	clock   pictureClock
	times   times
	timed   bool
}

func annexBReceiver(v *pictures) func(mpegts.PES) { return (&annexB{pictures: v}).take }

func (a *annexB) take(pes mpegts.PES) {
	// A start code, a unit's header and the first byte of a slice tell whether a picture begins.
	const telling = len(mpeg.StartCode) + 3
	if pes.Gap || len(a.data) > maxPicture || len(a.starts) > maxUnits {
		a.data, a.scanned, a.starts, a.sliced, a.stamp = a.data[:0], 0, a.starts[:0], false, stamp{}
		a.lost = true
		a.clock.lose()
	}
	if pes.End && a.sliced {
		a.scanned = len(a.data)
		a.finish()
		a.clock.lose()
	}
	a.stamp.note(pes, len(a.data))
	a.data = append(a.data, pes.Data...)
	for {
		i := bytes.Index(a.data[a.scanned:], []byte(mpeg.StartCode))
		if i < 0 {
			a.scanned = max(a.scanned, len(a.data)-len(mpeg.StartCode))
			return
		}
		if a.scanned += i; a.scanned+telling > len(a.data) {
			return
		}
		unit := a.data[a.scanned+len(mpeg.StartCode):]
		slice := roleOf(a.codec, unit).IsSlice()
		if a.sliced && mpeg.EndsPicture(a.codec.syntax(), unit) {
			a.finish()
		}
		if len(a.starts) == 0 {
			a.times, a.timed = a.stamp.claim(a.scanned)
		}
		a.starts, a.sliced = append(a.starts, a.scanned), a.sliced || slice
		a.scanned += len(mpeg.StartCode)
	}
}

// finish hands on the picture that ends at scanned.
func (a *annexB) finish() {
	picture, units := bytes.Clone(a.data[:a.scanned]), make([][]byte, len(a.starts))
	for i := len(units) - 1; i >= 0; i-- {
		units[i] = bytes.TrimRight(picture[a.starts[i]+len(mpeg.StartCode):], "\x00")
		picture = picture[:a.starts[i]]
	}
	a.stamp.from -= a.scanned
	a.data, a.scanned, a.starts, a.sliced = append(a.data[:0], a.data[a.scanned:]...), 0, a.starts[:0], false
	if pts, known := a.timeOf(units); known {
		a.add(units, pts)
	} else {
		a.lost = true
	}
}

// timeOf returns when the picture in hand is shown.
func (a *annexB) timeOf(units [][]byte) (pts time.Duration, known bool) {
	for _, unit := range units {
		a.sets.learn(a.codec, unit)
	}
	var at position
	if i := slices.IndexFunc(units, func(unit []byte) bool { return roleOf(a.codec, unit).IsSlice() }); i >= 0 {
		at = a.sets.positionOf(a.codec, units[i])
	}
	if !a.timed {
		return a.clock.next(at)
	}
	a.clock.set(a.times, at)
	return a.times.present, true
}
