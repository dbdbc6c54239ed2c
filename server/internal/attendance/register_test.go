package attendance

import (
	"fmt"
	"testing"
	"time"

	"charms/protocol"
	"charms/server/internal/live"
)

const room protocol.NodeID = 2

// spell is a while in which the overlay stays the same. Without a change, the dish feeds the room well.
type spell struct {
	length  time.Duration
	changes []func(*live.Picture, *protocol.StreamReport)
}

func lasting(length time.Duration, changes ...func(*live.Picture, *protocol.StreamReport)) spell {
	return spell{length, changes}
}

func switchedOff(p *live.Picture, _ *protocol.StreamReport) { p.Nodes, p.Sessions = nil, nil }
func noSignal(p *live.Picture, _ *protocol.StreamReport)    { p.Streams[0].Dishes[0].Rate = 0 }
func scrambled(p *live.Picture, _ *protocol.StreamReport)   { p.Streams[0].Dishes[0].Fault = "scrambled" }
func released(p *live.Picture, _ *protocol.StreamReport)    { p.Nodes[0].Features, p.Sessions = nil, nil }

func secondDish(p *live.Picture, _ *protocol.StreamReport) {
	p.Streams[0].Dishes = append(p.Streams[0].Dishes, live.Dish{Node: 3, Rate: 2e6})
}

func soundAlone(_ *live.Picture, r *protocol.StreamReport) {
	r.Health, r.Thinning = protocol.Narrow, protocol.ThinSound
}

func TestRegister(t *testing.T) {
	rehearsal := protocol.RehearsalStream(1)
	for name, c := range map[string]struct {
		stream protocol.StreamName
		spells []spell
		want   string
	}{
		"off after the broadcast": {"art", []spell{lasting(45 * time.Minute), lasting(15*time.Minute, noSignal, switchedOff)},
			"45m0s good: no dish had the stream on air for 15 min"},
		"off during it": {"art", []spell{lasting(45 * time.Minute), lasting(15*time.Minute, switchedOff)},
			"45m0s partial: offline for 15 min"},
		"a broken source": {"art", []spell{lasting(5 * time.Minute), lasting(40*time.Minute, scrambled)},
			"45m0s poor: the source was broken at the dish for 40 min"},
		"one of two broken": {"art", []spell{lasting(45*time.Minute, scrambled, secondDish)}, "45m0s good: "},
		"a narrow link": {"art", []spell{lasting(time.Minute, soundAlone)},
			"1m0s thinned: its own link was too narrow (sound alone) for 60 s"},
		"a narrow link in a rehearsal": {rehearsal, []spell{lasting(time.Minute, soundAlone)},
			"1m0s thinned: its own link was too narrow for 60 s"},
		"off in a rehearsal": {rehearsal, []spell{lasting(2*time.Second, noSignal, switchedOff), lasting(58*time.Second, switchedOff)},
			"0s none: offline for 58 s"},
		"too old to rehearse": {rehearsal, []spell{lasting(time.Minute, released)},
			"0s untested: its version cannot take part in a rehearsal: upgrade charms-peer there"},
	} {
		r := NewRegister(c.stream, []Record{{Node: room}})
		for _, s := range c.spells {
			report := protocol.StreamReport{Health: protocol.Healthy}
			p := &live.Picture{
				Nodes:    []live.Node{{ID: room, Role: protocol.RoleHost, Online: true, Features: []protocol.Feature{protocol.FeatureRehearsal}}},
				Streams:  []live.Stream{{Name: c.stream, Dishes: []live.Dish{{Node: 1, Rate: 2e6}}}},
				Sessions: []live.Session{{Stream: c.stream, Host: room, Role: protocol.Main, State: protocol.Active}},
			}
			for _, change := range s.changes {
				change(p, &report)
			}
			r.Report(room, report)
			r.Count(p, []protocol.NodeID{room}, s.length)
		}
		record := r.Records()[0]
		if got := fmt.Sprintf("%v %s: %s", record.Received, record.Quality(), record.Trouble()); got != c.want {
			t.Errorf("%s: got %s, want %s", name, got, c.want)
		}
	}
}
