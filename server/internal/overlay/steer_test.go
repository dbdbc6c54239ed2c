package overlay

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"charms/protocol"
	"charms/server/internal/live"
	"charms/server/internal/overlay/air"
	"charms/server/internal/overlay/graph"
	"charms/server/internal/overlay/probes"
	"charms/server/internal/overlay/programme"
)

func TestHostsAreMovedOffARelayerThatGoes(t *testing.T) {
	for name, goes := range map[string]func(w *world, p *peer){
		"leave":  func(_ *world, p *peer) { p.say(&protocol.Leave{}) },
		"drain":  func(w *world, p *peer) { p.Drained = true; w.o.NodeChanged(w.now, p.Member) },
		"revoke": func(w *world, p *peer) { p.Revoked = true; w.o.NodeChanged(w.now, p.Member) },
	} {
		w := newWorld(t)
		first := w.dish()
		rooms := []*peer{w.joined(noRelay), w.joined(noRelay)}
		second := w.dish()
		w.run(time.Second)
		goes(w, first)
		for range 100 {
			if w.run(10 * time.Millisecond); name != "revoke" && !rooms[0].playing() {
				t.Fatalf("%s: the old link was closed before the new one played", name)
			}
		}
		for _, room := range rooms {
			if w.expectParent(room, second); len(room.links) != 1 {
				t.Errorf("%s: %v still has %d links", name, room, len(room.links))
			}
		}
	}
}

func TestAHostThatChangesItsAddressGetsFreshSessions(t *testing.T) {
	w := newWorld(t)
	w.dish()
	room := w.joined()
	old := room.main.ID
	room.addr = netip.MustParseAddr("198.51.100.9")
	room.connect()
	if w.run(400 * time.Millisecond); !room.playing() || room.main.ID == old {
		t.Error("the host does not play over a new session")
	}
}

func TestSessionsOutliveAControlConnection(t *testing.T) {
	w := newWorld(t)
	dish := w.dish()
	room := w.joined()
	dish.hangUp()
	late := w.joined()
	w.run(5 * time.Minute)
	w.expectParent(room, dish)
	w.expectParent(late, room)
}

func TestARestartRearrangesNothing(t *testing.T) {
	w := newWorld(t)
	w.lastResort()
	w.dish(maxHosts(3))
	w.dish(maxHosts(3))
	for range 12 {
		w.joined(maxHosts(3))
	}
	blocked := w.joined(udpBlocked)
	w.run(5 * time.Minute)
	before := w.opened
	w.restart(2 * time.Second)
	w.run(2500 * time.Millisecond)
	w.expectTruth()
	if w.opened != before || !w.tunnels[blocked.main.ID] {
		t.Errorf("%d sessions were opened; the tunnel is open: %v", w.opened-before, w.tunnels[blocked.main.ID])
	}
	if late := w.joined(); !late.playing() {
		t.Error("a new host was kept waiting")
	}
}

func TestANodeCannotSpeakForAnother(t *testing.T) {
	w := newWorld(t)
	last, dish := w.lastResort(), w.dish()
	room, liar := w.joined(), w.joined(noRelay)
	id := room.main.ID
	liar.say(&protocol.SessionState{Session: id, State: protocol.Lost})
	liar.say(&protocol.Switched{Stream: lecture, To: id})
	liar.say(&protocol.Withdraw{Stream: lecture})
	liar.say(&protocol.Resume{Requests: []protocol.Request{{Stream: lecture}}, Sessions: []protocol.SessionState{
		{Session: id, Stream: lecture, Side: protocol.SideHost, Peer: dish.ID, Role: protocol.Main, State: protocol.Active},
		{Session: 7, Stream: lecture, Side: protocol.SideRelayer, Peer: room.ID, Role: protocol.Main, State: protocol.Active},
	}})
	if w.run(time.Second); room.main == nil || room.main.ID != id || w.session(id).Host.Node.ID != room.ID || w.session(7) != nil {
		t.Fatal("another's session was touched")
	}

	// After a restart a claim is held only until the other end is back, and opens no tunnel.
	w.boot()
	for _, p := range w.peers {
		p.online = false
	}
	liar.links = []*link{{Session: &protocol.Session{ID: 8, Side: protocol.SideHost, Peer: last.ID, Tunnel: true}, open: true}}
	liar.connect()
	if w.run(time.Second); w.session(8) == nil || w.tunnels[8] {
		t.Error("the claim was not held, or opened a tunnel")
	}
	last.connect()
	if w.run(time.Second); w.session(8) != nil || liar.link(8) != nil {
		t.Error("a false claim outlived the other end's Resume")
	}
}

