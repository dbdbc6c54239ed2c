package overlay

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"charms/protocol"
	"charms/server/internal/live"
)

var schoolAddr = netip.MustParseAddr("198.51.100.7")

func servesBrowsers(p *peer) { p.profile.Browsers = 500 }
func asksForNothing(p *peer) { p.wants = false }

// browse adds a browser, and lets it be placed. Without an address it is at a home of its own.
func (w *world) browse(id live.LeafID, leaf live.Leaf) {
	if leaf.ID, leaf.Stream = id, lecture; !leaf.Addr.IsValid() {
		leaf.Addr = netip.AddrFrom4([4]byte{198, 19, 0, byte(id)})
	}
	w.o.Leaves(w.now).Set(leaf)
	w.run(100 * time.Millisecond)
}

// browsersOf lists those that play from a peer.
func (w *world) browsersOf(p *peer) (ids []live.LeafID) {
	for id, at := range w.placed {
		if at.Main == p.ID || at.LastResort == p.ID {
			ids = append(ids, id)
		}
	}
	slices.Sort(ids)
	return ids
}

func (w *world) expectBrowsers(p *peer, want ...live.LeafID) {
	w.t.Helper()
	if got := w.browsersOf(p); !slices.Equal(got, want) {
		w.t.Fatalf("%v serves the browsers %v, want %v; all are at %+v", p, got, want, w.placed)
	}
}

func (w *world) threeTablets() {
	w.run(time.Second)
	for id := range live.LeafID(3) {
		w.browse(id+1, live.Leaf{Addr: schoolAddr})
	}
}

func TestTabletsMoveToAHostThatStartsAfterThem(t *testing.T) {
	w := newWorld(t)
	dish := w.dish(servesBrowsers)
	w.threeTablets()
	w.expectBrowsers(dish, 1, 2, 3)
	for range 2 {
		school := w.host(servesBrowsers, asksForNothing, at(schoolAddr, 1))
		w.run(35 * time.Second)
		w.expectBrowsers(school, 1, 2, 3)
		w.expectQuiet(time.Minute)
		school.kill()
		w.run(time.Second)
		w.expectBrowsers(dish, 1, 2, 3)
	}
}

func TestTabletsThatWaitForALecturePlayFromTheirHost(t *testing.T) {
	w := newWorld(t)
	school := w.host(servesBrowsers, asksForNothing, at(schoolAddr, 1))
	w.threeTablets()
	w.dish(servesBrowsers)
	w.run(time.Second)
	w.expectBrowsers(school, 1, 2, 3)
}

func TestAHostThatTabletsCannotReachIsLeftAlone(t *testing.T) {
	w := newWorld(t)
	dish, school := w.dish(servesBrowsers), w.host(servesBrowsers, asksForNothing, at(schoolAddr, 1))
	w.run(time.Second)
	w.browse(1, live.Leaf{Addr: schoolAddr})
	tries, playing := 0, 0
	for range 120 {
		if at := w.placed[1]; at.Main == school.ID || at.Backup == school.ID {
			tries++
			w.o.Leaves(w.now).Failed(1, school.ID)
		}
		if w.run(5 * time.Second); school.wants {
			playing++
		}
	}
	w.expectBrowsers(dish, 1)
	if tries < 2 || tries > 7 || playing > 2*tries {
		t.Errorf("in ten minutes it was tried %d times, and had the stream for %d s", tries, 5*playing)
	}
}

func TestABrowserGetsALinkThatHadWorkedBackAtOnce(t *testing.T) {
	for _, noPeers := range []bool{false, true} {
		w := newWorld(t)
		last, from := w.lastResort(servesBrowsers), w.dish(servesBrowsers)
		if noPeers {
			from = last
		}
		w.run(time.Second)
		w.browse(1, live.Leaf{NoPeers: noPeers})
		for range 8 {
			w.run(time.Minute)
			w.o.Leaves(w.now).Failed(1, from.ID)
			w.run(2 * time.Second)
			w.expectBrowsers(from, 1)
		}
	}
}

func TestTheLastResortServesBrowsersWithinItsCapAndAfterHosts(t *testing.T) {
	w := newWorld(t)
	last, dish := w.lastResort(servesBrowsers, uplink(5*mega)), w.dish()
	w.run(time.Second)
	for id := range live.LeafID(4) {
		w.browse(id+1, live.Leaf{NoPeers: true})
	}
	w.expectBrowsers(last, 1, 2)
	if dish.hosts() != 1 || w.placed[3].Waiting == "" {
		t.Errorf("the dish sends %d copies, and the third browser is at %+v", dish.hosts(), w.placed[3])
	}
	room := w.joined(udpBlocked)
	w.expectParent(room, last)
	w.expectBrowsers(last, 1)
	room.wants = false
	room.say(&protocol.Release{Stream: lecture})
	w.o.Leaves(w.now).Remove(1)
	delete(w.placed, 1)
	w.run(3 * time.Second)
	w.expectBrowsers(last, 2, 3)
}

func TestABrowserKeepsItsPlaceWhenItAlsoAsksForTheLastResort(t *testing.T) {
	w := newWorld(t)
	dish := w.dish(servesBrowsers, uplink(3*mega))
	w.threeTablets()
	w.expectBrowsers(dish, 1)
	w.browse(3, live.Leaf{Addr: schoolAddr, Fallback: true})
	w.browse(2, live.Leaf{Addr: schoolAddr, Fallback: true})
	w.run(time.Minute)
	w.o.Leaves(w.now).Remove(1)
	delete(w.placed, 1)
	w.browse(4, live.Leaf{})
	w.expectBrowsers(dish, 2)
}
