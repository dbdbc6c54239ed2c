package overlay

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"charms/protocol"
	"charms/server/internal/live"
	"charms/server/internal/overlay/graph"
	"charms/server/internal/overlay/post"
	"charms/server/internal/overlay/session"
)

// bootAlone replaces the server, and leaves the peers away from it.
func (w *world) bootAlone() {
	endings := w.o.Picture(w.now).Endings
	w.boot()
	w.o.RestoreEndings(endings)
	for _, p := range w.peers {
		p.conn, p.online = p.conn+1, false
	}
}

// resumeWith connects a peer with a Resume that is not its true one.
func (p *peer) resumeWith(m protocol.Resume) {
	p.online = true
	p.w.o.Connect(p.w.now, Arrival{Member: p.Member, Acts: p.Role, Seen: p.addr})
	p.w.o.Handle(p.w.now, p.ID, &m)
}

func claimOf(id protocol.SessionID, name protocol.StreamName, side protocol.Side, other *peer) protocol.SessionState {
	return protocol.SessionState{Session: id, Stream: name, Side: side, Peer: other.ID, Role: protocol.Main, State: protocol.Active}
}

func TestInventedClaimsCloseNoSessionOfOthers(t *testing.T) {
	asking := []protocol.Request{{Stream: lecture}}
	for name, lie := range map[string]func(chain []*peer) protocol.Resume{
		"loop": func(chain []*peer) protocol.Resume {
			return protocol.Resume{Requests: asking, Sessions: []protocol.SessionState{
				claimOf(1, lecture, protocol.SideHost, chain[3]), claimOf(2, lecture, protocol.SideRelayer, chain[1]),
			}}
		},
		"seats": func(chain []*peer) (m protocol.Resume) {
			for i := range graph.MaxSeats {
				junk := protocol.StreamName(fmt.Sprint("junk", i))
				m.Requests = append(m.Requests, protocol.Request{Stream: junk})
				m.Sessions = append(m.Sessions, claimOf(protocol.SessionID(i+1), junk, protocol.SideHost, chain[1]))
			}
			return m
		},
		"numbers": func(chain []*peer) protocol.Resume {
			return protocol.Resume{Requests: asking, Sessions: []protocol.SessionState{
				claimOf(chain[2].main.ID, lecture, protocol.SideRelayer, chain[2]), claimOf(chain[3].main.ID, lecture, protocol.SideHost, chain[0]),
			}}
		},
	} {
		for _, order := range [][]int{{2, 1, 3, 0}, {2, 3, 1, 0}, {3, 2, 0, 1}, {0, 1, 2, 3}} {
			t.Run(fmt.Sprint(name, order), func(t *testing.T) {
				w := newWorld(t)
				chain := []*peer{w.dish(maxHosts(1)), w.joined(maxHosts(1)), w.joined(maxHosts(1)), w.joined(noRelay)}
				liar := w.joined(func(p *peer) { p.wants = false })
				w.run(time.Minute)
				mains := []*link{chain[1].main, chain[2].main, chain[3].main}
				w.bootAlone()
				liar.resumeWith(lie(chain))
				for _, i := range order {
					chain[i].got = nil
					chain[i].connect()
					w.run(30 * time.Millisecond)
				}
				w.run(time.Second)
				for i, p := range chain[1:] {
					if s := w.session(mains[i].ID); p.link(mains[i].ID) == nil || s == nil || !s.RelayerOpen {
						t.Errorf("%v lost its main: %+v", p, received[*protocol.Close](p))
					}
				}
				if w.expectTruth(); w.o.matcher.adopter.Shelved() > 0 {
					t.Error("claims are still shelved")
				}
			})
		}
	}
}

func TestOneSidedSessionsExpireAndPlayOn(t *testing.T) {
	w := newWorld(t)
	dish, room := w.dish(), w.joined()
	main := room.main
	w.bootAlone()
	dish.connect()
	if w.run(session.ClaimsLast - time.Second); len(w.sessions()) != 1 {
		t.Fatal("the session was not adopted")
	}
	w.run(2 * time.Second)
	dish.connect()
	if w.run(time.Hour); len(w.sessions()) != 0 || !room.playing() {
		t.Fatalf("%d sessions are in the picture; the host plays: %v", len(w.sessions()), room.playing())
	}
	room.connect()
	if w.expectQuiet(time.Minute); room.main != main {
		t.Error("the host's main was changed")
	}
	w.expectTruth()
}

func TestOneResumeAdoptsABoundedNumber(t *testing.T) {
	w := newWorld(t)
	dish := w.dish()
	m := protocol.Resume{Offers: []protocol.Offer{*dish.offer()}}
	for i := range session.MaxClaims + 10 {
		m.Sessions = append(m.Sessions, claimOf(protocol.SessionID(i+1), lecture, protocol.SideRelayer, w.host()))
	}
	w.bootAlone()
	if dish.resumeWith(m); len(w.sessions()) != session.MaxClaims {
		t.Errorf("%d sessions were adopted", len(w.sessions()))
	}
}

func TestADishWithOtherMediaDoesNotTakeOverALecture(t *testing.T) {
	other := protocol.Offer{Stream: lecture, Source: true, Rate: mega, Media: protocol.Media{
		Tracks: []protocol.Track{{Kind: "audio", Formats: []protocol.Format{{PayloadType: 0}}}},
	}}
	for name, upset := range map[string]func(w *world, dish, rival, room *peer){
		"offline": func(_ *world, dish, rival, _ *peer) {
			dish.hangUp()
			rival.say(&other)
		},
		"restart": func(w *world, dish, rival, room *peer) {
			w.bootAlone()
			rival.resumeWith(protocol.Resume{Offers: []protocol.Offer{other}})
			room.connect()
			dish.connect()
		},
	} {
		w := newWorld(t)
		dish, room, rival := w.dish(), w.joined(), w.dish()
		rival.resumeWith(protocol.Resume{})
		rival.conn++ // what it said before is lost
		main := room.main
		upset(w, dish, rival, room)
		w.run(time.Minute)
		refusals := received[*protocol.Error](rival)
		if room.main != main || !room.playing() || len(refusals) != 1 || refusals[0].Code != protocol.CodeConflict {
			t.Errorf("%s: the host is fed by %v, and the rival was told %v", name, room.parent(), refusals)
		}
	}
}

func TestOneNodeCannotFillTheHistory(t *testing.T) {
	w := newWorld(t)
	noisy := w.joined()
	for range 1000 {
		noisy.say(&protocol.Offer{Stream: "own", Source: true, Media: video})
	}
	w.run(time.Second)
	if got := w.count(live.EventRefused); got == 0 || got > post.EventBurst || len(received[*protocol.Error](noisy)) != 1000 {
		t.Errorf("%d refusals were recorded", got)
	}
	if other := w.joined(); !slices.ContainsFunc(w.events, func(e live.Event) bool { return e.Node == other.ID }) {
		t.Error("another node's event was dropped")
	}
}
