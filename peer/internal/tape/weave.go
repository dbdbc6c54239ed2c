package tape

import (
	"slices"

	"charms/internal/recording"
	"charms/peer/internal/stream"
	"charms/protocol"
)

// This file makes one lane out of two copies that each lack parts. Packets that
// both have are anchors. Between two anchors, a copy with no hole is the truth.
// Where both have holes, the other node's packets go into ours: next to the
// anchor that they are linked to, or else by their time.
//
//	own      a b · · · f g · · ·
//	offered  · b c d · · g h i ·
//	woven    a b c d · f g h i ·
//
// Our packets keep their times, and the others' are squeezed in between.

// weave returns a lane with those offered packets that are usable and have a place.
func weave(own, offered []Packet, usable func(*Packet) bool) []Packet {
	if len(offered) == 0 {
		return own
	}
	var standIns []Packet
	own = slices.DeleteFunc(slices.Clone(own), func(p Packet) bool {
		if p.Flags&StandIn != 0 {
			standIns = append(standIns, p)
		}
		return p.Flags&StandIn != 0
	})
	w := newWeaver(own, offered, usable)
	if kept := w.withoutMisplaced(); len(kept) < len(own) {
		w = newWeaver(kept, offered, usable)
	}
	left := anchor{-1, -1}
	for _, a := range w.anchors {
		w.between(left, a)
		w.add(a.own, a.offered)
		left = a
	}
	w.between(left, anchor{len(w.own), len(offered)})
	w.settleTimes()
	return withStandIns(w.out, standIns)
}

// anchor is a packet's place in both copies. Those of the ends lie just outside them.
type anchor struct{ own, offered int }

// absent is the place of a packet in the copy that lacks it.
const absent = -2

type weaver struct {
	own, offered []Packet
	usable       func(*Packet) bool
	places       map[stream.ID][]int
	anchors      []anchor
	// ownRuns and offeredRuns hold, for each packet, the times of the linked packets around it.
	ownRuns, offeredRuns []Extent
	out                  []Packet
	last                 anchor // of the last packet in out
}

func newWeaver(own, offered []Packet, usable func(*Packet) bool) *weaver {
	w := &weaver{own: own, offered: offered, usable: usable, places: map[stream.ID][]int{}}
	w.ownRuns, w.offeredRuns = runsOf(own), runsOf(offered)
	for i, p := range own {
		w.places[p.ID] = append(w.places[p.ID], i)
	}
	after := -1
	for j := range offered {
		if i, ok := w.find(&offered[j], after); ok {
			w.anchors, after = append(w.anchors, anchor{i, j}), i
		}
	}
	return w
}

func runsOf(lane []Packet) []Extent {
	runs := make([]Extent, 0, len(lane))
	for end := 1; end <= len(lane); end++ {
		if end == len(lane) || !lane[end].linked() {
			for run := (Extent{lane[len(runs)].At, lane[end-1].At}); len(runs) < end; {
				runs = append(runs, run)
			}
		}
	}
	return runs
}

// earlier guesses whether a packet of ours comes before an offered one. Clocks
// may put a short run of ours within theirs, which has no hole for it. It then
// goes to the nearer end.
func (w *weaver) earlier(own, offered int, skew protocol.Instant) bool {
	ours, theirs := w.ownRuns[own], w.offeredRuns[offered]
	if ours.Last.Sub(ours.First) < recording.Skew {
		return ours.First+ours.Last <= theirs.First+theirs.Last+2*skew
	}
	return w.own[own].At <= w.offered[offered].At+skew
}

// withoutMisplaced returns our packets, but for those that the offer has in
// another order and can bring again. A place that was chosen by time may be wrong.
func (w *weaver) withoutMisplaced() (kept []Packet) {
	ownAnchor, offeredAnchor := make([]bool, len(w.own)), make([]bool, len(w.offered))
	for _, a := range w.anchors {
		ownAnchor[a.own], offeredAnchor[a.offered] = true, true
	}
	misplaced := make([]bool, len(w.own))
	for j := range w.offered {
		if p := &w.offered[j]; !offeredAnchor[j] && w.usable(p) {
			i, ok := w.find(p, -1)
			if ok && !ownAnchor[i] && w.own[i].At.Sub(p.At).Abs() <= recording.Skew {
				misplaced[i] = true
			}
		}
	}
	for i, p := range w.own {
		if i > 0 && misplaced[i-1] {
			p.Flags |= Gap
		}
		if !misplaced[i] {
			kept = append(kept, p)
		}
	}
	return kept
}

// find returns the place of an offered packet among ours. An encoder that
// restarts may send the same bytes again, so the nearest in time is taken.
func (w *weaver) find(p *Packet, after int) (best int, found bool) {
	for _, i := range w.places[p.ID] {
		if i > after && (!found || w.own[i].At.Sub(p.At).Abs() < w.own[best].At.Sub(p.At).Abs()) {
			best, found = i, true
		}
	}
	return best, found
}

