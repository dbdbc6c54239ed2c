package overlay

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"charms/protocol"
	"charms/server/internal/live"
)

var crowdSize = flag.Int("crowd", 1000, "")

const kilo protocol.Rate = 1000

// copyRate is what one whole link of the lecture takes of an uplink.
const copyRate = 2160 * kilo

func (w *world) expectAllPlay(rooms []*peer) {
	w.t.Helper()
	for _, room := range rooms {
		if !room.dead && !room.playing() {
			w.t.Fatalf("%v does not play, and was told %q", room, room.waiting)
		}
	}
}

// overdrawn returns a peer whose hosts take more than a part of its uplink, or nil.
func (w *world) overdrawn(percent protocol.Rate) *peer {
	for _, p := range w.peers {
		if !p.dead && protocol.Rate(p.sends())*copyRate/16 > p.profile.Uplink*percent/100 {
			return p
		}
	}
	return nil
}

func thinOverlay(t tester, gap time.Duration) (*world, []*peer) {
	w := newWorld(t)
	w.dish(shares, uplink(8*mega))
	w.dish(shares, uplink(8*mega))
	var rooms []*peer
	for range 12 {
		rooms = append(rooms, w.host(shares, uplink(2400*kilo)))
		w.run(gap)
	}
	w.run(25 * time.Second)
	return w, rooms
}

func TestThinUplinksAddUp(t *testing.T) {
	for _, gap := range []time.Duration{0, 2 * time.Second} {
		w, rooms := thinOverlay(t, gap)
		w.expectAllPlay(rooms)
		if p := w.overdrawn(80); p != nil {
			t.Errorf("%v sends %d sixteenths", p, p.sends())
		}
		w.run(2 * time.Minute)
		w.expectTruth()
		w.expectQuiet(10 * time.Minute)

		before := w.opened
		w.restart(2 * time.Second)
		w.run(2500 * time.Millisecond)
		if w.expectTruth(); w.opened != before {
			t.Errorf("a restart opened %d sessions", w.opened-before)
		}
	}
}

func TestAThinOverlaySurvivesAnyDeathWithoutTheServer(t *testing.T) {
	for _, gap := range []time.Duration{0, 2 * time.Second} {
		for victim := range 12 {
			w, rooms := thinOverlay(t, gap)
			w.bootAlone()
			rooms[victim].unplug()
			w.run(time.Second)
			w.expectAllPlay(rooms)
			if p := w.overdrawn(100); p != nil {
				t.Errorf("gap %v: without %v, %v sends %d sixteenths", gap, rooms[victim], p, p.sends())
			}
			for _, p := range w.peers {
				p.connect()
			}
			w.run(time.Minute)
			w.expectAllPlay(rooms)
			if p := w.overdrawn(88); p != nil {
				t.Errorf("gap %v: a minute after the death of %v, %v still sends %d sixteenths", gap, rooms[victim], p, p.sends())
			}
		}
	}
}

func TestDishesThatAreAllTooThinServeAHostTogether(t *testing.T) {
	w := newWorld(t)
	for range 4 {
		w.dish(shares, uplink(1200*kilo))
	}
	room, released := w.joined(shares, noRelay), w.joined(noRelay)
	if !room.playing() || len(room.mains()) != 3 || room.backup() == nil {
		t.Fatalf("%d mains and the backup %v; told %q", len(room.mains()), room.backup(), room.waiting)
	}
	if len(released.links) > 0 || !strings.Contains(released.waiting, "upgrade") {
		t.Errorf("a released host has %d links, and was told %q", len(released.links), released.waiting)
	}
	room.parent().unplug()
	w.run(time.Minute)
	if p := w.overdrawn(80); !room.playing() || p != nil || w.count(live.EventFailover) != 1 {
		t.Errorf("playing: %v, overdrawn: %v, events: %+v", room.playing(), p, w.events)
	}

	wide := w.dish(shares)
	w.run(time.Minute)
	if w.expectParent(room, wide); len(room.mains()) != 1 {
		t.Errorf("the host keeps %d mains where one will do", len(room.mains()))
	}
	w.expectTruth()
}

func TestReleasedPeersGetWholeCopiesAndKeepFeeding(t *testing.T) {
	w := newWorld(t)
	dish := w.dish(shares, uplink(4*mega))
	released := w.joined(uplink(4 * mega))
	rooms := []*peer{w.joined(shares, uplink(2*mega)), w.joined(shares, noRelay)}
	w.expectParent(released, dish)
	w.expectParent(rooms[0], released)
	if w.expectAllPlay(rooms); released.sends() != 16 || len(rooms[1].mains()) != 2 {
		t.Errorf("the released peer sends %d sixteenths, and the last host has %d mains", released.sends(), len(rooms[1].mains()))
	}
}

func TestEachShareCountsAsAHost(t *testing.T) {
	w := newWorld(t)
	for range 2 {
		w.dish(shares, uplink(2600*kilo), maxHosts(1))
	}
	first, second := w.joined(shares, noRelay), w.joined(shares, uplink(mega))
	if w.run(time.Minute); !first.playing() || second.playing() {
		t.Errorf("playing: %v and %v", first.playing(), second.playing())
	}
}

