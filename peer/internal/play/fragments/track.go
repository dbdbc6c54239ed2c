package fragments

import (
	"time"

	"github.com/bluenviron/mediacommon/v2/pkg/formats/fmp4"

	"charms/peer/internal/play/rtptime"
)

// sample is a frame that is ready to be sent.
type sample struct {
	*fmp4.Sample
	mark Mark // for a keyframe
}

// track queues samples that follow each other without a hole.
type track struct {
	id, rate   int
	origin     time.Duration
	start, end int64 // of the queue, in ticks from origin
	samples    []sample
}

func (t *track) ticks(at time.Duration) int64     { return rtptime.Ticks(at-t.origin, t.rate) }
func (t *track) startTime() time.Duration         { return t.origin + rtptime.Duration(t.start, t.rate) }
func (t *track) endTime() time.Duration           { return t.origin + rtptime.Duration(t.end, t.rate) }
func (t *track) skipTo(at time.Duration)          { t.start, t.end = t.ticks(at), t.ticks(at) }
func (t *track) waiting(until time.Duration) bool { return len(t.samples) > 0 && t.startTime() < until }

func (t *track) push(s sample) {
	t.samples = append(t.samples, s)
	t.end += int64(s.Duration)
}

// run is what one fragment holds of a track.
type run struct {
	fmp4.PartTrack
	duration time.Duration
	mark     Mark
}

// take removes the samples that start before a time. It stops at maxFragment, and before a second mark.
func (t *track) take(until time.Duration) run {
	r, size := run{PartTrack: fmp4.PartTrack{ID: t.id, BaseTime: uint64(t.start)}}, 0
	from := t.startTime()
	for t.waiting(until) && size < maxFragment {
		s := t.samples[0]
		if len(r.Samples) == 0 {
			r.mark = s.mark
		} else if s.mark != (Mark{}) {
			break
		}
		r.Samples, size = append(r.Samples, s.Sample), size+len(s.Payload)
		t.start += int64(s.Duration)
		t.samples[0], t.samples = sample{}, t.samples[1:]
	}
	r.duration = t.startTime() - from
	return r
}

// heard is when a track's last frame came, by three clocks. How far the other
// two have moved since says how much of the track is missing. Each alone would
// mislead: after a stall of the link both tracks are late, and a multiplex sends sound in bursts.
type heard struct {
	own, other time.Duration
	at         time.Time
}

func (h heard) missing(other time.Duration, now time.Time) time.Duration {
	return min(other-h.other, now.Sub(h.at))
}
