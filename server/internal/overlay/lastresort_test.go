package overlay

import (
	"strings"
	"testing"
	"time"

	"charms/protocol"
	"charms/server/internal/overlay/reach"
)

func TestEveryPairOfNetworksGetsTheStream(t *testing.T) {
	networks := map[string]option{"cone": fullCone, "strict": func(*peer) {}, "symmetric": symmetric, "blocked": udpBlocked}
	for dishNet, dishOption := range networks {
		for roomNet, roomOption := range networks {
			w := newWorld(t)
			last, dish := w.lastResort(), w.dish(dishOption)
			w.run(time.Second)
			room := w.host(roomOption, noRelay)
			if w.run(400 * time.Millisecond); !room.playing() {
				t.Errorf("%s to %s: nothing plays after 400 ms: %s", dishNet, roomNet, room.waiting)
			}
			w.run(10 * time.Second)
			direct := dishNet != "blocked" && roomNet != "blocked" && (dishNet != "symmetric" || roomNet != "symmetric")
			if (room.parent() == dish) != direct || last.wants == direct || room.backup() != nil {
				t.Errorf("%s to %s: fed by %v, backup %v, last resort subscribed: %v", dishNet, roomNet, room.parent(), room.backup(), last.wants)
			}
			w.expectQuiet(time.Minute)
			w.expectTruth()
		}
	}
}

func TestTheLastResortPullsOneCopyWithinItsCap(t *testing.T) {
	w := newWorld(t)
	last, dish := w.lastResort(uplink(5*mega)), w.dish()
	w.joined(udpBlocked)
	w.joined(udpBlocked)
	third := w.joined(udpBlocked)
	if last.hosts() != 2 || dish.hosts() != 1 || !strings.Contains(third.waiting, "blocks UDP") {
		t.Errorf("it feeds %d hosts, the dish %d; the third was told %q", last.hosts(), dish.hosts(), third.waiting)
	}
	session := received[*protocol.Session](dish)[0]
	if session.Seen != serverAddr || !session.Tunnel {
		t.Errorf("the dish was sent %+v", session)
	}
	for _, e := range session.Reach.Endpoints {
		if e.Addr.Addr().IsLoopback() {
			t.Errorf("the dish was sent to %v", e.Addr)
		}
	}
}

func TestAFullTreeIsNoCaseForTheLastResort(t *testing.T) {
	w := newWorld(t)
	last := w.lastResort()
	w.dish(maxHosts(1))
	w.joined(noRelay)
	second := w.joined(noRelay)
	if w.run(time.Minute); second.playing() || last.wants {
		t.Error("the last resort was used")
	}
}

func TestPortSearchesAreBoundedAndCanBeForbidden(t *testing.T) {
	for _, forbidden := range []bool{false, true} {
		w := newWorld(t)
		last, dish := w.lastResort(), w.dish()
		room := w.host(symmetric, func(p *peer) { p.profile.Reach.NoPortSearch = forbidden })
		w.broken[[2]*peer{dish, room}] = true
		w.run(30 * time.Minute)
		searches := 0
		for _, m := range received[*protocol.Session](room) {
			if m.Search {
				searches++
			}
		}
		if w.expectParent(room, last); forbidden && searches > 0 || !forbidden && (searches < reach.QuickSearches || searches > 12) {
			t.Errorf("forbidden %v: %d searches in half an hour", forbidden, searches)
		}
	}
}

func TestAHostWhosePunchesAllFailIsNotKeptWaiting(t *testing.T) {
	w := newWorld(t)
	last := w.lastResort()
	for range 10 {
		w.dish()
	}
	room := w.host()
	for _, dish := range w.peers[1:] {
		w.broken[[2]*peer{dish, room}] = true
	}
	w.run(10 * time.Second)
	w.expectParent(room, last)
	before := w.opened
	if w.run(10 * time.Minute); w.opened-before > 40 {
		t.Errorf("%d punches in ten minutes", w.opened-before)
	}
	clear(w.broken)
	if w.run(10 * time.Minute); room.parent() == last || !room.playing() {
		t.Errorf("the host is still fed by %v", room.parent())
	}
}
