package viewers

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"path"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/time/rate"

	"charms/internal/contain"
	"charms/internal/control"
	"charms/peer/internal/play/feed"
	"charms/peer/internal/play/fragments"
	"charms/peer/internal/uplink"
	"charms/protocol"
)

const (
	// A browser hears something every aliveEvery, and answers. goneAfter outlasts a stall of its Wi-Fi.
	aliveEvery, goneAfter = time.Second, 10 * time.Second
	// beatEvery is how soon a browser can tell that its other peer has stopped and this one has not.
	beatEvery = 100 * time.Millisecond
	// Each order to play, and each change of wishes, may cost a group of pictures. So only a few are taken up at once.
	playEvery, playBurst = 2 * time.Second, 8
	// A browser that sends more commands than this is cut off. Acknowledgements of 100 Mbit/s stay below it.
	commandsPerSecond, commandBurst = 2_000, 4_000
	// fileWithin covers a match and the first segments of HLS.
	fileWithin = 25 * time.Second
)

var errGone = errors.New("the browser has fallen silent")

// order is a browser's wish to play or pause. It sends these commands, as text:
//
//	got BYTES                  it has received that many so far
//	pause TURN WISHES          stand by
//	play TURN WISHES [PLACE]   send the feed, going on from a place if possible
//
// They may overtake each other, so only a later turn counts.
type order struct {
	turn   uint32
	play   bool
	wishes fragments.Wishes
	from   *place
}

func parseOrder(words []string) (o order, ok bool) {
	if len(words) < 3 || words[0] != "play" && words[0] != "pause" {
		return o, false
	}
	turn, err := strconv.ParseUint(words[1], 10, 32)
	o = order{turn: uint32(turn), play: words[0] == "play", wishes: feed.ParseWishes(words[2])}
	if len(words) > 3 {
		data, _ := hex.DecodeString(words[3]) // a place that cannot be read is as good as none
		o.from = parsePlace(data)
	}
	return o, err == nil
}

// session serves one stream to one browser.
type session struct {
	service *Service
	stream  protocol.StreamName
	wire    *wire
	// orders holds the latest that is not yet taken up, and ordered wakes whoever waits.
	orders  chan order
	ordered chan struct{}
	plays   *rate.Limiter
}

func newSession(s *Service, name protocol.StreamName, w *wire) *session {
	return &session{
		service: s, stream: name, wire: w, orders: make(chan order, 1), ordered: make(chan struct{}, 1),
		plays: rate.NewLimiter(rate.Every(playEvery), playBurst),
	}
}

// run returns why the session has ended.
func (s *session) run(ctx context.Context) error {
	ctx, stop := context.WithCancelCause(ctx)
	listened := make(chan struct{})
	go func() {
		defer close(listened)
		stop(contain.Run(s.service.config.Log, "a browser's commands", func() error { return s.listen(ctx, stop) }))
	}()
	context.AfterFunc(ctx, s.wire.conn.Close)
	defer func() {
		stop(nil)
		<-listened
	}()

	var current *reel
	var wishes fragments.Wishes
	defer func() { s.service.reels.release(current) }()
	for {
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case o := <-s.orders:
			if (o.play || o.wishes != wishes) && s.plays.Wait(ctx) != nil {
				return context.Cause(ctx)
			}
			next := s.service.reels.hold(s.stream, o.wishes)
			s.service.reels.release(current)
			current, wishes = next, o.wishes
			if err := s.follow(ctx, current, o); !errors.Is(err, errSuperseded) {
				stop(err)
			}
		}
	}
}

// errSuperseded ends the work for an order once the next has come.
var errSuperseded = errors.New("the browser has given another order")

