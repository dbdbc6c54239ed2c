package hls

import (
	"fmt"
	"slices"
	"sync"
	"time"

	"charms/peer/internal/play/fragments"
)

const (
	// minSegment lets a keyframe each second start a segment each second.
	minSegment = 900 * time.Millisecond
	// maxSegment and maxSegmentSize cut a stream whose keyframes are rare.
	maxSegment     = 10 * time.Second
	maxSegmentSize = 8 << 20
	// A playlist is given out with minListed segments and grows to maxListed.
	minListed, maxListed = 2, 4
	// Up to maxKept segments are kept, as far as they fit in maxSize. The fewest
	// are the three that a player starts behind, and one that is no longer listed.
	minKept, maxKept = 4, 6
	maxSize          = 4 << 20
)

// period is a fragments.Period and its number.
type period struct {
	number int64
	init   []byte
}

type segment struct {
	number   int64
	period   *period
	data     []byte
	duration time.Duration
}

func (p *period) name() string { return fmt.Sprintf("init%d.mp4", p.number) }
func (s segment) name() string { return fmt.Sprintf("%d.m4s", s.number) }

// window holds a stream's latest segments. One goroutine fills it, and any may read.
type window struct {
	// The open segment has no data yet: its parts are joined when it is cut.
	open  segment
	parts [][]byte
	size  int
	// ready is closed once there is a playlist or an error.
	ready    chan struct{}
	setReady func()

	mu       sync.Mutex
	segments []segment
	target   time.Duration // the longest segment so far
	err      error
}

func newWindow() *window {
	// Numbers start from the clock, so that they go on rising for a player that returns after a pause.
	start := time.Now().Unix()
	w := &window{open: segment{number: start, period: &period{}}, ready: make(chan struct{}), target: time.Second}
	w.setReady = sync.OnceFunc(func() { close(w.ready) })
	return w
}

// Begin implements fragments.Sink.
func (w *window) Begin(p fragments.Period) {
	w.cut()
	number := w.open.period.number
	if last := len(w.segments) - 1; last >= 0 && w.segments[last].period == w.open.period {
		number++ // a period without a segment takes no number
	}
	w.open.period = &period{number: number, init: p.Init}
}

// Add implements fragments.Sink.
func (w *window) Add(f fragments.Fragment) {
	if f.Key && w.open.duration >= minSegment || w.open.duration >= maxSegment || w.size >= maxSegmentSize {
		w.cut()
	}
	w.parts, w.size, w.open.duration = append(w.parts, f.Data), w.size+len(f.Data), w.open.duration+f.Duration
}

func (w *window) cut() {
	done := w.open
	done.data = slices.Concat(w.parts...)
	w.parts, w.size, w.open.duration = nil, 0, 0
	if done.duration == 0 {
		return
	}
	w.open.number++
	w.mu.Lock()
	defer w.mu.Unlock()
	w.segments, w.target = append(w.segments, done), max(w.target, done.duration.Round(time.Second))
	size := 0
	for _, s := range w.segments {
		size += len(s.data)
	}
	for len(w.segments) > maxKept || size > maxSize && len(w.segments) > minKept {
		size -= len(w.segments[0].data)
		w.segments[0], w.segments = segment{}, w.segments[1:]
	}
	if len(w.segments) >= minListed {
		w.setReady()
	}
}

func (w *window) fail(err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.err = err
	w.setReady()
}

func (w *window) playlist() ([]byte, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.err != nil {
		return nil, w.err
	}
	listed := w.segments
	if len(listed) >= minKept { // the oldest may go with the next cut
		listed = listed[max(1, len(listed)-maxListed):]
	}
	text := fmt.Appendf(nil, "#EXTM3U\n#EXT-X-VERSION:7\n#EXT-X-TARGETDURATION:%d\n#EXT-X-MEDIA-SEQUENCE:%d\n#EXT-X-DISCONTINUITY-SEQUENCE:%d\n",
		w.target/time.Second, listed[0].number, listed[0].period.number)
	for i, s := range listed {
		if i == 0 || s.period != listed[i-1].period {
			if i > 0 {
				text = append(text, "#EXT-X-DISCONTINUITY\n"...)
			}
			text = fmt.Appendf(text, "#EXT-X-MAP:URI=\"hls/%s\"\n", s.period.name())
		}
		text = fmt.Appendf(text, "#EXTINF:%.3f,\nhls/%s\n", s.duration.Seconds(), s.name())
	}
	return text, nil
}

func (w *window) file(name string) []byte {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, s := range w.segments {
		switch name {
		case s.name():
			return s.data
		case s.period.name():
			return s.period.init
		}
	}
	return nil
}
