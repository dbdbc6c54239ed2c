package archive

import (
	"cmp"
	"iter"
	"maps"
	"slices"
	"time"

	"charms/internal/recording"
	"charms/peer/internal/tape"
	"charms/protocol"
)

// This file decides what is fetched of a recording. Work goes in rounds: the
// server links the node to holders, each is asked for every slot that is wanted
// and in doubt, and the round ends when the server has no holder left to offer.
// What is still lacking then is settled, and left alone for a while.

const (
	// maxTurns is how many recordings that have ended are fetched at once. With
	// two, a holder that is slow or busy does not hold up all the others.
	maxTurns = 2
	// askEvery is how often the server is asked for more holders.
	askEvery = 3 * time.Second
	// rest is how long what nobody had is not asked for again.
	rest = time.Minute
	// idleFor is how long a link waits for a replay to need more.
	idleFor = 30 * time.Second
	// A slot is ripe when every holder has written it. At the tape's end it must
	// also have left their buffers, or the live link might yet bring it.
	ripe, ripeAtEnd = recording.Skew + 2*batchEvery, recording.Skew + 12*time.Second
)

// aroundCursor are the slots that are fetched for a replay, in that order: its
// own, the one in which its keyframe may lie, and half a minute ahead.
var aroundCursor = []tape.Slot{0, -1, 1, 2, 3, 4, 5, 6, 7, 8}

// job is the fetching of one recording. Its zero value does nothing.
type job struct {
	// sources counts the links to holders.
	sources int
	// queued says that other recordings come first.
	queued bool
	// cursors are the places of the replays.
	cursors map[*replay]cursor
	// taken are the slots being fetched, and compared those that each holder was asked for.
	taken    map[tape.Slot]bool
	compared map[protocol.NodeID]map[tape.Slot]bool
	// asked is when the server was last asked, and zero between rounds.
	asked time.Time
	tried []protocol.NodeID
	// settled is forgotten at restUntil.
	settled   map[tape.Slot]bool
	restUntil time.Time
}

// cursor is the slot that a replay needs next.
type cursor struct {
	slot tape.Slot
	// sought says that its viewer is waiting for a first picture.
	sought bool
}

// takeTurns queues all but a few of the recordings that are wished: those that
// somebody asked for go first, and then the newest.
func (k *Keeper) takeTurns() {
	var due []*entry
	for _, e := range k.catalog.entries {
		e.job.queued = false
		if e.over && e.Listed && e.wished() && (e.job.settled == nil || time.Now().After(e.job.restUntil)) {
			due = append(due, e)
		}
	}
	slices.SortFunc(due, func(a, b *entry) int {
		switch {
		case a.Wanted == b.Wanted:
			return cmp.Compare(b.Start, a.Start)
		case a.Wanted:
			return -1
		}
		return 1
	})
	for _, e := range due[min(len(due), maxTurns):] {
		e.job.queued = true
	}
}

// reconsider has all that was settled asked for again.
func (j *job) reconsider() { j.settled, j.tried, j.asked = nil, nil, time.Time{} }

// settle gives a slot up for a while.
func (j *job) settle(slot tape.Slot) {
	if j.settled == nil {
		j.settled = map[tape.Slot]bool{}
	}
	j.settled[slot], j.restUntil = true, time.Now().Add(rest)
}

// isRipe reports whether a slot can be compared with a holder's.
func (e *entry) isRipe(slot tape.Slot, now protocol.Instant) bool {
	wait := ripeAtEnd
	if slot+1 < tape.SlotOf(e.survey.Extent.Last) {
		wait = ripe
	}
	return e.over || now.Sub((slot+1).Start()) >= wait
}

// wanted yields the slots to ask holders for, the most urgent first. Some come twice.
func (k *Keeper) wanted(e *entry, now protocol.Instant) iter.Seq[tape.Slot] {
	return func(yield func(tape.Slot) bool) {
		if e.Checked || !e.Listed {
			return
		}
		r, table := e.slots(), k.config.Timetable.Table()
		state := func(slot tape.Slot) tape.State { s, _ := k.store.State(r.Tape, slot); return s }
		offer := func(slot tape.Slot, lacking bool) bool {
			return !lacking || !r.Has(slot) || e.job.settled[slot] || !e.isRipe(slot, now) || forbidden(table, e.Stream, slot) || yield(slot)
		}
		for _, step := range aroundCursor {
			for _, c := range e.job.cursors {
				if slot := c.slot + step; !offer(slot, state(slot) != tape.Whole || slot < r.Last && state(slot+1) != tape.Whole) {
					return
				}
			}
		}
		if !e.wished() {
			return
		}
		// A booked host leaves the doubt that every copy has about its start until the end.
		first := r.First
		if !e.over && !e.Wanted {
			first = tape.SlotOf(e.Start.Add(recording.Skew)) + 1
		}
		for slot := first; slot <= r.Last; slot++ {
			if !offer(slot, state(slot) != tape.Whole && !e.job.askedAny(slot)) {
				return
			}
		}
		for slot := first; slot <= r.Last; slot++ {
			if !offer(slot, k.store.Doubtful(r.Tape, slot) && (slot > first || first == r.First)) {
				return
			}
		}
	}
}

func (j *job) askedAny(slot tape.Slot) bool {
	for _, slots := range j.compared {
		if slots[slot] {
			return true
		}
	}
	return false
}

