package programme

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"charms/protocol"
	"charms/server/internal/live"
)

// maxEndings bounds the ended streams that are remembered by name.
const maxEndings = 1024

// Endings outlive their streams, so that a dish that only reconnects does not bring one back.
type Endings map[protocol.StreamName]ending

type ending struct {
	live.Ending
	// lapses is set while the stream has no dish. One that comes later is a new broadcast.
	lapses time.Time
}

func (e ending) lapsed(now time.Time) bool { return !e.lapses.IsZero() && !now.Before(e.lapses) }

// Add remembers an ending until it lapses, which with the zero time it does not.
func (es Endings) Add(e live.Ending, lapses time.Time) {
	if _, known := es[e.Stream]; known || len(es) < maxEndings {
		es[e.Stream] = ending{e, lapses}
	}
}

// Of returns a stream's ending, which has no Reason if none stands.
func (es Endings) Of(now time.Time, stream protocol.StreamName) live.Ending {
	if e := es[stream]; !e.lapsed(now) {
		return e.Ending
	}
	return live.Ending{}
}

// LapseAt changes when a stream's ending lapses, if it has one.
func (es Endings) LapseAt(stream protocol.StreamName, lapses time.Time) {
	if e, known := es[stream]; known {
		es[stream] = ending{e.Ending, lapses}
	}
}

// DropLapsed frees the memory of endings that no longer stand.
func (es Endings) DropLapsed(now time.Time) {
	maps.DeleteFunc(es, func(_ protocol.StreamName, e ending) bool { return e.lapsed(now) })
}

// Standing lists the endings by stream.
func (es Endings) Standing(now time.Time) (list []live.Ending) {
	for _, e := range es {
		if !e.lapsed(now) {
			list = append(list, e.Ending)
		}
	}
	slices.SortFunc(list, func(a, b live.Ending) int { return cmp.Compare(a.Stream, b.Stream) })
	return list
}