// add appends a packet, and works out how it stands to the one before.
func (w *weaver) add(own, offered int) {
	var p Packet
	if own != absent {
		p = w.own[own]
	} else {
		p = w.offered[offered]
	}
	first := len(w.out) == 0
	followsOwn := own != absent && (first || w.last.own == own-1)
	followsOffered := offered != absent && !first && w.last.offered == offered-1
	switch {
	case followsOffered && w.offered[offered].linked():
		p.Flags &^= broken
	case followsOwn || followsOffered && own == absent: // its own flags still hold
	default:
		p.Flags = p.Flags&^broken | Gap
	}
	w.out, w.last = append(w.out, p), anchor{own, offered}
}

// wanted reports whether an offered packet that is no anchor can be added.
func (w *weaver) wanted(j int) bool {
	return w.usable(&w.offered[j]) && w.places[w.offered[j].ID] == nil
}

// between adds what lies between two anchors.
func (w *weaver) between(left, right anchor) {
	hasLeft, hasRight := left.own >= 0, right.own < len(w.own)
	// The offered packets before headEnd are linked to the left anchor, and those from tailStart to the right.
	headEnd, tailStart := left.offered+1, right.offered
	for hasLeft && headEnd < right.offered && w.offered[headEnd].linked() {
		headEnd++
	}
	for hasRight && tailStart > left.offered+1 && w.offered[tailStart].linked() {
		tailStart--
	}
	if hasLeft && hasRight && headEnd == right.offered && w.offered[right.offered].linked() && w.replace(left, right) {
		return
	}
	var skew protocol.Instant
	if hasLeft {
		skew = w.own[left.own].At - w.offered[left.offered].At
	} else if hasRight {
		skew = w.own[right.own].At - w.offered[right.offered].At
	}
	next := left.own + 1
	for j := left.offered + 1; j < right.offered; j++ {
		if !w.wanted(j) {
			continue
		}
		at := w.offered[j].At + skew
		for j >= headEnd && next < right.own && (j >= tailStart || w.earlier(next, j, skew)) {
			w.add(next, absent)
			next++
		}
		if w.fits(next, at) {
			w.add(absent, j)
		}
	}
	for ; next < right.own; next++ {
		w.add(next, absent)
	}
}

// replace takes the offered packets between two anchors, which have no hole, in
// the place of ours. It declines if they cannot all be had, or if ours have no hole either.
func (w *weaver) replace(left, right anchor) bool {
	if right.own > left.own+1 && !slices.ContainsFunc(w.own[left.own+1:right.own+1], func(p Packet) bool { return !p.linked() }) {
		return false
	}
	for j := left.offered + 1; j < right.offered; j++ {
		if !w.wanted(j) {
			return false
		}
	}
	for j := left.offered + 1; j < right.offered; j++ {
		w.add(absent, j)
	}
	return true
}

// fits reports whether there is a hole before one of our packets at about that time.
func (w *weaver) fits(before int, at protocol.Instant) bool {
	if before > 0 && at < w.own[before-1].At.Add(-recording.Skew) {
		return false
	}
	return before == len(w.own) || (before == 0 || !w.own[before].linked()) && at <= w.own[before].At.Add(recording.Skew)
}

// settleTimes keeps time from running backward.
func (w *weaver) settleTimes() {
	next := never
	for i := len(w.out) - 1; i >= 0; i-- {
		if p := &w.out[i]; p.foreign {
			p.At = min(p.At, next)
		} else {
			next = p.At
		}
	}
	for i := 1; i < len(w.out); i++ {
		p, before := &w.out[i], &w.out[i-1]
		p.At = max(p.At, before.At)
		if p.Flags &^= Paused; p.linked() && SlotOf(before.At) < SlotOf(p.At)-1 {
			p.Flags |= Paused
		}
	}
}

// withStandIns puts back those stand-ins that still fill a hole, and are too
// far from the new packets to repeat them.
func withStandIns(lane, standIns []Packet) []Packet {
	if len(standIns) == 0 {
		return lane
	}
	fresh := Extent{First: never}
	for _, p := range lane {
		if p.foreign {
			fresh = Extent{min(fresh.First, p.At.Add(-recording.Skew)), p.At.Add(recording.Skew)}
		}
	}
	var out []Packet
	for _, p := range standIns {
		for len(lane) > 0 && (lane[0].At < p.At || lane[0].At == p.At && lane[0].index < p.index) {
			out, lane = append(out, lane[0]), lane[1:]
		}
		if (len(lane) == 0 || !lane[0].linked()) && (p.At < fresh.First || p.At > fresh.Last) {
			out = append(out, p)
		}
	}
	return append(out, lane...)
}
