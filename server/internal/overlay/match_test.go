package overlay

import (
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"charms/protocol"
	"charms/server/internal/live"
)

func TestAHostGetsAMainAndABackupAndThenRests(t *testing.T) {
	w := newWorld(t)
	a, b := w.dish(), w.dish()
	room := w.joined()
	main, backup := room.parent(), room.backup()
	if main == nil || backup == nil || main == backup {
		t.Fatalf("main %v, backup %v", main, backup)
	}
	if a.backup() != b || b.backup() != a {
		t.Error("the dishes do not fill for each other")
	}
	w.run(4 * time.Second)
	probes := func() int { return len(received[*protocol.ProbePath](a)) + len(received[*protocol.ProbePath](b)) }
	if probes() != 2 {
		t.Errorf("%d paths were probed in the first 5 s, want 2", probes())
	}
	w.expectQuiet(10 * time.Minute)
	if w.expectParent(room, main); probes() != 2 {
		t.Error("paths were probed again within ten minutes")
	}
	w.expectTruth()
}

func TestALoneRelayerIsNotProbed(t *testing.T) {
	w := newWorld(t)
	dish := w.dish()
	w.host()
	if w.run(time.Hour); len(received[*protocol.ProbePath](dish)) > 0 {
		t.Error("a path was probed with nothing to choose")
	}
}

func TestRelayersThatCannotServeArePassedOver(t *testing.T) {
	w := newWorld(t)
	w.dish(symmetric)
	w.dish(fullCone, uplink(mega))
	w.dish(fullCone, uplink(0))
	w.dish(fullCone, noRelay)
	room := w.joined(symmetric)
	p := w.o.Picture(w.now)
	if room.waiting == "" || len(p.Waiting) != 1 || len(p.Waiting[0].PassedOver) != 4 {
		t.Fatalf("told %q; the picture has %+v", room.waiting, p.Waiting)
	}
	for i, want := range []string{"no direct link", "no room", "not been measured", "does not relay"} {
		if got := p.Waiting[0].PassedOver[i].Reason; !strings.Contains(got, want) {
			t.Errorf("relayer %d was passed over since %q, want %q", i+1, got, want)
		}
	}
	if len(p.Offers) != 2 {
		t.Errorf("offers: %+v, want the two that are willing and measured", p.Offers)
	}
	fit := w.dish(fullCone)
	w.run(300 * time.Millisecond)
	if w.expectParent(room, fit); len(received[*protocol.Waiting](room)) != 1 {
		t.Error("the same reason was sent twice")
	}
}

func TestWhatMakesTheBestRelayer(t *testing.T) {
	everywhere := func(p *peer) { p.Footprint = []netip.Prefix{netip.MustParsePrefix("198.18.0.0/15")} }
	deaf := func(p *peer) { p.rate = 0 }
	narrow := func(p *peer) { p.available = mega }
	for name, c := range map[string]struct{ worse, better []option }{
		"round trip":     {worse: []option{rtt(300 * time.Millisecond)}},
		"footprint":      {better: []option{everywhere, rtt(80 * time.Millisecond)}},
		"hearing":        {worse: []option{deaf}, better: []option{rtt(300 * time.Millisecond)}},
		"path bandwidth": {worse: []option{narrow}, better: []option{rtt(300 * time.Millisecond)}},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			w.dish(c.worse...)
			better := w.dish(c.better...)
			room := w.host()
			w.run(10 * time.Second)
			w.expectParent(room, better)
			w.run(time.Minute)
			w.expectQuiet(10 * time.Minute)
			w.expectParent(room, better)
		})
	}
}

func TestACandidateIsOpenedWhenMainAndBackupAreNarrow(t *testing.T) {
	w := newWorld(t)
	narrow := func(p *peer) { p.available = mega }
	w.dish(narrow)
	w.dish(narrow)
	room := w.host()
	w.run(300 * time.Millisecond)
	wide := w.dish(rtt(100 * time.Millisecond))
	w.run(10 * time.Second)
	w.expectParent(room, wide)
}

