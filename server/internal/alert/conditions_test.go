package alert

import (
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"charms/protocol"
	"charms/server/internal/live"
	"charms/server/internal/store"
)

func TestFind(t *testing.T) {
	start := time.Date(2030, 3, 4, 8, 0, 0, 0, time.UTC)
	events := []Event{{
		Scheduled: store.Scheduled{ID: 1, Title: "Colour", Stream: "art", Start: start, End: start.Add(time.Hour), Zone: "Europe/Rome"},
		Nodes:     []store.Node{{ID: 3, Name: "Vale"}},
	}}
	waits := func(cause live.WaitCause) func(*live.Picture) {
		return func(p *live.Picture) {
			p.Waiting = []live.Waiting{{Stream: "art", Host: 3, Cause: cause, Reason: "this network blocks UDP"}}
		}
	}
	for name, c := range map[string]struct {
		change func(*live.Picture)
		want   string
	}{
		"a link that opens": {waits(live.WaitOpening), ""},
		"no way to a host":  {waits(live.WaitUnreachable), `Vale is booked for "Colour" (09:00 CET), and cannot be reached: this network blocks UDP.`},
		"a host that plays on without the server": {func(p *live.Picture) {
			p.Nodes, p.Sessions = nil, []live.Session{{Stream: "art", Host: 3, Role: protocol.Main, State: protocol.Active}}
		}, ""},
		"one dish of two is deaf": {func(p *live.Picture) { p.Streams[0].Dishes[0].Rate = 0 },
			`The source of "art" at north is broken: nothing arrives, though another dish hears the stream.`},
		"no dish":     {func(p *live.Picture) { p.Streams = nil }, `No dish hears "art", the stream of "Colour" (09:00 CET). No connected dish offers it.`},
		"ended early": {func(p *live.Picture) { p.Nodes, p.Streams[0].Ended = nil, true }, ""},
	} {
		p := &live.Picture{
			Nodes:   []live.Node{{ID: 3, Online: true}},
			Streams: []live.Stream{{Name: "art", Dishes: []live.Dish{{Node: 1, Name: "north", Rate: 2e6}, {Node: 2, Name: "south", Rate: 2e6}}}},
		}
		c.change(p)
		if got := strings.Join(slices.Sorted(maps.Values(Find(start, p, events))), " "); got != c.want {
			t.Errorf("%s: got %s, want %s", name, got, c.want)
		}
	}
}