// listen takes the browser's commands.
func (s *session) listen(ctx context.Context, stop func(error)) error {
	silence := time.AfterFunc(goneAfter, func() { stop(errGone) })
	defer silence.Stop()
	limiter, nextTurn := rate.NewLimiter(commandsPerSecond, commandBurst), uint32(0)
	_, throughServer := s.wire.conn.(feedConn)
	for {
		message, err := s.wire.conn.Receive()
		if err != nil {
			return fmt.Errorf("the browser's connection has ended: %w", err)
		}
		if !limiter.Allow() {
			return errors.New("the browser sends too much")
		}
		silence.Reset(goneAfter)
		words := strings.Fields(string(message))
		if len(words) == 2 && words[0] == "got" {
			bytes, _ := strconv.ParseInt(words[1], 10, 64) // 0 acknowledges nothing
			s.wire.acknowledge(bytes)
		} else if o, ok := parseOrder(words); ok && o.turn >= nextTurn {
			nextTurn = o.turn + 1
			select {
			case <-s.orders:
			default:
			}
			s.orders <- o
			nudge(s.ordered)
		} else if file, ok := strings.CutPrefix(string(message), control.FeedGet); ok && throughServer && nextTurn == 0 {
			silence.Stop() // the server watches over an HLS player
			if err := s.sendFile(ctx, file); err != nil {
				return err
			}
		}
	}
}

// follow carries an order out, and returns errSuperseded when the next has come.
func (s *session) follow(ctx context.Context, r *reel, o order) error {
	if !o.play {
		return s.standBy(ctx, r)
	}
	if s.wire.conn.IsLocal() {
		s.service.countNearby(s.stream, 1)
		defer s.service.countNearby(s.stream, -1)
	}
	for {
		if err := s.playWhole(ctx, r, o); !errors.Is(err, errBehind) {
			return err
		}
		if err := s.playThinned(ctx, o); !errors.Is(err, errCaughtUp) {
			return err
		}
		o.from = nil
	}
}

// idle is called between units. It returns errSuperseded, or else keeps the browser from taking the peer for dead.
func (s *session) idle(ctx context.Context) error {
	switch {
	case len(s.orders) > 0:
		return errSuperseded
	case time.Since(s.wire.sentAt) >= aliveEvery:
		return s.wire.signal(ctx, kindAlive)
	}
	return context.Cause(ctx)
}

// await returns once changed is closed, the next order has come, or a little time has passed.
func (s *session) await(ctx context.Context, changed <-chan struct{}, longest time.Duration) error {
	timer := time.NewTimer(longest)
	defer timer.Stop()
	select {
	case <-changed:
	case <-s.ordered:
	case <-timer.C:
	case <-ctx.Done():
	}
	return s.idle(ctx)
}

// standBy beats while the reel grows.
func (s *session) standBy(ctx context.Context, r *reel) error {
	for seen := int64(0); ; {
		view := r.view()
		wait, longest := view.changed, aliveEvery
		// A stream of which the browser can play nothing beats too, so that it asks and is told why.
		if view.end() > seen || view.end() == 0 && view.tracks.OmittedVideo+view.tracks.OmittedSound != "" {
			seen, wait, longest = view.end(), nil, beatEvery
			if err := s.wire.signal(ctx, kindBeat); err != nil {
				return err
			}
		}
		if err := s.await(ctx, wait, longest); err != nil {
			return err
		}
	}
}

// sendFile answers the server's request for a file of HLS.
func (s *session) sendFile(ctx context.Context, file string) error {
	var data []byte
	if path.Ext(file) == ".m3u8" {
		opening, cancel := context.WithTimeout(ctx, fileWithin)
		defer cancel()
		data, _ = s.service.hls.Playlist(opening, s.stream) // without one the player asks again
	} else {
		data = slices.Concat(s.service.hls.File(s.stream, path.Base(file))...)
	}
	for piece := range slices.Chunk(data, maxPiece) {
		if err := s.wire.uplink.Wait(ctx, uplink.Opening, len(piece)); err != nil {
			return err
		}
		if err := s.wire.conn.Send(piece); err != nil {
			return err
		}
	}
	return s.wire.conn.Send(nil)
}
