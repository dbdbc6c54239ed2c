package overlay

import (
	"testing"
	"time"

	"charms/protocol"
)

func TestADishWithFewerTracksFeedsNobody(t *testing.T) {
	type tracks struct{ listed, missing int }
	for _, c := range []struct {
		first, second tracks
		moves         bool
	}{
		{tracks{2, 1}, tracks{2, 0}, true},
		{tracks{1, 0}, tracks{2, 0}, true},  // its receiver has taken the sound out of the PMT
		{tracks{2, 1}, tracks{0, 0}, true},  // a dish of the first release says nothing
		{tracks{1, 0}, tracks{0, 0}, false}, // a lecture without sound
		{tracks{2, 0}, tracks{3, 1}, false},
	} {
		w := newWorld(t)
		first, room := w.dish(), w.joined()
		second := w.dish()
		w.run(time.Second)
		for dish, has := range map[*peer]tracks{first: c.first, second: c.second} {
			offer := dish.offer()
			offer.ListedTracks, offer.MissingTracks = has.listed, has.missing
			dish.say(offer)
		}
		if w.run(10 * time.Second); (room.parent() == second) != c.moves || !room.playing() {
			t.Errorf("%+v: the host is fed by %v", c, room.parent())
		}
	}
}

func TestADishThatHearsRelievesOneThatWrapsTSOtherwise(t *testing.T) {
	bare := protocol.Media{Tracks: []protocol.Track{{Kind: "video", Bare: true}}}
	wrapped := protocol.Media{Tracks: []protocol.Track{{Kind: "video", Formats: []protocol.Format{{PayloadType: 33}}}}}
	for _, c := range []struct {
		held    protocol.Media
		rate    protocol.Rate
		refused bool
	}{{wrapped, 0, false}, {wrapped, mega, true}, {video, 0, true}} {
		w := newWorld(t)
		released, newer := w.dish(), w.dish()
		released.say(&protocol.Offer{Stream: "ts", Source: true, Media: c.held, Rate: c.rate})
		w.run(time.Second)
		newer.say(&protocol.Offer{Stream: "ts", Source: true, Media: bare, Rate: mega})
		w.run(time.Second)
		if refused := len(received[*protocol.Error](newer)) > 0; refused != c.refused || refused == (len(received[*protocol.Error](released)) > 0) {
			t.Errorf("%+v: refused %v", c, refused)
		}
	}
}
