package overlay

import (
	"cmp"
	"slices"
	"time"

	"charms/protocol"
	"charms/server/internal/live"
)

// This file holds streams off the air.

// maxEndings bounds the ended streams that are remembered by name.
const maxEndings = 1024

// ending outlives its stream, so that a dish that only reconnects does not bring that back.
type ending struct {
	live.Ending
	// lapses is set while the stream has no dish. One that comes later is a new broadcast.
	lapses time.Time
}

func (e *ending) lapsed(now time.Time) bool { return !e.lapses.IsZero() && !now.Before(e.lapses) }

// RestoreEndings takes over the endings of the server that led before. Call it before any node connects.
func (o *Overlay) RestoreEndings(endings []live.Ending) {
	for _, e := range endings[:min(len(endings), maxEndings)] {
		o.endings[e.Stream] = &ending{e, o.now.Add(live.EndingLasts)}
	}
}

func (o *Overlay) standingEndings() []live.Ending {
	var list []live.Ending
	for _, e := range o.endings {
		if !e.lapsed(o.now) {
			list = append(list, e.Ending)
		}
	}
	slices.SortFunc(list, func(a, b live.Ending) int { return cmp.Compare(a.Stream, b.Stream) })
	return list
}

func (o *Overlay) rememberEnding(st *stream) {
	e := &ending{Ending: live.Ending{Stream: st.name, Reason: st.ended}}
	if st.dishes.len() == 0 {
		e.lapses = o.now.Add(live.EndingLasts)
	}
	for _, b := range o.bookings {
		if b.running() && b.Stream == st.name {
			e.During = append(e.During, b.ID)
		}
	}
	if len(o.endings) < maxEndings || o.endings[st.name] != nil {
		o.endings[st.name] = e
	}
}

func (o *Overlay) dropLapsedEndings() {
	for name, e := range o.endings {
		if e.lapsed(o.now) {
			o.version++
			delete(o.endings, name)
		}
	}
}

// dishArrives lets an ended stream back for a new broadcast, and otherwise keeps it ended.
func (o *Overlay) dishArrives(st *stream) {
	if e := o.endings[st.name]; e != nil && !e.lapsed(o.now) {
		e.lapses = time.Time{}
	} else if st.dishes.len() == 0 {
		o.putOnAir(st)
	}
}

// dishGoes starts an ending's last spell, which is none after a dish that said it stops.
func (o *Overlay) dishGoes(s *seat) {
	if e := o.endings[s.stream.name]; e != nil && s.stream.dishes.len() == 0 {
		if e.lapses = o.now; !s.node.leaving {
			e.lapses = o.now.Add(live.EndingLasts)
		}
	}
}

// openFor lets a stream back for an event, unless it was ended during that very event.
func (o *Overlay) openFor(b *booking) {
	if e := o.endings[b.Stream]; e == nil || !slices.Contains(e.During, b.ID) {
		o.lift(b.Stream)
	}
}

// lift lets a stream back by name, and reports whether it was ended.
func (o *Overlay) lift(name protocol.StreamName) bool {
	if st := o.streams[name]; st != nil {
		return o.putOnAir(st)
	}
	_, ended := o.endings[name]
	delete(o.endings, name)
	return ended
}

// EndStream tears a stream's sessions down and holds it off the air, as
// live.Overlay describes. It reports whether the stream was known.
func (o *Overlay) EndStream(now time.Time, name protocol.StreamName) bool {
	o.begin(now)
	st := o.streams[name]
	if st != nil {
		o.takeOffAir(st, "an admin has ended the stream")
	}
	return st != nil
}

// ResumeStream lets an ended stream back on the air, and reports whether it was ended.
func (o *Overlay) ResumeStream(now time.Time, name protocol.StreamName) bool {
	o.begin(now)
	return o.lift(name)
}

func (o *Overlay) takeOffAir(st *stream, reason string) {
	if st.onAir() {
		o.record(nil, live.Event{Kind: live.EventOffAir, Stream: st.name, Detail: reason})
	}
	st.ended = reason
	o.rememberEnding(st)
	for _, s := range st.seats.items {
		o.closeAll(s, reason)
		o.touch(s)
	}
	for _, s := range st.seats.items {
		s.lostMain = "" // what follows is no failover
	}
}

func (o *Overlay) putOnAir(st *stream) bool {
	delete(o.endings, st.name)
	if st.ended == "" {
		return false
	}
	st.ended, st.since = "", o.now
	if st.onAir() {
		o.record(nil, live.Event{Kind: live.EventOnAir, Stream: st.name})
	}
	for _, s := range st.seats.items {
		s.waitingSince = time.Time{}
		o.touch(s)
	}
	return true
}
