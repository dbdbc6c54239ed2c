package peer

import (
	"strings"
	"testing"

	"charms/internal/player"
	"charms/peer/internal/relay"
	"charms/protocol"
)

func TestThePageCanTranslateEveryHealth(t *testing.T) {
	interests := []*interest{{}, {reserved: true}, {waiting: "the event has ended"}, {refusal: &protocol.Error{Reason: "why"}}}
	for _, health := range []protocol.Health{protocol.Healthy, protocol.Repairing, protocol.Degraded, protocol.Narrow, protocol.Silent} {
		for _, thinning := range []protocol.Thinning{"", protocol.ThinPictures, protocol.ThinSlides, protocol.ThinSound} {
			for i, in := range interests {
				var s relay.Standing
				s.Health, s.Thinning, s.Rate, s.Source = health, thinning, 2e6, i == 1
				english := new(node).words(in, &s)
				if italian := player.WordsFor("it").Translate(english); italian == english || strings.Contains(italian, "the ") {
					t.Errorf("%q stays %q", english, italian)
				}
			}
		}
	}
}

func TestAThinnedHostIsToldTheStreamsRateAndWhatItGets(t *testing.T) {
	var s relay.Standing
	s.Health, s.Thinning, s.Rate = protocol.Narrow, protocol.ThinSlides, 2e6
	if words := new(node).words(&interest{}, &s); !strings.Contains(words, "needs 2 Mbit/s") || !strings.Contains(words, "still pictures") {
		t.Error(words)
	}
}
