package graph

import (
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"charms/internal/testenv/property"
	"charms/protocol"
	"charms/server/internal/live"
)

// fixture is a graph with one stream, in which hosts may take all of each uplink.
type fixture struct {
	*Graph
	t interface {
		Helper()
		Fatalf(format string, args ...any)
	}
}

func newGraph() *Graph { return New(time.Date(2030, 1, 1, 9, 0, 0, 0, time.UTC), 1) }

// host adds a node whose uplink carries that many sixteenths.
func (f fixture) host(sixteenths int) *Seat {
	id := protocol.NodeID(len(f.nodes) + 1)
	n := f.Enter(live.Member{ID: id, Name: fmt.Sprint("node", id), Role: protocol.RoleHost})
	n.Online, n.Ready, n.Features, n.Net.Reach.UDP = true, true, []protocol.Feature{protocol.FeatureShares}, true
	s := f.Seat(n, "lecture")
	s.Requested, n.Profile = true, protocol.Profile{Relay: true, Uplink: s.Stream.Cost(sixteenths)}
	f.Refresh(n)
	return s
}

func (f fixture) dish(sixteenths int) *Seat {
	s := f.host(sixteenths)
	f.SetSource(s, &Source{})
	return s
}

func open(relayer, host *Seat) *Session {
	return &Session{Relayer: relayer, Host: host, State: Open, Limit: Whole}
}

func (f fixture) link(relayer, host *Seat, role Role) *Session {
	f.t.Helper()
	s := open(relayer, host)
	f.expect(f.Link(s, role), nil)
	return s
}

func (f fixture) feed(relayer, host *Seat) *Session {
	f.t.Helper()
	s := f.link(relayer, host, Candidate)
	f.expect(f.SetMains(host, Parts{{s, Whole}}), nil)
	return s
}

// expect holds an outcome to what is wanted, and the graph to its invariants.
func (f fixture) expect(got, want error) {
	f.t.Helper()
	if !errors.Is(got, want) {
		f.t.Fatalf("got %v, want %v", got, want)
	}
	if err := f.Check(); err != nil {
		f.t.Fatalf("%v", err)
	}
}

func TestNoSessionClosesALoop(t *testing.T) {
	f := fixture{newGraph(), t}
	a, b, c := f.host(16), f.host(16), f.host(16)
	first := f.link(a, b, Backup)
	f.expect(f.Link(&Session{Relayer: b, Host: c, State: Held}, Candidate), nil)
	for _, role := range []Role{Candidate, Backup} {
		f.expect(f.Link(open(c, a), role), ErrInTheWay)
		f.expect(f.Link(open(a, a), role), ErrInTheWay)
	}
	if chain := f.Obstacles(c, a, Backup); len(chain) != 2 || !slices.Contains(chain, first) {
		t.Errorf("%d sessions are in the way, want both of the chain", len(chain))
	}
	f.Unlink(first)
	f.link(c, a, Backup)

	north, south := f.dish(16), f.dish(16)
	f.link(north, south, Fill)
	f.link(south, north, Fill)
}

func TestSessionsAreDistinctAndBounded(t *testing.T) {
	f := fixture{newGraph(), t}
	dish, host := f.dish(16), f.host(0)
	host.Node.Features = nil
	f.expect(f.Link(open(dish, host), Main), ErrInTheWay)
	f.link(dish, host, Backup)
	f.expect(f.Link(open(dish, host), Candidate), ErrInTheWay)
	for len(host.Ups()) < host.MaxUps() {
		f.link(f.dish(16), host, Backup)
	}
	f.expect(f.Link(open(f.dish(16), host), Backup), ErrInTheWay)
}

func TestAnOrderCoversTheStreamAndFitsEveryRelayer(t *testing.T) {
	f := fixture{newGraph(), t}
	north, south, host := f.dish(10), f.dish(8), f.host(0)
	a, b := f.link(north, host, Candidate), f.link(south, host, Candidate)
	foreign := f.link(south, f.host(0), Candidate)
	for _, wrong := range []Parts{{{a, 10}}, {{a, 10}, {b, 8}}, {{a, 8}, {a, 8}}, {{a, 16}, {b, 0}}, {{a, 10}, {foreign, 6}}} {
		f.expect(f.Order(host, wrong), ErrParts)
	}
	f.expect(f.Order(host, Parts{{a, 11}, {b, 5}}), ErrNoRoom)
	f.expect(f.Order(host, Parts{{a, 10}, {b, 6}}), nil)
	if north.Vacancy() != 0 || south.Vacancy() != 2 || host.Stream.Opening() != 1 {
		t.Errorf("the order leaves %d and %d sixteenths", north.Vacancy(), south.Vacancy())
	}
	f.Unlink(b)
	if f.expect(nil, nil); len(host.Order()) > 0 || north.Vacancy() != 10 {
		t.Error("an order outlives one of its sessions")
	}
}

