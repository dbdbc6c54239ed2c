package viewers

import (
	"context"
	"encoding/binary"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/bluenviron/mediacommon/v2/pkg/formats/fmp4"

	"charms/internal/simnet"
	"charms/internal/testenv/rtctest"
	"charms/peer/internal/play/playtest"
	"charms/peer/internal/uplink"
	"charms/protocol"
)

const lecture protocol.StreamName = "physics"

// testPeer is a Service on a simulated machine, whose dish hears the clip.
type testPeer struct {
	*Service
	t        *testing.T
	machine  *simnet.Machine
	library  *playtest.Library
	uplink   *uplink.Uplink
	told     chan protocol.Body
	sessions protocol.SessionID
}

func startPeer(t *testing.T, internet *simnet.Internet) *testPeer {
	p := &testPeer{
		t: t, machine: internet.Machine(simnet.SiteConfig{NAT: simnet.FullCone}),
		library: playtest.NewLibrary(), uplink: uplink.New(time.Now()), told: make(chan protocol.Body, 64),
	}
	stun := rtctest.STUN(t, internet)
	p.Service = New(Config{
		Library: p.library, Uplink: p.uplink, Max: 3, Network: p.machine, STUN: func() netip.AddrPort { return stun },
		Send: func(body protocol.Body) { p.told <- body }, Log: slog.New(slog.DiscardHandler),
	})
	t.Cleanup(p.Close)
	clip := playtest.Clip(time.Minute, 1)
	clip.Loop(t, p.library.Publish(lecture, clip.Media))
	return p
}

// testLink does what the page's link.js does.
type testLink struct {
	browser *rtctest.Browser
	session protocol.SessionID
	screen  *screen
	turn    uint32
	beats   atomic.Int64
}

// connect returns a link that stands by.
func (p *testPeer) connect(home *simnet.Machine, s *screen) *testLink {
	ctx, cancel := context.WithTimeout(p.t.Context(), 10*time.Second)
	defer cancel()
	browser, err := rtctest.New(ctx, home, netip.Addr{}, netip.AddrPort{})
	if err != nil {
		p.t.Fatal(err)
	}
	p.t.Cleanup(browser.Close)
	p.sessions++
	if !p.Start(&protocol.Viewer{Session: p.sessions, Stream: lecture, Offer: browser.Offer}) {
		p.t.Fatal("the peer is full")
	}
	if err := browser.Connect(ctx, (<-p.told).(*protocol.ViewerAnswer).Answer); err != nil {
		p.t.Fatal(err)
	}
	l := &testLink{browser: browser, session: p.sessions, screen: s}
	_ = browser.Send([]byte("pause 0 -"))
	go l.read()
	return l
}

func (l *testLink) play() {
	l.screen.mu.Lock()
	defer l.screen.mu.Unlock()
	if old := l.screen.from; old != nil {
		old.turn++
		_ = old.browser.Send(fmt.Appendf(nil, "pause %d -", old.turn))
	}
	l.turn++
	l.screen.from, l.screen.started = l, false
	_ = l.browser.Send(fmt.Appendf(nil, "play %d - %x", l.turn, l.screen.place))
}

func (l *testLink) read() {
	var unit []byte
	var got, acked int
	var ackedAt time.Time
	for s := l.screen; ; {
		message, err := l.browser.Receive()
		if err != nil {
			return
		}
		s.mu.Lock()
		switch kind := message[0]; {
		case kind == kindBeat:
			l.beats.Add(1)
		case s.from != l:
		case kind == kindNew:
			s.started, s.feeds, unit = true, s.feeds+1, nil
		case kind == kindContinue:
			s.started, unit = true, nil
		case kind == kindPiece:
			unit = append(unit, message[1:]...)
		case kind == kindLast && s.started:
			s.place = slices.Clone(message[2 : 2+message[1]])
			s.take(append(unit, message[2+message[1]:]...))
			unit = nil
		}
		s.mu.Unlock()
		if got += len(message); got-acked >= 8192 || time.Since(ackedAt) >= 100*time.Millisecond {
			acked, ackedAt = got, time.Now()
			_ = l.browser.Send(fmt.Append(nil, "got ", got))
		}
	}
}

// screen checks a feed as a browser's media source would.
type screen struct {
	mu      sync.Mutex
	from    *testLink
	started bool
	place   []byte
	ends    [3]uint64 // by track ID
	seen
}

type seen struct {
	feeds, periods, pictures, stills, sounds int
	// breaks counts the runs that do not follow the one before them to the tick.
	breaks int
	// pause is the longest time without sound.
	pause   time.Duration
	soundAt time.Time
}

func (s *screen) take(feed []byte) {
	for len(feed) > 0 {
		kind, body := feed[0], feed[5:5+binary.BigEndian.Uint32(feed[1:])]
		feed = feed[5+len(body):]
		var parts fmp4.Parts
		switch {
		case kind == 'P':
			s.periods, s.ends = s.periods+1, [3]uint64{}
		case kind != 'M' || string(body[4:8]) != "moof":
		case parts.Unmarshal(body) != nil:
			s.breaks++
		default:
			for _, run := range parts[0].Tracks {
				s.takeRun(run)
			}
		}
	}
}

func (s *screen) takeRun(run *fmp4.PartTrack) {
	const soundID, stillSize = 2, 40
	if end := s.ends[run.ID]; end != 0 && end != run.BaseTime || end == 0 && run.Samples[0].IsNonSyncSample {
		s.breaks++
	}
	s.ends[run.ID] = uint64(endOf(*run))
	for _, sample := range run.Samples {
		switch {
		case run.ID == soundID:
			if !s.soundAt.IsZero() {
				s.pause = max(s.pause, time.Since(s.soundAt))
			}
			s.sounds, s.soundAt = s.sounds+1, time.Now()
		case len(sample.Payload) < stillSize:
			s.stills++
		default:
			s.pictures++
		}
	}
}

// over returns what is seen in a time.
func (s *screen) over(span time.Duration) seen {
	s.mu.Lock()
	s.seen = seen{soundAt: s.soundAt}
	s.mu.Unlock()
	time.Sleep(span)
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.seen
}