func TestAFailedPunchMovesOnAndIsRemembered(t *testing.T) {
	w := newWorld(t)
	near, far := w.dish(), w.dish(rtt(400*time.Millisecond))
	room := w.host()
	w.broken[[2]*peer{near, room}] = true
	w.run(2 * time.Second)
	w.expectParent(room, far)
	w.run(20 * time.Minute)
	if n := w.count(live.EventPunchFailed); n < 2 || n > 12 {
		t.Errorf("%d punches failed in 20 minutes, want a few with growing pauses", n)
	}
	delete(w.broken, [2]*peer{near, room})
	fullCone(room)
	room.sayProfile()
	if w.run(time.Second); room.backup() != near && room.parent() != near {
		t.Error("a new Profile did not clear the failure")
	}
}

func TestAChainStaysAChain(t *testing.T) {
	w := newWorld(t)
	chain := []*peer{w.dish(maxHosts(1))}
	for range 3 {
		chain = append(chain, w.joined(maxHosts(1)))
	}
	w.run(10 * time.Minute)
	for i, room := range chain[1:] {
		w.expectParent(room, chain[i])
	}
	if chain[2].backup() == nil || chain[3].backup() == nil {
		t.Error("a backup without room is better than none")
	}
	chain[1].say(&protocol.Leave{})
	w.run(time.Second)
	w.expectParent(chain[2], chain[0])
	w.expectParent(chain[3], chain[2])
}

func TestEveryHostOfATightTreeSurvivesAnyDeath(t *testing.T) {
	for name, gap := range map[string]time.Duration{"one by one": 400 * time.Millisecond, "all at once": 0} {
		for seed := range 12 {
			w := newWorld(t)
			w.dish(maxHosts(3))
			w.dish(maxHosts(3))
			var rooms []*peer
			for i := range 14 {
				rooms = append(rooms, w.host(maxHosts(3), rtt(time.Duration((i*7+3)*(seed+1)%40)*time.Millisecond)))
				w.run(gap)
			}
			for round := range 3 {
				w.run(10 * time.Second)
				slices.SortStableFunc(rooms, func(a, b *peer) int { return b.hosts() - a.hosts() })
				victim := rooms[seed%2]
				rooms = slices.DeleteFunc(rooms, func(p *peer) bool { return p == victim })
				parents := map[*peer]*peer{}
				for _, room := range rooms {
					parents[room] = room.parent()
				}
				victim.kill()
				w.run(410 * time.Millisecond) // too soon for the server to have helped
				for _, room := range rooms {
					if !room.playing() || parents[room] != victim && parents[room] != room.parent() {
						t.Fatalf("%s, seed %d, death %d: %v went from %v to %v", name, seed, round+1, room, parents[room], room.parent())
					}
				}
			}
		}
	}
}

func TestAnUnpluggedRelayerGetsNoNewSessions(t *testing.T) {
	w := newWorld(t)
	for range 3 {
		w.dish()
	}
	room := w.joined(noRelay)
	dead := room.parent()
	dead.unplug()
	w.run(600 * time.Millisecond)
	late := w.joined(noRelay)
	w.run(time.Second)
	if !room.playing() || room.backup() == nil || !late.playing() || late.backup() == nil {
		t.Errorf("%v and %v have no main and backup each", room, late)
	}
	if w.count(live.EventFailover) != 1 {
		t.Errorf("events: %+v", w.events)
	}
	w.run(time.Minute)
	if w.expectTruth(); w.o.g.Node(dead.ID) != nil {
		t.Error("the dead relayer is still in the picture")
	}
}

