// Package thin leaves pictures out of a lane of video, so that what is left fits
// a narrow link and can still be decoded.
//
// It needs no budget of its own. The link sends at its limit, and so falls
// behind; the Filter looks at how far behind each picture is when its turn comes:
//
//	0 ───── disposable pictures go ───── the rest of the group goes ───── keyframes go
//
// Whatever else an MPEG-TS lane carries, its sound and tables, is always kept.
package thin

import (
	"time"

	"charms/peer/internal/buffer"
	"charms/peer/internal/stream"
	"charms/protocol"
)

const (
	// The lags beyond which each kind of picture is left out. The first outlasts a
	// burst. The second is what a player has in hand.
	disposableLag, pictureLag, keyLag = 100 * time.Millisecond, 700 * time.Millisecond, 2 * time.Second
	// A keyframe must get across while the relayer still holds it, and in
	// MPEG-TS the sound waits behind it.
	longestKey, longestKeyInTS = buffer.Span - 2*time.Second, 3 * time.Second
	// typeWait is the longest wait for the bytes that tell a picture's type.
	typeWait = 100 * time.Millisecond
	// shownLately spans the keyframes of most encoders.
	shownLately = 12 * time.Second
)

// Room is what the link has for the whole stream.
type Room struct {
	// Limited is unset once the link is to carry everything again.
	Limited        bool
	BytesPerSecond float64
}

// Verdict is what becomes of a packet.
type Verdict uint8

// The verdicts.
const (
	Keep Verdict = iota
	Drop
	Wait // until more has come
)

// Filter thins one lane for one link.
type Filter struct {
	scan scanner
	// start is the first packet judged. Its picture is finished, since the host has begun it.
	start uint32
	// keeping is the verdict on the picture in hand. broken says that one which
	// others refer to was left out since the last keyframe.
	keeping, broken bool
	// After a broken group, the pictures that are shown before the keyframe at
	// keyStamp may refer to that group.
	afterBroken bool
	keyStamp    uint32
	limited     bool
	// keyAt and pictureAt are when a keyframe and another picture were last kept.
	keyAt, pictureAt time.Time
	// counter is the continuity counter of the last TS packet of video that was kept.
	counter uint8
}

// New returns a Filter for a track's lane, from the packet at start on.
func New(log *buffer.Log, lane stream.Lane, track protocol.Track, start uint32) *Filter {
	return &Filter{scan: newScanner(log, lane, track, start), start: start, keeping: true, broken: true, limited: true}
}

// Judge takes each packet in turn. Where only some of its TS packets are kept, cut holds those.
func (f *Filter) Judge(index uint32, room Room, now time.Time) (verdict Verdict, cut []byte) {
	f.scan.catchUp(index)
	f.limited = room.Limited
	e := f.scan.log.At(f.scan.lane, index)
	if f.scan.undecided(index) && f.scan.log.Last(f.scan.lane).At.Sub(e.At) < typeWait {
		return Wait, nil
	}
	if header, isTS := f.scan.tsAt(e.Data); isTS {
		return f.cutTS(e, index, header, room, now)
	}
	f.reach(place{index, 0}, e, room, now)
	if !f.keeping {
		return Drop, nil
	}
	return Keep, nil
}

// reach decides on the picture that begins at a place, if one does.
func (f *Filter) reach(at place, e *buffer.Entry, room Room, now time.Time) {
	p, ok := f.scan.take(at)
	switch {
	case !ok || p.continues && !p.key:
	case p.key:
		f.keeping = !room.Limited || f.keyFits(p, now.Sub(e.At), room)
		f.afterBroken, f.keyStamp, f.broken = f.broken, p.stamp, !f.keeping
		if f.keeping {
			f.keyAt = now
		}
	case at.index == f.start:
	case !room.Limited && !f.scan.sawKey: // there may never be a better place to begin
		f.keeping, f.broken = true, false
	default:
		f.keeping = f.pictureFits(p, now.Sub(e.At), room)
		if f.keeping {
			f.pictureAt = now
		}
	}
}

func (f *Filter) keyFits(p picture, lag time.Duration, room Room) bool {
	longest := longestKey
	if f.scan.isTS {
		longest = longestKeyInTS
	}
	return lag < keyLag && !f.scan.keyAfter(p) && float64(f.scan.keyBytes) < room.BytesPerSecond*longest.Seconds()
}

func (f *Filter) pictureFits(p picture, lag time.Duration, room Room) bool {
	leading := p.stamped && int32(p.stamp-f.keyStamp) < 0
	f.afterBroken = f.afterBroken && leading
	switch {
	case f.broken || f.afterBroken:
		return false
	case !room.Limited:
		return true
	case lag > pictureLag || f.scan.keyAfter(p):
		f.broken = true
		return false
	}
	return lag < disposableLag || !p.disposable || !p.ended
}

// Showing reports whether the picture in hand is kept.
func (f *Filter) Showing() bool { return f.keeping }

// Thinning returns what has been left of late, or nothing once everything is.
func (f *Filter) Thinning(now time.Time) protocol.Thinning {
	switch {
	case !f.limited && !f.broken:
		return ""
	case now.Sub(f.pictureAt) < shownLately/2:
		return protocol.ThinPictures
	case now.Sub(f.keyAt) < shownLately:
		return protocol.ThinSlides
	}
	return protocol.ThinSound
}