// slowsASeek reports whether a slot would share the line with those that a viewer is waiting for.
func (j *job) slowsASeek(slot tape.Slot) (slows bool) {
	for _, c := range j.cursors {
		if c.sought && (slot == c.slot || slot == c.slot-1) {
			return false
		}
		slows = slows || c.sought && j.taken[c.slot]
	}
	return slows
}

// next returns the slot to ask a holder for. waits says that there is none only
// because other links are at work on them.
func (k *Keeper) next(e *entry, holder protocol.NodeID) (slot tape.Slot, ok, waits bool) {
	for slot := range k.wanted(e, k.now()) {
		switch {
		case e.job.compared[holder][slot]:
		case e.job.taken[slot] || e.job.slowsASeek(slot):
			waits = true
		default:
			return slot, true, false
		}
	}
	return 0, false, waits
}

// steer begins a round, lets go of holders that have no more to give, and asks for others.
func (k *Keeper) steer(e *entry, now protocol.Instant) {
	j := &e.job
	if j.sources == 0 && j.asked.IsZero() && j.settled != nil && time.Now().After(j.restUntil) {
		j.settled, j.compared = nil, nil
	}
	if k.send == nil || j.sources == 0 && (!e.wished() || j.queued) && len(j.cursors) == 0 {
		j.tried, j.asked = nil, time.Time{}
		return
	}
	wants := false
	for range k.wanted(e, now) {
		wants = true
		break
	}
	for _, l := range k.links {
		if l.entry != e || l.serves {
			continue
		}
		if _, ok, waits := k.next(e, l.peer); ok || waits || l.busy > 0 {
			l.worked = time.Now()
		} else if k.holdsUpReplay(e) || len(j.cursors) == 0 || e.wished() && e.over || time.Since(l.worked) > idleFor {
			j.tried, j.asked = append(j.tried, l.peer), time.Now().Add(-askEvery)
			k.drop(l, "") // any reason would count against the holder
		}
	}
	if !wants && j.asked.IsZero() && e.over && e.wished() && e.held() && j.settled == nil {
		wants = true // nothing is in doubt, which the round will confirm
	}
	if (wants || !j.asked.IsZero()) && time.Since(j.asked) >= askEvery {
		if j.asked = time.Now(); !wants && j.sources == 0 && !e.over {
			j.tried, j.asked = nil, time.Time{}
			return
		}
		k.send(&protocol.Fetch{Recording: e.ID, Tried: j.tried})
	}
}

// holdsUpReplay reports whether a replay waits for a slot that only another holder could give.
func (k *Keeper) holdsUpReplay(e *entry) bool {
	return slices.ContainsFunc(slices.Collect(maps.Values(e.job.cursors)), func(c cursor) bool {
		state, _ := k.store.State(tape.NameOf(e.Recording), c.slot)
		return state == tape.Missing && !e.job.settled[c.slot] && e.job.askedAny(c.slot)
	})
}

// answered ends a round if the server has no holder left.
func (k *Keeper) answered(e *entry, m *protocol.Fetching) {
	j, now := &e.job, k.now()
	if m.Left > 0 || j.sources > 0 || j.asked.IsZero() {
		return
	}
	k.refresh(e, k.config.Timetable.Table(), now)
	settled, all := map[tape.Slot]bool{}, true
	maps.Copy(settled, j.settled)
	for slot := range k.wanted(e, now) {
		if slices.ContainsFunc(j.tried, func(holder protocol.NodeID) bool { return !j.compared[holder][slot] }) {
			all = false // it came to be wanted after that holder was let go
		} else {
			settled[slot] = true
		}
	}
	// What an earlier round settled, that round may not have had every holder for.
	confirmed := all && j.settled == nil && !m.Away && e.over && e.wished()
	if j.tried, j.asked = nil, (time.Time{}); all || len(j.cursors) > 0 {
		j.settled, j.restUntil = settled, time.Now().Add(rest)
	}
	if confirmed && e.held() && e.survey.Packets >= recording.Nearly(e.Recording, e.Best.Packets) {
		k.log.Info("a recording is complete", "stream", e.Stream, "recording", e.ID)
		e.Checked, k.catalog.unsaved = true, true
		*j = job{cursors: j.cursors}
	}
	k.announce()
}

// awaited reports whether a slot lacks something that may still be fetched.
func (k *Keeper) awaited(e *entry, slot tape.Slot) bool {
	j, r := &e.job, e.slots()
	state, _ := k.store.State(r.Tape, slot)
	switch {
	case state == tape.Whole || e.Checked || !e.Listed || k.send == nil || !r.Has(slot) || j.settled[slot]:
		return false
	case forbidden(k.config.Timetable.Table(), e.Stream, slot):
		return false
	case state == tape.Missing: // beyond the ends, only a whole round could show that nobody has any
		return slot >= tape.SlotOf(e.Start) && (!e.over || slot <= tape.SlotOf(e.End))
	case !e.isRipe(slot, k.now()):
		return false
	case j.sources == 0 || j.taken[slot] || j.taken[slot-1]:
		return true
	}
	for _, l := range k.links {
		if l.entry == e && !l.serves && (l.open || !j.askedAny(slot)) {
			if next, ok, _ := k.next(e, l.peer); ok && (next == slot || next == slot-1) || !j.compared[l.peer][slot] {
				return true
			}
		}
	}
	return false
}
