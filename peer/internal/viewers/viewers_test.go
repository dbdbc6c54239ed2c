package viewers

import (
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"charms/internal/simnet"
	"charms/peer/internal/play/feed"
	"charms/protocol"
)

var lossy = simnet.Link{Delay: 20 * time.Millisecond, Loss: 0.02}

func home(internet *simnet.Internet, link simnet.Link) *simnet.Machine {
	return internet.Machine(simnet.SiteConfig{NAT: simnet.PortRestricted, Link: link})
}

func TestASecondPeerGoesOnAtTheVerySample(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		internet := simnet.New(1)
		peers, tablet, s := []*testPeer{startPeer(t, internet), startPeer(t, internet)}, home(internet, lossy), new(screen)
		links := []*testLink{peers[0].connect(tablet, s)}
		links[0].play()
		time.Sleep(3300 * time.Millisecond) // so that the second peer's period starts elsewhere
		links = append(links, peers[1].connect(tablet, s))
		time.Sleep(2 * time.Second)
		if beats := links[1].beats.Load(); beats < 10 {
			t.Errorf("the second peer beat %d times in two seconds", beats)
		}
		go func() {
			for i := range 8 {
				time.Sleep(1130 * time.Millisecond)
				links[(i+1)%2].play()
			}
		}()
		got := s.over(10 * time.Second)
		if got.feeds+got.periods+got.breaks+got.stills > 0 || got.pictures < 245 || got.pictures > 255 || got.sounds < 459 || got.sounds > 479 {
			t.Errorf("over eight switches: %+v", got)
		}
	})
}

func TestBrowsersShareOneCutAndJoinAtAKeyframe(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		internet := simnet.New(1)
		peer := startPeer(t, internet)
		for range 3 {
			s := new(screen)
			peer.connect(home(internet, lossy), s).play()
			if got := s.over(1700 * time.Millisecond); got.periods != 1 || got.breaks > 0 || got.pictures < 25 {
				t.Errorf("a newcomer saw %+v", got)
			}
		}
		if peer.library.Readers() != 1 || peer.Start(&protocol.Viewer{Session: 9}) {
			t.Errorf("%d readers, or a browser over the limit was taken", peer.library.Readers())
		}
	})
}

func TestASlowBrowserIsThinnedAndDelaysNobody(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		internet := simnet.New(1)
		narrow := simnet.Link{Delay: 20 * time.Millisecond, Down: 180_000, Queue: 300 * time.Millisecond}
		peer, tablet, slow, quick := startPeer(t, internet), home(internet, narrow), new(screen), new(screen)
		peer.connect(tablet, slow).play()
		peer.connect(home(internet, simnet.Link{}), quick).play()
		time.Sleep(10 * time.Second)
		got := slow.over(20 * time.Second)
		t.Logf("%+v", got)
		if got.sounds < 880 || got.pictures < 20 || got.stills < 100 || got.breaks+got.feeds > 0 || got.pause > 1500*time.Millisecond {
			t.Errorf("on a narrow link: %+v", got)
		}
		if got := quick.over(4 * time.Second); got.pictures < 99 || got.pause > 150*time.Millisecond {
			t.Errorf("beside it: %+v", got)
		}
		tablet.Site().SetLink(simnet.Link{Delay: narrow.Delay})
		time.Sleep(15 * time.Second)
		if got := slow.over(4 * time.Second); got.pictures < 99 || got.stills+got.breaks > 0 || peer.library.Readers() != 1 {
			t.Errorf("once the link is wide: %+v, with %d readers", got, peer.library.Readers())
		}
	})
}

func TestOnlyDistantBrowsersWaitForTheUplink(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		internet := simnet.New(1)
		peer, near, far := startPeer(t, internet), new(screen), new(screen)
		peer.uplink.SetRate(160_000)
		peer.connect(peer.machine.Site().Machine(), near).play()
		peer.connect(home(internet, simnet.Link{}), far).play()
		time.Sleep(8 * time.Second)
		if near, far := near.over(4*time.Second), far.over(4*time.Second); near.pictures < 99 || far.pictures > 70 || peer.Nearby(lecture) != 1 {
			t.Errorf("on the LAN %+v, and beyond it %+v", near, far)
		}
	})
}

func TestEveryEndLetsGoOfTheStream(t *testing.T) {
	for cause, c := range map[string]struct {
		end    func(*testPeer, *testLink, *simnet.Machine)
		within time.Duration
		told   int
	}{
		"dismissed": {func(p *testPeer, l *testLink, _ *simnet.Machine) { p.End(l.session) }, 0, 0},
		"orphaned":  {func(p *testPeer, _ *testLink, _ *simnet.Machine) { p.Reconnected() }, orphanedFor, 1},
		"gone":      {func(_ *testPeer, _ *testLink, m *simnet.Machine) { m.Crash() }, goneAfter, 1},
	} {
		t.Run(cause, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				internet := simnet.New(1)
				peer, tablet, s := startPeer(t, internet), home(internet, simnet.Link{}), new(screen)
				link := peer.connect(tablet, s)
				link.play()
				time.Sleep(2 * time.Second)
				c.end(peer, link, tablet)
				time.Sleep(c.within + 100*time.Millisecond)
				if got := s.over(time.Second); got.pictures > 0 || peer.library.Readers() > 0 || len(peer.told) != c.told {
					t.Errorf("%+v, with %d readers and %d messages", got, peer.library.Readers(), len(peer.told))
				}
			})
		})
	}
}

func TestNonsenseFromABrowserIsSkipped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		internet := simnet.New(1)
		peer, s := startPeer(t, internet), &screen{place: []byte("a place that no peer has ever given")}
		link := peer.connect(home(internet, simnet.Link{}), s)
		for _, command := range []string{"got -1", "got 99999999999", "got x", "play", "play x -", "get index.m3u8", "pause 0 %zz ff", " "} {
			_ = link.browser.Send([]byte(command))
		}
		link.play()
		if got := s.over(3 * time.Second); got.feeds != 1 || got.pictures < 50 {
			t.Errorf("got %+v", got)
		}
	})
}

func TestChangesOfWishesAreTakenUpSlowly(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		internet := simnet.New(1)
		peer := startPeer(t, internet)
		link, cuts := peer.connect(home(internet, simnet.Link{}), new(screen)), map[reelKey]bool{}
		for turn := range 100 {
			_ = link.browser.Send(fmt.Appendf(nil, "pause %d sound=%[1]d", turn+1))
			time.Sleep(30 * time.Millisecond)
			peer.reels.mu.Lock()
			for key := range peer.reels.byKey {
				cuts[key] = true
			}
			peer.reels.mu.Unlock()
		}
		if len(cuts) < playBurst || len(cuts) > playBurst+2 {
			t.Errorf("the stream was cut anew %d times in three seconds", len(cuts))
		}
	})
}

func TestAStreamIsCutInFewWays(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		peer := startPeer(t, simnet.New(1))
		var last *reel
		for sound := range 2 * maxReels {
			last = peer.reels.hold(lecture, feed.ParseWishes(fmt.Sprint("sound=", sound)))
			defer peer.reels.release(last)
		}
		time.Sleep(time.Second)
		if peer.library.Readers() != maxReels+1 || last.view().end() == 0 {
			t.Errorf("%d readers, and the last browser has %d fragments", peer.library.Readers(), last.view().end())
		}
	})
}
