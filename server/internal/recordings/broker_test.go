package recordings

import (
	"context"
	"crypto/rand"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"charms/nat"
	"charms/protocol"
	"charms/server/internal/live"
	"charms/server/internal/store"
)

// world is a running Broker, with its Store and Network.
type world struct {
	*Broker
	events   []store.Scheduled
	verdicts map[protocol.NodeID]nat.Verdict
	noRelay  protocol.NodeID
	tunnels  int
	inboxes  map[protocol.NodeID]*inbox
}

func (w *world) Upcoming(context.Context, time.Time, time.Time) ([]store.Scheduled, error) {
	return w.events, nil
}
func (*world) Nodes(context.Context) ([]store.Node, error)               { return []store.Node{{ID: 1}}, nil }
func (*world) Prohibitions(context.Context) ([]store.Prohibition, error) { return nil, nil }
func (*world) Recordings(context.Context) ([]store.Recording, error)     { return nil, nil }
func (*world) Holdings(context.Context, protocol.RecordingID) ([]store.Holding, error) {
	return nil, nil
}
func (*world) SaveRecordings(context.Context, store.RecordingChanges) error { return nil }

func (w *world) Contact(id protocol.NodeID) (live.Contact, bool) {
	return live.Contact{Relay: id != w.noRelay}, true
}
func (w *world) Verdict(holder, _ protocol.NodeID) nat.Verdict                   { return w.verdicts[holder] }
func (w *world) OpenTunnel(protocol.SessionID, protocol.NodeID, protocol.NodeID) { w.tunnels++ }
func (w *world) CloseTunnel(protocol.SessionID)                                  { w.tunnels-- }

type inbox struct {
	mu     sync.Mutex
	bodies []protocol.Body
}

func (i *inbox) Send(body protocol.Body) {
	i.mu.Lock()
	defer i.mu.Unlock()
	i.bodies = append(i.bodies, body)
}

// take returns the messages of one type that a node has got since the last call.
func take[T protocol.Body](w *world, id protocol.NodeID) (got []T) {
	synctest.Wait()
	i := w.inboxes[id]
	i.mu.Lock()
	defer i.mu.Unlock()
	i.bodies = slices.DeleteFunc(i.bodies, func(body protocol.Body) bool {
		m, ok := body.(T)
		if ok {
			got = append(got, m)
		}
		return ok
	})
	return got
}

func inWorld(t *testing.T, test func(*testing.T, *world)) {
	synctest.Test(t, func(t *testing.T) {
		w := &world{inboxes: map[protocol.NodeID]*inbox{}}
		w.Broker = New(w, rand.Reader, slog.New(slog.DiscardHandler))
		w.Begin(t.Context())
		go w.Run(t.Context())
		test(t, w)
	})
}

// join connects a node that holds the given copies.
func (w *world) join(member live.Member, held ...protocol.Holding) {
	w.inboxes[member.ID] = &inbox{}
	w.Connect(member, w.inboxes[member.ID])
	w.Handle(member.ID, &protocol.Holdings{Held: held}, w)
}

// ago is a recording between two times before now.
func ago(id protocol.RecordingID, from, to time.Duration) protocol.Recording {
	now := protocol.InstantOf(time.Now())
	return protocol.Recording{ID: id, Stream: "physics", Start: now.Add(-from), End: now.Add(-to)}
}

// ask returns the holders that a host is linked to, and the answer.
func (w *world) ask(host protocol.NodeID, tried ...protocol.NodeID) (links []protocol.Session, answer protocol.Fetching) {
	w.Handle(host, &protocol.Fetch{Recording: "a", Tried: tried}, w)
	for _, m := range take[*protocol.FetchSession](w, host) {
		links = append(links, m.Session)
	}
	return links, *take[*protocol.Fetching](w, host)[0]
}

func peers(links []protocol.Session) (ids []protocol.NodeID) {
	for _, link := range links {
		ids = append(ids, link.Peer)
	}
	return ids
}

func TestNodesThatNamedARecordingApartAgree(t *testing.T) {
	const hour, second = time.Hour, time.Second
	inWorld(t, func(t *testing.T, w *world) {
		event := ago("event", 30*time.Minute, 30*time.Minute-10*second)
		event.Event = 1
		w.join(live.Member{ID: 1},
			protocol.Holding{Recording: ago("first", 3*hour, 2*hour)}, protocol.Holding{Recording: ago("before", 40*time.Minute, 30*time.Minute)},
			protocol.Holding{Recording: event})
		other := ago("other-tracks", 3*hour, 2*hour)
		other.Tracks = 1
		for i, c := range []struct {
			told protocol.Recording
			want protocol.RecordingID
		}{
			{ago("sooner", 3*hour+second, 2*hour+second), "first"},
			{ago("late", 150*time.Minute, 2*hour), "first"},
			{ago("second-hour", 2*hour+2*second, 90*time.Minute), "second-hour"},
			{ago("same-hour", 2*hour, 90*time.Minute), "second-hour"},
			{ago("after-silence", 89*time.Minute, 80*time.Minute), "after-silence"},
			{ago("after-event", 30*time.Minute-11*second, 20*time.Minute), "after-event"},
			{other, "other-tracks"},
			{ago("../path", hour, hour), ""},
			{ago("future", -hour, -hour), ""},
		} {
			id := protocol.NodeID(2 + i)
			w.join(live.Member{ID: id}, protocol.Holding{Recording: c.told})
			var got protocol.RecordingID
			w.mu.Lock()
			for r := range w.register.held[id] {
				got = r.ID
			}
			w.mu.Unlock()
			if first := take[*protocol.Recordings](w, id)[0]; got != c.want || got != c.told.ID && got != "" && first.Listed[0].Formerly != c.told.ID {
				t.Errorf("%s became %q, and the node was told %+v", c.told.ID, got, first.Listed[0])
			}
		}
	})
}

