package portal

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"charms/protocol"
	"charms/server/internal/live"
)

// shared adds a host whose mains carry these shares, in this order.
func (l *lecture) shared(name string, relayers []protocol.NodeID, shares ...protocol.Share) protocol.NodeID {
	id := l.host(name, protocol.Healthy, relayers[0], 0)
	first := l.Sessions[len(l.Sessions)-1]
	l.Sessions = l.Sessions[:len(l.Sessions)-1]
	for i, from := range relayers {
		relayer, _ := liveNode(&l.Picture, from)
		s := first
		s.ID, s.Relayer, s.RelayerName, s.Share, s.Depth = first.ID+protocol.SessionID(i), from, relayer.Name, shares[i], 1
		for _, above := range l.Sessions {
			if above.Host == from {
				s.Depth = max(s.Depth, above.Depth+1)
			}
		}
		l.Sessions = append(l.Sessions, s)
	}
	l.Streams[0].Split++
	return id
}

func TestTheTreeShowsSharesAndThinning(t *testing.T) {
	s := newSite(t)
	l := s.lecture("physics")
	north, south := l.dish("north"), l.dish("south")
	first := l.shared("first", []protocol.NodeID{north, south}, 10, 6)
	second := l.shared("second", []protocol.NodeID{north, first, south}, 8, 5, 3)
	slow := l.host("slow", protocol.Narrow, south, 0)
	l.Sessions[len(l.Sessions)-1].Quality.Thinning = protocol.ThinSlides
	l.Streams[0].Thinned, l.Streams[0].Room = 1, 7
	l.Nodes[0].Overloaded = true
	l.show()

	page := s.asAdmin("GET /stream?stream=physics", nil)
	page.expect(t, http.StatusOK, "first 5/16", "north 8/16", "south 3/16", "gets slides", "Room for", "7 more", "south: dish, feeds 3 hosts", "north: dish, short of CPU")
	page.expect(t, http.StatusOK, "slow</a> <small>gets slides", "second</a> <small>no backup · 3 mains") // the outline, for a phone
	if got := strings.Count(page.body, `class="link share healthy" data-from`); got != 3 {
		t.Errorf("%d shares are drawn beside the lines of the tree, want 3", got)
	}
	for _, n := range treeNodes(&l.Picture, "physics", nil) {
		if n.ID == second && n.Main.From != first {
			t.Errorf("the second host hangs from node %d, not from its deepest relayer", n.Main.From)
		}
	}
	s.asAdmin("GET "+nodePath(second), nil).expect(t, http.StatusOK, "5/16 of the stream")
	s.asAdmin("GET "+nodePath(north), nil).expect(t, http.StatusOK, "Short of CPU")
	s.asAdmin("GET "+nodePath(slow), nil).expect(t, http.StatusOK, "gets slides")
}

func TestADishThatFeedsNobodyIsDrawn(t *testing.T) {
	picture := &live.Picture{Streams: []live.Stream{{Name: "physics", Dishes: []live.Dish{{Node: 1, Name: "deaf", MissingTracks: 1}}}}}
	if nodes := treeNodes(picture, "physics", nil); len(nodes) != 1 || !nodes[0].Source {
		t.Errorf("the tree holds %+v", nodes)
	}
}

func TestADishThatIsGoneIsNeitherCountedNorABackup(t *testing.T) {
	s := newSite(t)
	l := s.lecture("physics")
	dead, south := l.dish("north"), l.dish("south")
	room := l.host("room", protocol.Healthy, south, dead)
	l.Nodes[0].Online = false
	l.show()
	s.record(func(r live.Recorder) {
		r.Event(live.Event{At: time.Now(), Kind: live.EventFailover, Stream: "physics", Node: room, From: "north", To: "south"})
	})
	page := s.asAdmin("GET /stream?stream=physics", nil)
	if page.expect(t, http.StatusOK, "<dt>Dishes</dt><dd>1</dd>", "room: just moved, no backup"); strings.Contains(page.body, "marker-end") {
		t.Errorf("a backup is drawn in:\n%s", page.body)
	}
}
