package portal

import (
	"cmp"
	"strings"
	"time"

	"charms/server/internal/live"
	"charms/server/internal/store"
)

// feedLength is how many events a page shows.
const feedLength = 30

// entry is an event in words.
type entry struct {
	At   time.Time
	Text string
}

// recent reads events, the newest first. A failure is told as an event, so
// that the live picture beside them is still shown.
func (p *portal) recent(v *visit, filter store.EventFilter) []store.Event {
	events, err := p.Store.Events(v.Context(), filter)
	if err != nil {
		return []store.Event{{At: time.Now(), Kind: "events cannot be read", Detail: err.Error()}}
	}
	return events
}

func feed(events []store.Event) []entry {
	entries := make([]entry, min(len(events), feedLength))
	for i := range entries {
		entries[i] = entry{events[i].At, eventWords(events[i])}
	}
	return entries
}

func eventWords(e store.Event) string {
	name, stream := cmp.Or(e.Name, "A node"), string(e.Stream)
	var text string
	detail := e.Detail
	switch e.Kind {
	case live.EventJoin:
		text, detail = strings.TrimSpace(name+" connected "+detail), ""
	case live.EventLeave:
		text = name + " disconnected"
	case live.EventFailover, live.EventMove:
		text, detail = name+" moved", causeWords(e.Cause)
		if e.From != "" {
			text += " from " + e.From
		}
		text += " to " + e.To
		if e.Pause > 0 {
			text += " with a pause of " + milliseconds(e.Pause)
		}
	case live.EventPunchFailed:
		text = name + " could not reach " + e.To
	case live.EventOnAir:
		text = stream + " went on air"
	case live.EventOffAir:
		text = stream + " went off air"
	case live.EventRefused:
		text = name + " was refused " + stream
	default: // admin actions, whose kinds are words already
		text = strings.TrimSuffix(sentence(strings.ReplaceAll(string(e.Kind), "-", " ")), ".")
		if subject := cmp.Or(e.Name, stream); subject != "" {
			detail = strings.TrimSuffix(subject+", "+detail, ", ")
		}
	}
	if detail != "" {
		text += ": " + strings.TrimSuffix(detail, ".")
	}
	if e.Actor != "" {
		text += " (" + string(e.Actor) + ")"
	}
	return text + "."
}
