// Package alert decides when an admin should hear of trouble, and tells a webhook.
//
//	picture, events ─► Find ─► Tracker ─► store: alerts and their message ─► Courier ─► webhook
package alert

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"charms/protocol"
	"charms/server/internal/live"
	"charms/server/internal/store"
)

// The kinds of alert.
const (
	NoSignal     store.AlertKind = "no-signal"
	SourceBroken store.AlertKind = "source-broken"
	HostMissing  store.AlertKind = "host-missing"
	NoRoom       store.AlertKind = "no-room"
)

// Kinds lists them all.
func Kinds() []store.AlertKind { return []store.AlertKind{NoSignal, SourceBroken, HostMissing, NoRoom} }

// Near is how long before its start an event is watched: time enough to make a phone call.
const Near = 10 * time.Minute

// Event is an event with all the nodes that it books.
type Event struct {
	store.Scheduled
	Nodes []store.Node
}

// Troubles holds the words for each thing that is wrong.
type Troubles map[store.AlertSubject]string

// Find returns what is wrong at this moment.
func Find(now time.Time, p *live.Picture, events []Event) Troubles {
	found := Troubles{}
	fed := map[protocol.NodeID]bool{}
	for i := range p.Sessions {
		if s := &p.Sessions[i]; s.Role == protocol.Main && s.State == protocol.Active {
			fed[s.Host] = true
		}
	}
	due := map[protocol.StreamName]bool{}
	for _, e := range events {
		if e.Start.Sub(now) <= Near && now.Before(e.End) {
			due[e.Stream] = true
			found.addEvent(now, p, e, fed)
		}
	}
	for _, stream := range p.Streams {
		if !stream.Name.IsRehearsal() {
			found.addDishes(stream, due[stream.Name])
		}
	}
	crowded := map[protocol.StreamName]int{}
	for _, w := range p.Waiting {
		if w.Cause == live.WaitNoRoom && !w.Stream.IsRehearsal() && p.Stream(w.Stream).Heard() {
			crowded[w.Stream]++
		}
	}
	for stream, hosts := range crowded {
		found[store.AlertSubject{Kind: NoRoom, Stream: stream}] = fmt.Sprintf("No relayer has room for %d of the hosts that ask for %q.", hosts, stream)
	}
	return found
}

func (found Troubles) addEvent(now time.Time, p *live.Picture, e Event, fed map[protocol.NodeID]bool) {
	stream := p.Stream(e.Stream)
	if stream.Ended && !now.Before(e.Start) {
		return // an admin has ended it early
	}
	zone, _ := time.LoadLocation(e.Zone) // it was checked, and "" is UTC
	event := fmt.Sprintf("%q (%s)", e.Title, e.Start.In(cmp.Or(zone, time.UTC)).Format("15:04 MST"))
	if !stream.Heard() {
		why := "No connected dish offers it"
		if len(stream.Dishes) > 0 {
			why = "At " + stream.Dishes[0].Name + ": " + cmp.Or(stream.Dishes[0].Fault, "nothing arrives")
		}
		found[store.AlertSubject{Kind: NoSignal, Event: e.ID, Stream: e.Stream}] = fmt.Sprintf("No dish hears %q, the stream of %s. %s.", e.Stream, event, strings.TrimSuffix(why, "."))
	}
	unreachable := map[protocol.NodeID]string{}
	for _, w := range p.Waiting {
		if w.Stream == e.Stream && w.Cause == live.WaitUnreachable {
			unreachable[w.Host] = w.Reason
		}
	}
	for _, n := range e.Nodes {
		subject := store.AlertSubject{Kind: HostMissing, Event: e.ID, Stream: e.Stream, Node: n.ID}
		switch {
		case n.Revoked:
		case !p.Online(n.ID) && !fed[n.ID]:
			found[subject] = fmt.Sprintf("%s is booked for %s, and is not connected.", n.Name, event)
		case unreachable[n.ID] != "":
			found[subject] = fmt.Sprintf("%s is booked for %s, and cannot be reached: %s.", n.Name, event, unreachable[n.ID])
		}
	}
}

// addDishes takes silence for a fault only where the stream is known to be sent: between lectures every dish is silent.
func (found Troubles) addDishes(stream live.Stream, due bool) {
	for _, dish := range stream.Dishes {
		fault := dish.Fault
		if !dish.Hears() && stream.Heard() {
			fault = cmp.Or(fault, "nothing arrives, though another dish hears the stream")
		}
		if fault != "" && (stream.Heard() || due || stream.Hosts > 0) {
			found[store.AlertSubject{Kind: SourceBroken, Stream: stream.Name, Node: dish.Node}] = fmt.Sprintf("The source of %q at %s is broken: %s.", stream.Name, dish.Name, strings.TrimSuffix(fault, "."))
		}
	}
}
