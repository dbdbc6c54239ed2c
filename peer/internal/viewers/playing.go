package viewers

import (
	"context"
	"errors"
	"slices"
	"time"

	"charms/internal/when"
	"charms/peer/internal/play"
	"charms/peer/internal/play/feed"
	"charms/peer/internal/stream"
)

// A browser that plays is in one of two states:
//
//	          a fragment has waited for mostBehind
//	whole ───────────────────────────────────────► thinned
//	  ▲                                               │
//	  └────── no picture left out for wholeAfter ─────┘
//
// Each change begins a new feed, which the player lines up with the old by its keyframes.
const (
	// mostBehind is longer than any repair, and keeps the page within two seconds of the dish.
	mostBehind = time.Second
	// catchUpWithin is how long a newcomer has to take the pictures since the last keyframe.
	catchUpWithin = 2500 * time.Millisecond
	// thinBehind is how long a thinned browser's pictures may wait, and with them its sound.
	thinBehind = 400 * time.Millisecond
	wholeAfter = 10 * time.Second
	// placeWithin is how long a place is waited for, since this peer may be a little behind the last.
	placeWithin = 500 * time.Millisecond
)

var (
	errBehind   = errors.New("the browser cannot keep up")
	errCaughtUp = errors.New("the browser keeps up again")
)

// playWhole sends the reel. It returns errBehind if the browser cannot keep up.
func (s *session) playWhole(ctx context.Context, r *reel, o order) error {
	splice, next, err := s.answer(ctx, r, o)
	began := time.Now()
	var told feed.Tracks
	for ; err == nil; err = s.idle(ctx) {
		view, now := r.view(), time.Now()
		if splice == nil {
			var index int
			splice, index = join(view.entries)
			next, began = view.first+int64(index), now
			s.wire.opening = began.Add(catchUpWithin)
		}
		var unit []byte
		if !view.tracks.Equal(told) {
			told, unit = view.tracks, view.tracks.Append(nil)
		}
		switch {
		case next < view.first:
			return errBehind
		case splice != nil && next < view.end():
			e := view.entries[next-view.first]
			if now.After(when.Later(e.at.Add(mostBehind), began.Add(catchUpWithin))) {
				return errBehind
			}
			unit, next = splice.append(unit, e), next+1
		case unit == nil:
			s.wire.opening = time.Time{}
			err = s.await(ctx, view.changed, aliveEvery)
		}
		if len(unit) > 0 {
			err = s.wire.unit(ctx, unit, splice.place())
		}
		if err != nil {
			break
		}
	}
	return err
}

// answer tells the browser whether its feed goes on. If so, it returns the splice and the number of its first entry.
func (s *session) answer(ctx context.Context, r *reel, o order) (*splice, int64, error) {
	for giveUp := time.Now().Add(placeWithin); o.from != nil && time.Now().Before(giveUp); {
		view := r.view()
		if splice, index := resume(view.entries, *o.from); splice != nil {
			return splice, view.first + int64(index), s.wire.begin(ctx, kindContinue, o.turn)
		}
		if err := s.await(ctx, view.changed, time.Until(giveUp)); err != nil {
			return nil, 0, err
		}
	}
	return nil, 0, s.wire.begin(ctx, kindNew, o.turn)
}

// thinner chooses the pictures to leave out: from one that is late to the end of its group.
type thinner struct {
	begun, omitting bool
	// omittedAt is when it last left one out, and atKey is set by each keyframe.
	omittedAt time.Time
	atKey     bool
}

func (t *thinner) omit(key bool, at time.Time) bool {
	now := time.Now()
	late := now.Sub(at) > thinBehind
	if key {
		t.omitting = late && t.begun // a feed must open with a picture
		t.begun, t.atKey = true, true
	} else {
		t.omitting = t.omitting || late
	}
	if t.omitting {
		t.omittedAt = now
	}
	return t.omitting
}

// playThinned cuts the stream for this browser alone, at its pace. It returns errCaughtUp once that leaves nothing out.
func (s *session) playThinned(ctx context.Context, o order) error {
	const packetsAtOnce = 8 // so that lateness is judged picture by picture
	opening, cancel := context.WithTimeout(ctx, aliveEvery)
	defer cancel()
	reader, err := s.service.config.Library.Open(opening, s.stream, stream.LastKeyframe)
	if err != nil {
		return errCaughtUp // the reel waits for the stream
	}
	defer reader.Close()
	if err := s.wire.begin(ctx, kindNew, o.turn); err != nil {
		return err
	}
	thin := thinner{omittedAt: time.Now()}
	writer := feed.NewWriter(unitWriter{ctx, s.wire}, reader.Media, o.wishes)
	writer.Omit(thin.omit)
	err = play.Pump(ctx, reader, func(packets []stream.Packet) error {
		for some := range slices.Chunk(packets, packetsAtOnce) {
			thin.atKey = false
			if err := writer.Write(some); err != nil {
				return err
			}
			// Just after a keyframe, the new feed has little to send twice.
			if thin.atKey && time.Since(thin.omittedAt) > wholeAfter {
				return errCaughtUp
			}
		}
		return s.idle(ctx)
	}, func(now time.Time) error {
		if err := writer.Idle(now); err != nil {
			return err
		}
		return s.idle(ctx)
	})
	if errors.Is(err, stream.ErrEnded) {
		return errCaughtUp
	}
	return err
}

// unitWriter sends each write as a unit that leads to no place.
type unitWriter struct {
	ctx  context.Context
	wire *wire
}

func (w unitWriter) Write(data []byte) (int, error) { return len(data), w.wire.unit(w.ctx, data, nil) }
