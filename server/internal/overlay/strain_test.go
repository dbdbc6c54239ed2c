package overlay

import (
	"slices"
	"strings"
	"testing"
	"time"

	"charms/protocol"
	"charms/server/internal/live"
)

func (p *peer) lacks(tracks int) {
	offer := p.offer()
	offer.MissingTracks = tracks
	p.say(offer)
}

func TestADishThatLacksATrackFeedsNobodyWhileAnotherHasAll(t *testing.T) {
	w := newWorld(t)
	deaf := w.dish()
	deaf.lacks(1)
	room := w.joined(noRelay)
	w.expectParent(room, deaf)

	whole := w.dish(rtt(400 * time.Millisecond))
	w.run(2 * time.Second)
	late := w.joined(noRelay)
	if deaf.hosts() > 0 || room.backup() != nil || !room.playing() || !late.playing() {
		t.Fatalf("the dish that lacks a track feeds %d hosts, and %v stands by", deaf.hosts(), room.backup())
	}

	whole.unplug()
	w.run(5 * time.Second)
	w.expectParent(room, deaf)
	w.dish()
	w.run(2 * time.Second)
	deaf.lacks(0)
	if w.run(10 * time.Second); room.backup() != deaf && room.parent() != deaf {
		t.Error("the mended dish is not used")
	}
}

func TestARelayerThatIsShortOfCPUKeepsItsHostsAndGetsNoMore(t *testing.T) {
	w := newWorld(t)
	busy := w.dish()
	first := w.joined(noRelay)
	busy.profile.Overloaded = true
	busy.sayProfile()
	second := w.joined(noRelay)
	if w.expectParent(first, busy); !strings.Contains(second.waiting, "short of CPU") {
		t.Errorf("the second host was told %q", second.waiting)
	}
	busy.profile.Overloaded = false
	busy.sayProfile()
	w.run(time.Second)
	w.expectParent(second, busy)
}

func TestRelayersAtLikeDistancesArePreferred(t *testing.T) {
	from := func(east, west int) option {
		return func(p *peer) {
			p.profile.Landmarks = []protocol.Landmark{{Node: 101, RTT: time.Duration(east) * time.Millisecond}, {Node: 102, RTT: time.Duration(west) * time.Millisecond}}
		}
	}
	w := newWorld(t)
	far := rtt(150 * time.Millisecond)
	eastern, western := w.dish(far, from(20, 280)), w.dish(far, from(280, 20))
	for range 3 {
		w.expectParent(w.joined(noRelay, far, from(270, 30)), western)
		w.expectParent(w.joined(noRelay, far, from(30, 270)), eastern)
	}
}

// Trouble everywhere has a common cause, such as a saturated machine, and moves would add to it.
func TestTroubleEverywhereMovesFew(t *testing.T) {
	// The first relayers to call themselves narrow are left at once, since their hosts would be thinned.
	for health, most := range map[protocol.Health]int{protocol.Degraded: 0, protocol.Narrow: 15} {
		w := newWorld(t)
		w.dish(maxHosts(5))
		for range 40 {
			w.host(maxHosts(5))
		}
		w.run(10 * time.Second)
		before := w.count(live.EventMove)
		for range 8 {
			for _, room := range w.peers[1:] {
				room.report(health)
			}
			w.run(2 * time.Second)
		}
		if moves := w.count(live.EventMove) - before; moves > most {
			t.Errorf("%d of 40 hosts that are %s were moved in 16 s", moves, health)
		}
		w.expectAllPlay(w.peers[1:])
	}
}

func TestThePictureCountsSharesThinningAndRoom(t *testing.T) {
	w := newWorld(t)
	for range 4 {
		w.dish(shares, uplink(2200*kilo))
	}
	room := w.joined(shares, noRelay)
	room.say(&protocol.Report{Streams: []protocol.StreamReport{{Stream: lecture, Thinning: protocol.ThinSlides}}})
	w.run(time.Second)
	p := w.o.Picture(w.now)
	mains := slices.DeleteFunc(slices.Clone(p.Sessions), func(s live.Session) bool { return s.Role != protocol.Main })
	if st := p.Streams[0]; st.Split != 1 || st.Thinned != 1 || len(mains) != 2 || mains[0].Share+mains[1].Share != protocol.WholeShare {
		t.Fatalf("the picture has %+v and the mains %+v", st, mains)
	}
	// The figure is a promise: just that many more are served.
	var more []*peer
	for range p.Streams[0].Room + 1 {
		more = append(more, w.joined(shares, noRelay))
	}
	if w.expectAllPlay(more[:len(more)-1]); len(more) == 1 || more[len(more)-1].playing() {
		t.Errorf("there is room for more than the %d that were named", len(more)-1)
	}
}