func TestOnlyTheRightEndMovesASessionOn(t *testing.T) {
	w := newWorld(t)
	w.dish()
	w.dish()
	other := w.joined(func(p *peer) { p.wants = false })
	room := w.host(noRelay)
	w.run(latency)
	opening := w.seat(room).Order()[0]
	for range 2 {
		w.o.Handle(w.now, other.ID, &protocol.Primed{Session: opening.ID})
		w.o.Handle(w.now, other.ID, &protocol.SessionState{Session: opening.ID, Side: protocol.SideHost, State: protocol.Active})
	}
	if w.run(latency); len(received[*protocol.Punch](room)) > 0 || opening.State != graph.Opening {
		t.Error("a third node has opened the session")
	}

	w.run(time.Minute)
	backup := w.seat(room).UpFrom(w.seat(room.backup()))
	room.backup().say(&protocol.Switched{Stream: lecture, From: room.main.ID, To: backup.ID, Cause: protocol.CauseSilence})
	if w.run(time.Second); backup.Role() != graph.Backup || w.count(live.EventFailover) > 0 {
		t.Error("a relayer has switched for its host")
	}
}

func TestTheLongestCatalogFitsAMessage(t *testing.T) {
	w := newWorld(t)
	media := protocol.Media{Title: strings.Repeat(`"`, 256), Tracks: video.Tracks}
	for range 10 {
		dish := w.dish()
		for i := range graph.MaxSeats - 1 {
			name := fmt.Sprint(strings.Repeat(`"`, protocol.MaxNameLength-5), dish.ID, "-", i)
			w.o.Handle(w.now, dish.ID, &protocol.Offer{Stream: protocol.StreamName(name), Source: true, Media: media, Rate: mega})
		}
	}
	catalog := w.o.seats.Catalog(w.o.g.Node(w.host().ID))
	if _, err := protocol.Marshal(protocol.Message{Body: catalog}); err != nil || len(catalog.Streams) != air.MaxCatalog {
		t.Errorf("%d streams are listed: %v", len(catalog.Streams), err)
	}
}

func TestASessionWithARevokedNodeIsNotAdopted(t *testing.T) {
	w := newWorld(t)
	dish := w.dish()
	room := w.joined()
	room.Revoked = true
	w.boot()
	room.online = false
	dish.connect()
	if w.run(100 * time.Millisecond); len(dish.links) != 0 {
		t.Error("the dish still feeds the revoked host")
	}
}

func TestOffersAndRequestsAreChecked(t *testing.T) {
	w := newWorld(t)
	dish, room := w.dish(), w.joined()
	limited := w.dish(func(p *peer) { p.Streams = []protocol.StreamName{lecture} })
	audio := protocol.Media{Tracks: []protocol.Track{{Kind: "audio", Formats: []protocol.Format{{PayloadType: 0}}}}}
	for _, c := range []struct {
		from *peer
		body protocol.Body
		want protocol.ErrorCode
	}{
		{room, &protocol.Offer{Stream: "own", Source: true, Media: video}, protocol.CodeForbidden},
		{limited, &protocol.Offer{Stream: "other", Source: true, Media: video}, protocol.CodeForbidden},
		{limited, &protocol.Request{Stream: "other"}, protocol.CodeForbidden},
		{limited, &protocol.Offer{Stream: lecture, Source: true, Media: audio}, protocol.CodeConflict},
		{dish, &protocol.Offer{Stream: "empty", Source: true}, protocol.CodeMalformed},
		{room, &protocol.Request{Stream: "a\nb"}, protocol.CodeMalformed},
	} {
		w.run(time.Second)
		c.from.got = nil
		c.from.say(c.body)
		w.run(time.Second)
		if got := received[*protocol.Error](c.from); len(got) != 1 || got[0].Code != c.want {
			t.Errorf("%+v from %v: got %v, want %s", c.body, c.from, got, c.want)
		}
	}

	renamed := video
	renamed.Title = "Algebra"
	dish.say(&protocol.Offer{Stream: lecture, Source: true, Media: renamed, Rate: dish.rate})
	dish.say(&protocol.Offer{Stream: "other", Source: true, Media: audio})
	limited.say(&protocol.Browse{})
	w.run(time.Second)
	if got := received[*protocol.Describe](room); len(got) != 1 || got[0].Media.Title != "Algebra" {
		t.Errorf("the host was sent %v", got)
	}
	if got := received[*protocol.Catalog](limited); len(got) != 1 || len(got[0].Streams) != 1 || got[0].Streams[0].Title != "Algebra" {
		t.Errorf("the catalog is %v", got)
	}
	for i := range 2 * graph.MaxSeats {
		room.say(&protocol.Request{Stream: protocol.StreamName(rune('一' + i))})
	}
	if w.run(time.Second); len(w.o.g.Node(room.ID).Seats) != graph.MaxSeats {
		t.Errorf("the host has %d seats", len(w.o.g.Node(room.ID).Seats))
	}
}