func TestAnInviteBoundsWhatANodeSeesAndGets(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		synctest.Wait()
		w.events = []store.Scheduled{{ID: 1, Stream: "physics", Title: "Optics", Start: time.Now(), End: time.Now().Add(time.Hour), Hosts: []store.BookedHost{{ID: 1}}}}
		w.ScheduleChanged()
		time.Sleep(2 * time.Second)
		held := protocol.Holding{Recording: ago("a", time.Hour, time.Minute), Source: true, Packets: 1000}
		w.join(live.Member{ID: 1}, held)
		w.join(live.Member{ID: 2})
		held.Recording.ID = "b"
		w.join(live.Member{ID: 3, Streams: []protocol.StreamName{"art"}}, held)
		for id, want := range map[protocol.NodeID]string{1: "1 true 1", 2: "1 false 1", 3: "0 false 0"} {
			events := take[*protocol.Timetable](w, id)[0].Events
			if got := fmt.Sprint(len(events), len(events) > 0 && events[0].Booked, len(take[*protocol.Recordings](w, id)[0].Listed)); got != want {
				t.Errorf("node %d: got %s, want %s", id, got, want)
			}
		}
		if links, _ := w.ask(3); len(links) > 0 {
			t.Error("a host was linked for a stream that it may not have")
		}
		links, _ := w.ask(2)
		if w.Handle(3, &protocol.Close{Session: links[0].ID}, w) || len(take[*protocol.Close](w, 1)) > 0 {
			t.Error("a third node closed the link")
		}
		w.NodeChanged(live.Member{ID: 2, Revoked: true})
		if closes := take[*protocol.Close](w, 1); len(closes) != 1 {
			t.Error("the holder goes on serving a revoked host")
		}
	})
}

func TestHoldersAreChosenWell(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		r := ago("a", time.Hour, time.Minute)
		w.verdicts, w.noRelay = map[protocol.NodeID]nat.Verdict{2: nat.Impossible}, 3
		for id := range protocol.NodeID(6) {
			h := protocol.Holding{Recording: r, Source: id == 0, Packets: 100_000, Shape: 5}
			if id == 5 {
				h.Packets, h.Shape, h.Holes = 500, 6, true
			}
			w.join(live.Member{ID: 1 + id}, h)
		}
		time.Sleep(2 * time.Second)
		w.join(live.Member{ID: 10})
		if l := take[*protocol.Recordings](w, 10)[0].Listed[0]; l.Shape != 5 || l.Packets != 100_000 {
			t.Errorf("the listing is %+v", l)
		}
		links, answer := w.ask(10)
		if !slices.Equal(peers(links), []protocol.NodeID{4, 5, 1}) || answer.Left < 3 || w.tunnels > 0 {
			t.Fatalf("linked to %v, with %+v", peers(links), answer)
		}
		for _, link := range links {
			w.Handle(10, &protocol.Close{Session: link.ID}, w)
		}
		w.Handle(10, &protocol.Holdings{Held: []protocol.Holding{{Recording: r, Packets: 100_000}}}, w)
		if links, answer := w.ask(10, 4, 5, 1); len(links) > 0 || answer.Left > 0 || answer.Away {
			t.Errorf("copies like those tried led to %v and %+v", peers(links), answer)
		}
	})
}

func TestALinkThatHasGivenAllIsNoFailure(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.join(live.Member{ID: 1}, protocol.Holding{Recording: ago("a", time.Hour, 0), Source: true, Packets: 1000})
		w.join(live.Member{ID: 2})
		for i := range 2 * maxFailures {
			links, _ := w.ask(2)
			if len(links) != 1 || links[0].Tunnel {
				t.Fatalf("rewind %d: %+v", i, links)
			}
			w.Handle(2, &protocol.Close{Session: links[0].ID}, w)
		}
	})
}

func TestAHolderThatCannotBeReachedIsTunnelledAndThenAway(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.join(live.Member{ID: 1}, protocol.Holding{Recording: ago("a", time.Hour, time.Minute), Source: true, Packets: 1000})
		w.join(live.Member{ID: 2})
		for i := range maxFailures {
			if links, _ := w.ask(2); len(links) != 1 || links[0].Tunnel != (i == maxFailures-1) {
				t.Fatalf("try %d: %+v", i, links)
			}
			time.Sleep(primeWithin + 2*lookEvery)
		}
		if links, answer := w.ask(2); len(links) > 0 || answer.Left > 0 || !answer.Away || w.tunnels != 0 {
			t.Errorf("got %v and %+v", links, answer)
		}
		w.Disconnect(1, w.inboxes[1])
		take[*protocol.Recordings](w, 2)
		w.tellChanges(time.Now().Add(forgetAfter + time.Second))
		if got := take[*protocol.Recordings](w, 2); len(got) != 1 || !slices.Equal(got[0].Gone, []protocol.RecordingID{"a"}) {
			t.Errorf("long after its holder left, the host is told %+v", got)
		}
	})
}