func TestOnlyEndsThatKnowSharesAreGivenThem(t *testing.T) {
	for _, releasedHost := range []bool{true, false} {
		f := fixture{newGraph(), t}
		north, south, host := f.dish(10), f.dish(10), f.host(0)
		released, want := north, ErrNoRoom
		if releasedHost {
			released, want = host, ErrParts
		}
		released.Node.Features = nil
		f.Refresh(released.Node)
		f.expect(f.Order(host, Parts{{f.link(north, host, Candidate), 8}, {f.link(south, host, Candidate), 8}}), want)
	}
}

func TestMainsAreOpenAndNeedNoRoom(t *testing.T) {
	f := fixture{newGraph(), t}
	dish, host := f.dish(4), f.host(0)
	s := &Session{Relayer: dish, Host: host, State: Opening}
	f.expect(f.Link(s, Backup), nil)
	f.expect(f.SetMains(host, Parts{{s, Whole}}), ErrParts)
	s.State = Open
	f.expect(f.SetMains(host, Parts{{s, Whole}}), nil)
	if s.Role() != Main || !dish.Node.Overbooked(20) {
		t.Error("a host's word on its main is not booked")
	}
}

func TestDepthFollowsTheDeepestMain(t *testing.T) {
	f := fixture{newGraph(), t}
	dish, a, b, c := f.dish(64), f.host(16), f.host(16), f.host(0)
	top := f.feed(dish, a)
	f.expect(f.SetMains(b, Parts{{f.link(dish, b, Candidate), 12}, {f.link(a, b, Candidate), 4}}), nil)
	if f.feed(b, c); c.Depth() != 3 || dish.Height() != 3 {
		t.Errorf("depth %d, height %d", c.Depth(), dish.Height())
	}
	if f.Unlink(top); c.Depth() != Unrooted || b.CanFeed() {
		t.Error("a host that lacks a share still counts as fed")
	}
}

func TestTheReserveCoversAnyOneDeath(t *testing.T) {
	f := fixture{newGraph(), t}
	north, south, standby := f.dish(64), f.dish(64), f.dish(40)
	for _, main := range []*Seat{north, north, south} {
		host := f.host(0)
		f.feed(main, host)
		f.link(standby, host, Backup)
	}
	if room := standby.RoomFor(f.host(0), nil, false); room.Free != Whole || room.Spare != 8 {
		t.Errorf("beside two backups against one main, 40 sixteenths leave %+v", room)
	}
}

func TestStreamsShareAnUplinkAndNeighboursTakeNone(t *testing.T) {
	f := fixture{newGraph(), t}
	dish, host, neighbour := f.dish(20), f.host(0), f.host(0)
	other := f.Seat(dish.Node, "other")
	f.SetSource(other, &Source{})
	near := f.feed(dish, neighbour)
	near.Route.Local = true
	f.Book(near)
	if f.feed(dish, host); other.Vacancy() != 4 {
		t.Errorf("the other stream has %d sixteenths left", other.Vacancy())
	}
}

// Whatever is asked of the graph, it refuses or stays true, and no order overdraws an uplink.
func TestNoHistoryBreaksAnInvariant(t *testing.T) {
	property.Check(t, func(t *rapid.T) {
		f := fixture{newGraph(), t}
		seats := []*Seat{f.dish(40), f.dish(12), f.host(6), f.host(16), f.host(40), f.host(0)}
		seat := rapid.Custom(func(t *rapid.T) *Seat { return seats[rapid.IntRange(0, len(seats)-1).Draw(t, "seat")] })
		for range 60 {
			h := seat.Draw(t, "host")
			var parts Parts
			for left, i := int(Whole), 0; i < len(h.Ups()) && left > 0; i++ {
				if share := min(left, rapid.SampledFrom([]int{0, 4, 8, 16}).Draw(t, "share")); share > 0 {
					parts, left = append(parts, Part{h.Ups()[i], protocol.Share(share)}), left-share
				}
			}
			switch rapid.IntRange(0, 5).Draw(t, "step") {
			case 0:
				_ = f.SetMains(h, parts)
			case 1:
				if f.Order(h, parts) != nil {
					break
				}
				for _, p := range parts {
					if n := p.Relayer.Node; p.Share > h.Mains().Of(p.Session) && n.Load().Rate > n.Budget() {
						t.Fatalf("%s is overdrawn", n.Name)
					}
				}
			case 2:
				if len(parts) > 0 {
					f.Unlink(parts[0].Session)
				}
			default:
				_ = f.Link(open(seat.Draw(t, "relayer"), h), rapid.SampledFrom([]Role{Candidate, Backup}).Draw(t, "role"))
			}
			f.expect(nil, nil)
		}
		for _, h := range seats {
			for len(h.Ups()) > 0 {
				f.Unlink(h.Ups()[0])
			}
		}
		for _, s := range seats {
			if s.Load() != (Load{}) || s.load.reserve != (demand{}) {
				t.Fatalf("without sessions, %s has the load %+v", s.Node.Name, s.load)
			}
		}
	})
}
