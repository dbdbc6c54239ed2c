package supply

import (
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"charms/internal/testenv/property"
	"charms/peer/internal/link"
	"charms/peer/internal/stream"
	"charms/protocol"
)

const tick = 10 * time.Millisecond

// scene is a Supply whose links answer in a round trip, unless they are dead.
type scene struct {
	*Supply
	now     time.Time
	dead    map[*Link]bool
	changes []Change
}

func newScene() *scene {
	return &scene{Supply: New(time.Second), now: time.Unix(1e9, 0), dead: map[*Link]bool{}}
}

func (s *scene) add(role protocol.SessionRole, room protocol.Share) *Link {
	l := s.Add(&protocol.Session{ID: protocol.SessionID(len(s.links) + 1), Role: role, Share: room})
	l.Open, l.Alive, l.Heard = true, true, s.now
	return l
}

func (s *scene) run(d time.Duration) {
	for end := s.now.Add(d); s.now.Before(end); s.now = s.now.Add(tick) {
		for _, l := range s.links {
			s.report(l)
		}
		s.Step(Stream{Newest: s.now}, s.now)
		if change := s.Change(); change != nil {
			s.changes = append(s.changes, *change)
		}
		for _, l := range s.links {
			if plays := s.Selection(l, s.now).Mask != 0; !plays {
				l.Phase = link.Idle
			} else if l.Phase == link.Idle {
				l.Phase, l.Played, l.Flowed = link.Asking, s.now, s.now
			}
		}
	}
}

func (s *scene) report(l *Link) {
	if !s.dead[l] {
		l.Heard, l.Relayer.Fresh, l.Last = s.now, s.now, s.now
		if l.Phase == link.Asking && s.now.Sub(l.Played) >= 4*tick {
			l.Phase, l.Answered = link.Playing, s.now
		}
		if l.Phase == link.Playing {
			l.Flowed = s.now
		}
	}
	l.Alive = s.now.Sub(l.Heard) < 2*time.Second
	l.Silent = l.Phase != link.Idle && s.now.Sub(l.Flowed) >= link.Silence
	l.Delivering = l.Phase == link.Playing && !l.Silent
}

func TestTheStatesOfAFailover(t *testing.T) {
	s := newScene()
	main, backup := s.add(protocol.Main, 0), s.add(protocol.Backup, 0)
	s.run(time.Second)
	s.dead[main] = true
	states := []State{s.state}
	for range 100 {
		s.run(tick)
		states = append(states, s.state)
	}
	if states = slices.Compact(states); !slices.Equal(states, []State{Steady, Doubt, Helped, Steady}) {
		t.Errorf("the states were %v", states)
	}
	if len(s.changes) != 1 || s.changes[0].From != main.ID || s.changes[0].To != backup.ID || s.changes[0].Cause != protocol.CauseSilence {
		t.Errorf("the changes were %+v", s.changes)
	}
	if main.Role() != protocol.Backup || backup.Role() != protocol.Main || s.Selection(main, s.now).Mask != 0 {
		t.Errorf("the roles are %s and %s", main.Role(), backup.Role())
	}
}

func TestAMainIsKeptUntilItHasBroughtWhatTheNextOneLacks(t *testing.T) {
	s := newScene()
	main, next := s.add(protocol.Main, 0), s.add(protocol.Candidate, 0)
	s.run(time.Second)
	next.Joining = true
	s.Assign(next, protocol.Main)
	if s.run(time.Second); s.Main() != main {
		t.Error("the main was let go too soon")
	}
	next.Joining = false
	if s.run(tick); s.Main() != next {
		t.Error("the move was not made")
	}
}

func TestAnOrderThatCannotBeFollowedChangesNothing(t *testing.T) {
	for name, mains := range map[string][]protocol.MainShare{
		"too little": {{Session: 1, Share: 8}, {Session: 2, Share: 7}},
		"too much":   {{Session: 1, Share: 136}, {Session: 2, Share: 136}},
		"twice":      {{Session: 1, Share: 8}, {Session: 1, Share: 8}},
		"unknown":    {{Session: 1, Share: 8}, {Session: 9, Share: 8}},
	} {
		s := newScene()
		main, _ := s.add(protocol.Main, 0), s.add(protocol.Candidate, 8)
		followed := s.Order(mains)
		if s.run(time.Second); followed || main.own != stream.All || len(s.changes) > 0 {
			t.Errorf("%s: followed %t, with changes %+v", name, followed, s.changes)
		}
	}
}

// Whatever is ordered and whoever dies, no sixteenth has two mains, and soon each has a live one.
func TestEverySixteenthComesToHaveOneLiveMain(t *testing.T) {
	property.Check(t, func(t *rapid.T) {
		s := newScene()
		for range rapid.IntRange(2, 6).Draw(t, "links") {
			s.add(protocol.Backup, protocol.Share(rapid.IntRange(0, 15).Draw(t, "room")))
		}
		live := slices.Clone(s.links)
		for range rapid.IntRange(1, 6).Draw(t, "events") {
			if pick := rapid.IntRange(0, len(live)-1).Draw(t, "pick"); len(live) > 1 && rapid.Bool().Draw(t, "death") {
				s.dead[live[pick]] = true
				if rapid.Bool().Draw(t, "closed") {
					s.Remove(live[pick], s.now)
				}
				live = slices.Delete(live, pick, pick+1)
			} else {
				mains := []protocol.MainShare{{Session: live[pick].ID, Share: protocol.WholeShare}}
				for _, l := range live[:pick] {
					share := protocol.Share(rapid.IntRange(1, 3).Draw(t, "share"))
					mains[0].Share -= share
					mains = append(mains, protocol.MainShare{Session: l.ID, Share: share})
				}
				if !s.Order(mains) {
					t.Fatalf("%v was refused", mains)
				}
			}
			s.run(time.Duration(rapid.IntRange(0, 60).Draw(t, "ticks")) * tick)
		}
		s.run(6 * time.Second)
		var played stream.Mask
		for _, l := range s.links {
			mask := s.Selection(l, s.now).Mask
			if s.dead[l] && l.own == 0 {
				continue
			}
			if played&l.own != 0 || s.dead[l] || mask&l.own != l.own {
				t.Fatalf("link %d, dead %t, owns %04x beside %04x, and plays %04x", l.ID, s.dead[l], l.own, played, mask)
			}
			played |= l.own
		}
		if played != stream.All {
			t.Fatalf("only %04x have a main", played)
		}
	})
}