func TestTheOrderOfArrivalWallsNobodyOut(t *testing.T) {
	for name, late := range map[string][]protocol.Rate{"strong": {20 * mega, mega, mega}, "thin": {2400 * kilo, 2400 * kilo, 2400 * kilo}} {
		w := newWorld(t)
		w.dish(shares, uplink(7600*kilo))
		rooms := []*peer{w.joined(shares, noRelay), w.joined(shares, noRelay), w.joined(shares, noRelay)}
		if name == "thin" {
			rooms[2].kill()
			rooms[0].profile.Relay = false
			w.peers[0].profile.Uplink = 5800 * kilo
			w.peers[0].sayProfile()
			late = []protocol.Rate{2400 * kilo}
		}
		for _, rate := range late {
			rooms = append(rooms, w.joined(shares, uplink(rate)))
		}
		w.run(10 * time.Second)
		w.expectAllPlay(rooms)
		if p := w.overdrawn(80); p != nil {
			t.Errorf("%s: %v sends %d sixteenths", name, p, p.sends())
		}
	}
}

// mixedCrowd has hosts with the given uplinks arrive in a random order, and returns how many the sum of the uplinks allows.
func mixedCrowd(t tester, size int, within time.Duration, uplinks []protocol.Rate) (w *world, allowed int) {
	w = newWorld(t)
	w.unchecked = true
	const dishUplink = 20 * mega
	w.dish(shares, uplink(dishUplink))
	w.dish(shares, uplink(dishUplink))
	w.run(time.Second)
	random, rates := rand.New(rand.NewPCG(1, 2)), make([]protocol.Rate, size)
	for i := range rates {
		rate := uplinks[random.IntN(len(uplinks))]
		rates[i] = rate * protocol.Rate(80+random.IntN(41)) / 100
		options := []option{shares, uplink(rates[i]), rtt(time.Duration(20+random.IntN(100)) * time.Millisecond)}
		if rate == 0 {
			options = append(options, noRelay)
		}
		w.after(within*time.Duration(i)/time.Duration(size), func() { w.host(options...) })
	}
	slices.Sort(rates)
	for usable := 2 * dishUplink * 8 / 10; allowed < size && usable >= copyRate; allowed++ {
		usable += rates[size-1-allowed]*8/10 - copyRate
	}
	return w, allowed
}

// delay is the longest way from a dish, where each link takes half of both ends' round trips to the server.
func (p *peer) delay(known map[*peer]time.Duration) time.Duration {
	if _, ok := known[p]; !ok {
		known[p] = 0
		for _, l := range p.mains() {
			r := p.w.peer(l.Peer)
			known[p] = max(known[p], r.delay(known)+(r.profile.RTT+p.profile.RTT)/2)
		}
	}
	return known[p]
}

func TestAMixedCrowdReachesWhatItsUplinksAllow(t *testing.T) {
	mixes := map[string][]protocol.Rate{
		"ample":  {0, 500 * kilo, mega, 2 * mega, 5 * mega, 20 * mega},
		"barely": {0, 500 * kilo, mega, mega, 2 * mega, 2400 * kilo, 5 * mega, 10 * mega},
		"scarce": {0, 500 * kilo, 500 * kilo, mega, mega, 2 * mega, 2400 * kilo, 8 * mega},
	}
	for _, name := range []string{"ample", "barely", "scarce"} {
		for _, within := range []time.Duration{time.Second, 2 * time.Minute} {
			if (testing.Short() || !testing.Verbose()) && (name != "barely" || within == time.Second) {
				continue // the others are figures for the manual
			}
			t.Run(fmt.Sprint(name, "/", within), func(t *testing.T) {
				w, allowed := mixedCrowd(t, *crowdSize, within, mixes[name])
				w.run(within + 2*time.Minute)
				w.check()
				var depths, links []int
				var delays []time.Duration
				known, backed := map[*peer]time.Duration{}, 0
				for _, p := range w.peers[2:] {
					if p.playing() {
						depths, links, delays = append(depths, p.depth()), append(links, len(p.mains())), append(delays, p.delay(known))
					}
					if p.backup() != nil {
						backed++
					}
				}
				slices.Sort(depths)
				slices.Sort(links)
				slices.Sort(delays)
				n := len(depths)
				t.Logf("%d of the %d that the uplinks allow play; median and most: depth %d, %d; delay %v, %v; mains %d, %d; %d have a backup; %d sessions were opened",
					n, allowed, depths[n/2], depths[n-1], delays[n/2], delays[n-1], links[n/2], links[n-1], backed, w.opened)
				percent := 90
				if name == "scarce" && within == time.Second {
					percent = 80 // weak hosts take places in the rush, and none that plays is put out for a stronger one
				}
				if p := w.overdrawn(80); n < allowed*percent/100 || p != nil {
					t.Errorf("too few play, or %v is overdrawn", p)
				}
			})
		}
	}
}