func TestLeavesMakeWayForHostsThatRelay(t *testing.T) {
	w := newWorld(t)
	w.dish(maxHosts(2))
	rooms := []*peer{w.joined(noRelay), w.joined(noRelay), w.joined(noRelay)}
	if !strings.Contains(rooms[2].waiting, "full") {
		t.Errorf("the third host was told %q", rooms[2].waiting)
	}
	rooms = append(rooms, w.host(maxHosts(2)))
	w.run(3 * time.Second)
	for _, room := range rooms {
		if !room.playing() {
			t.Errorf("%v does not play", room)
		}
	}
	w.expectTruth()
}

func TestTheStreamCrossesASitesLinkOnce(t *testing.T) {
	w := newWorld(t)
	dish := w.dish()
	w.run(time.Second)
	school := at(netip.MustParseAddr("198.51.100.7"), 1)
	for range 6 {
		w.host(school, uplink(0))
	}
	w.run(2 * time.Second)
	if dish.hosts() != 1 || slices.ContainsFunc(w.peers, func(p *peer) bool { return !p.playing() }) {
		t.Fatalf("the dish feeds %d of the school's hosts, or some do not play", dish.hosts())
	}
	w.peers[slices.IndexFunc(w.peers, func(p *peer) bool { return p.parent() == dish })].kill()
	if w.run(2 * time.Minute); dish.hosts() != 1 {
		t.Errorf("after a death the dish feeds %d of the school's hosts", dish.hosts())
	}
}

func TestSitesThatOnlyShareAnAddressAreNotNeighbours(t *testing.T) {
	w := newWorld(t)
	dish, provider := w.dish(), netip.MustParseAddr("198.51.100.7")
	w.joined(at(provider, 1))
	second := w.host(at(provider, 2))
	w.run(2 * time.Second)
	w.expectParent(second, dish)
	if w.run(30 * time.Minute); w.count(live.EventPunchFailed) > 25 {
		t.Errorf("%d punches failed", w.count(live.EventPunchFailed))
	}
}

func TestQuality(t *testing.T) {
	suffer := func(w *world, p *peer, health protocol.Health, d time.Duration) {
		for end := w.now.Add(d); w.now.Before(end); w.run(2 * time.Second) {
			p.report(health)
		}
	}
	for health, moves := range map[protocol.Health]bool{protocol.Degraded: true, protocol.Silent: true, protocol.Narrow: false, protocol.Repairing: false} {
		w := newWorld(t)
		w.dish()
		w.dish()
		room := w.joined()
		first := room.parent()
		suffer(w, room, health, 2*time.Second)
		w.expectParent(room, first)
		if suffer(w, room, health, 6*time.Second); (room.parent() != first) != moves {
			t.Errorf("%s: moved from %v to %v", health, first, room.parent())
		}
		if suffer(w, room, health, 15*time.Minute); w.count(live.EventMove) > 9 {
			t.Errorf("%s: the host was moved %d times", health, w.count(live.EventMove))
		}
	}

	w := newWorld(t)
	w.dish(maxHosts(1))
	narrow, below := w.joined(), w.joined()
	other := w.dish(maxHosts(1), rtt(time.Second))
	suffer(w, narrow, protocol.Narrow, 4*time.Second)
	w.expectParent(below, other)
}

func TestRelayersShedHostsWhenTheRateRises(t *testing.T) {
	w := newWorld(t)
	dish := w.dish(uplink(10 * mega))
	for range 4 {
		w.joined()
	}
	dish.rate = 4 * mega
	dish.say(dish.offer())
	if w.run(10 * time.Second); dish.hosts() > 2 {
		t.Errorf("an uplink of 10 Mbit/s feeds %d hosts at 4 Mbit/s", dish.hosts())
	}
	dish.rate = mega
	dish.say(dish.offer())
	if w.run(20 * time.Second); w.o.g.Stream(lecture).Rate != 4*mega {
		t.Error("the rate fell with a fade")
	}
	if w.run(20 * time.Second); w.o.g.Stream(lecture).Rate != mega {
		t.Error("the rate never fell")
	}
}
