package hls

import (
	"bytes"
	"fmt"
	"sync"
	"time"

	"charms/peer/internal/play/fragments"
)

const (
	// target is the playlist's target duration, which may never change (RFC 8216, 6.2.1).
	// So where keyframes are further apart, a segment ends between them.
	target = 2 * time.Second
	// minSegment lets a keyframe each second start a segment each second, and
	// maxSegment one each 2.002 s start every segment.
	minSegment, maxSegment = 900 * time.Millisecond, target + 50*time.Millisecond
	// minListed is the fewest segments that Chromium takes for a live stream.
	minListed = 3
	// firstListed is what the first viewer waits for, and then has in hand against a fade.
	firstListed = 2*target - 100*time.Millisecond
	// listedFor is the least that a playlist holds once it slides. A segment that
	// has left it is kept for its own duration and a playlist's (6.2.2).
	listedFor = 3 * target
	// maxSize and maxSegments bound what is kept of a stream that is far faster, or
	// restarts far more often, than a lecture. The oldest segments then go early.
	maxSize, maxSegments = 24 << 20, 64
)

// period is a fragments.Period and its number.
type period struct {
	number int64
	init   []byte
}

type segment struct {
	number   int64
	period   *period
	parts    [][]byte
	size     int
	duration time.Duration
	key      bool // it starts with a keyframe
}

func (p *period) name() string { return fmt.Sprintf("init%d.mp4", p.number) }
func (s segment) name() string { return fmt.Sprintf("%d.m4s", s.number) }

// window holds a stream's latest segments. One goroutine fills it, and any may read.
type window struct {
	open segment
	// ready is closed once there is a playlist or an error.
	ready    chan struct{}
	setReady func()

	mu       sync.Mutex
	segments []segment
	listed   int // the index of the first that the playlist names
	err      error
}

func newWindow() *window {
	// Numbers start from the clock, so that they go on rising for a player that returns after a pause.
	start := time.Now().Unix()
	w := &window{open: segment{number: start, period: &period{}}, ready: make(chan struct{})}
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
	w.open = segment{number: w.open.number, period: &period{number: number, init: p.Init}}
}

// Add implements fragments.Sink.
func (w *window) Add(f fragments.Fragment) {
	open := &w.open
	if f.Key && (open.duration >= minSegment || !open.key) || open.duration+f.Duration > maxSegment || open.size >= maxSize/minListed {
		w.cut()
	}
	if open.duration == 0 {
		open.key = f.Key
	}
	open.parts, open.size, open.duration = append(open.parts, bytes.Clone(f.Data)), open.size+len(f.Data), open.duration+f.Duration
}

func (w *window) cut() {
	done := w.open
	if done.duration == 0 { // sound alone goes with the pictures that follow
		return
	}
	w.open = segment{number: done.number + 1, period: done.period}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.segments = append(w.segments, done)
	for len(w.segments)-w.listed > minListed && length(w.segments[w.listed+1:]) >= listedFor {
		w.listed++
	}
	for len(w.segments) > minListed && w.isSpare() {
		w.segments[0], w.segments, w.listed = segment{}, w.segments[1:], max(0, w.listed-1)
	}
	if len(w.segments) >= minListed && length(w.segments) >= firstListed {
		w.setReady()
	}
}

// isSpare reports whether the oldest segment can go.
func (w *window) isSpare() bool {
	size := 0
	for _, s := range w.segments {
		size += s.size
	}
	return size > maxSize || len(w.segments) > maxSegments || w.listed > 1 && length(w.segments[1:w.listed]) >= listedFor+target
}

func length(segments []segment) (total time.Duration) {
	for _, s := range segments {
		total += s.duration
	}
	return total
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
	listed := w.segments[w.listed:]
	text := fmt.Appendf(nil, "#EXTM3U\n#EXT-X-VERSION:7\n#EXT-X-TARGETDURATION:%d\n#EXT-X-MEDIA-SEQUENCE:%d\n#EXT-X-DISCONTINUITY-SEQUENCE:%d\n",
		target/time.Second, listed[0].number, listed[0].period.number)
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

func (w *window) file(name string) File {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, s := range w.segments {
		switch name {
		case s.name():
			return s.parts
		case s.period.name():
			return File{s.period.init}
		}
	}
	return nil
}