func TestAnEventIsPunchedEarlyAndTornDownAtItsEnd(t *testing.T) {
	w := newWorld(t)
	idle := func(p *peer) { p.wants = false }
	dish := w.dish(maxHosts(1), func(p *peer) { p.rate = 0 })
	first, second := w.host(idle), w.host(idle)
	start := w.now.Add(time.Hour)
	w.o.ScheduleChanged(w.now, []live.Booking{{ID: 1, Stream: lecture, Start: start, End: start.Add(time.Hour), Hosts: []protocol.NodeID{first.ID, second.ID}}})
	if w.run(time.Hour - programme.LeadTime - time.Second); first.wants {
		t.Fatal("subscribed too early")
	}
	if w.run(programme.LeadTime); first.depth()+second.depth() != 3 {
		t.Fatalf("before the first packet the depths are %d and %d", first.depth(), second.depth())
	}
	hear := func(rate protocol.Rate) {
		dish.rate = rate
		dish.say(dish.offer())
		dish.flow()
		w.run(2 * time.Second)
	}
	hear(2 * mega)
	unbooked := w.joined()
	w.run(time.Hour)
	if first.wants || len(w.sessions()) > 0 || unbooked.waiting != "the event has ended" {
		t.Fatalf("%d sessions are left, and the host was told %q", len(w.sessions()), unbooked.waiting)
	}
	dish.connect()
	w.expectQuiet(time.Minute)
	hear(0)
	if hear(2 * mega); !unbooked.playing() {
		t.Error("the stream did not come back with the next broadcast")
	}
}

func TestAnEndedStreamCanBeResumed(t *testing.T) {
	w := newWorld(t)
	w.dish(maxHosts(1))
	rooms := []*peer{w.joined(), w.joined()}
	if w.o.EndStream(w.now, "unknown") || w.o.ResumeStream(w.now, lecture) || !w.o.EndStream(w.now, lecture) {
		t.Fatal("wrong answers")
	}
	if w.expectQuiet(time.Minute); slices.ContainsFunc(rooms, (*peer).playing) {
		t.Fatal("the stream still plays")
	}
	w.o.ResumeStream(w.now, lecture)
	if w.run(time.Second); !rooms[0].playing() || !rooms[1].playing() {
		t.Error("the stream did not come back")
	}
}

func TestCancellingAnEventReleasesItsHostsAndLeavesTheStream(t *testing.T) {
	w := newWorld(t)
	w.dish()
	booked, other := w.joined(func(p *peer) { p.wants = false }), w.joined()
	w.o.ScheduleChanged(w.now, []live.Booking{{ID: 1, Stream: lecture, Start: w.now, End: w.now.Add(time.Hour), Hosts: []protocol.NodeID{booked.ID}}})
	if w.run(time.Second); !booked.playing() {
		t.Fatal("the booked host does not play")
	}
	w.o.ScheduleChanged(w.now, nil)
	if w.run(2 * time.Hour); booked.playing() || !other.playing() {
		t.Errorf("playing: booked %v, other %v", booked.playing(), other.playing())
	}
}

func TestUplinkProbesTakeTurns(t *testing.T) {
	w := newWorld(t)
	school := netip.MustParseAddr("198.51.100.7")
	a, b, c, d := w.host(at(school, 1), uplink(0)), w.host(at(school, 1), uplink(0)), w.host(uplink(0)), w.host(uplink(0))
	dish := w.dish(uplink(0))
	expect := func(want ...*peer) {
		t.Helper()
		w.run(time.Second)
		var got []*peer
		for _, p := range w.peers {
			if len(received[*protocol.MeasureGrant](p)) > 0 {
				got = append(got, p)
			}
			p.got = nil
		}
		if !slices.Equal(got, want) {
			t.Fatalf("granted to %v, want %v", got, want)
		}
	}
	for _, p := range w.peers {
		p.say(&protocol.MeasureRequest{})
	}
	expect(a, c)
	c.say(&protocol.Measured{})
	expect(dish)
	dish.kill()
	expect(d)
	w.run(probes.TurnLength - 3*time.Second)
	expect(b)

	remote := w.add(protocol.RoleProbe)
	w.run(time.Second)
	c.say(&protocol.MeasureRequest{})
	expect(c, remote)
}
