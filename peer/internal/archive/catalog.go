package archive

import (
	"cmp"
	"slices"
	"time"

	"charms/internal/recording"
	"charms/peer/internal/tape"
	"charms/protocol"
)

// maxAliases is more than a server that comes and goes gives one recording.
const maxAliases = 8

// entry is a recording that the peer holds or may fetch. Its exported fields are saved.
type entry struct {
	protocol.Recording
	// Aliases are IDs that it had before the server named it, and still answers to.
	Aliases []protocol.RecordingID
	Marks
	// Best is the server's word on the fullest copy.
	Best struct {
		Packets int64
		Shape   uint64
	}
	// Shape is that of this copy, when it was as ShapeOf says.
	Shape   uint64
	ShapeOf copyState

	over, doomed bool
	survey       tape.Survey
	surveyed     tape.Range
	// told is what the server last heard of it, and toldAt when.
	told   protocol.Holding
	toldAt time.Time
	job    job
}

// Marks are the facts about an entry that are yes or no.
type Marks struct {
	// Listed says that the server knows it, Source that this node's own source
	// brought it, and Booked that the node was booked for its event.
	Listed, Source, Booked bool
	// Wanted says that somebody has asked for the rest, and Abandoned that there was no room for it.
	Wanted, Abandoned bool
	// Checked says that it has ended and that no other node has more of it.
	Checked bool
}

// copyState tells whether a copy has changed, also across a restart.
type copyState struct {
	First, Last    tape.Slot
	Bytes, Packets int64
}

func (e *entry) slots() tape.Range { return tape.RangeOf(e.Recording) }

func (e *entry) state() copyState {
	return copyState{e.surveyed.First, e.surveyed.Last, e.survey.Bytes, e.survey.Packets}
}

// held reports whether the disk has any of it, beyond what a neighbour shares.
func (e *entry) held() bool {
	return e.survey.Bytes > 0 && e.survey.Extent.First <= e.End && e.survey.Extent.Last >= e.Start
}

// shape is 0 while it is unknown.
func (e *entry) shape() uint64 {
	if !e.over || e.ShapeOf != e.state() {
		return 0
	}
	return e.Shape
}

func (e *entry) needsShape() bool { return e.over && e.held() && e.shape() == 0 && e.job.sources == 0 }

// complete takes a copy for all there is if no server has ever listed it.
func (e *entry) complete() bool {
	return e.held() && (e.Checked || e.over && !e.Listed && !e.survey.Holes)
}

// wished reports whether all of it is to be fetched.
func (e *entry) wished() bool { return !e.Checked && (e.Wanted || e.Booked && !e.Abandoned) }

func (e *entry) isOver(table protocol.Timetable, now protocol.Instant) bool {
	var eventEnd protocol.Instant
	for i := 0; e.Event != 0 && i < len(table.Events); i++ {
		if table.Events[i].ID == e.Event {
			eventEnd = table.Events[i].End
		}
	}
	return recording.Over(e.Recording, eventEnd, now)
}

func (e *entry) cover(from, to protocol.Instant) { e.Start, e.End = min(e.Start, from), max(e.End, to) }

// catalog lists the entries. It touches no disk, network or clock.
type catalog struct {
	entries []*entry
	// unsaved is set by a change that the tapes would not show after a crash.
	unsaved bool
}

func (c *catalog) find(id protocol.RecordingID) *entry {
	for _, e := range c.entries {
		if e.ID == id || slices.Contains(e.Aliases, id) {
			return e
		}
	}
	return nil
}

// add makes room by forgetting the oldest entry, of those not held if there are any.
func (c *catalog) add(r protocol.Recording) *entry {
	if len(c.entries) >= recording.MaxHeld {
		c.remove(slices.MinFunc(c.entries, func(a, b *entry) int {
			return cmp.Or(cmp.Compare(min(a.survey.Bytes, 1), min(b.survey.Bytes, 1)), cmp.Compare(a.Start, b.Start))
		}))
	}
	c.entries, c.unsaved = append(c.entries, &entry{Recording: r}), true
	return c.entries[len(c.entries)-1]
}

func (c *catalog) remove(e *entry) {
	c.entries, c.unsaved = slices.DeleteFunc(c.entries, func(other *entry) bool { return other == e }), true
}

// note returns the entry that a packet of that time belongs to, which it begins or lengthens.
func (c *catalog) note(name tape.Name, title string, at protocol.Instant, table protocol.Timetable) *entry {
	r := protocol.Recording{Stream: name.Stream, Tracks: name.Tracks, Title: title, Start: at, End: at}
	for _, event := range table.Events {
		if event.Stream == name.Stream && event.Start <= at && at < event.End {
			r.Event, r.Title = event.ID, event.Title
		}
	}
	var latest *entry
	for _, e := range c.entries {
		suits := r.Event == e.Event || r.Event == 0 && e.Start <= at
		if suits && recording.SameTape(e.Recording, r) && (r.Event != 0 || e.Start < at.Add(recording.Silence)) && (latest == nil || e.Start > latest.Start) {
			latest = e
		}
	}
	if latest != nil && (r.Event != 0 || recording.Continues(latest.Recording, at)) {
		latest.cover(at, at)
		return latest
	}
	r.ID = recording.NewID(r)
	return c.add(r)
}

// learn takes the server's word on a recording, and returns its entry, or nil.
// former is the entry that it has replaced, if any.
func (c *catalog) learn(l protocol.ListedRecording) (e, former *entry) {
	if e = c.find(l.Recording.ID); e != nil && e.ID != l.Recording.ID {
		e.Aliases = slices.DeleteFunc(e.Aliases, func(id protocol.RecordingID) bool { return id == l.Recording.ID })
		e = nil
	}
	if former = c.find(l.Formerly); former == e || former != nil && !recording.SameTape(former.Recording, l.Recording) {
		former = nil
	}
	if former != nil {
		c.remove(former)
	}
	if e == nil {
		e = c.add(l.Recording)
	}
	if !recording.SameTape(e.Recording, l.Recording) {
		return nil, former
	}
	if former != nil {
		e.Aliases = slices.Concat(e.Aliases, former.Aliases, []protocol.RecordingID{former.ID})
		e.Aliases = e.Aliases[max(0, len(e.Aliases)-maxAliases):]
		e.Source, e.Wanted = e.Source || former.Source, e.Wanted || former.Wanted
		e.cover(former.Start, former.End)
	}
	if e.over && l.Packets > max(e.Best.Packets, e.survey.Packets) { // a fuller copy has turned up
		e.Checked = false
		e.job.reconsider()
	}
	c.unsaved = c.unsaved || !e.Listed || e.Title != l.Recording.Title || e.Booked != l.Booked
	e.cover(l.Recording.Start, l.Recording.End)
	e.Title, e.Listed, e.Booked, e.Best.Packets, e.Best.Shape = l.Recording.Title, true, l.Booked, l.Packets, l.Shape
	return e, former
}

// prune forgets what is neither held nor to be had, once the server has been told.
func (c *catalog) prune() {
	for _, e := range slices.Clone(c.entries) {
		if e.over && !e.held() && !e.Listed && e.told.Recording.ID == "" && e.job.sources == 0 {
			c.remove(e)
		}
	}
}

// live reports whether packets are still added to an entry.
func (c *catalog) live(e *entry) bool {
	return !e.over && !slices.ContainsFunc(c.entries, func(next *entry) bool {
		return next.Stream == e.Stream && !next.over && next.Start > e.Start && next.End > e.End
	})
}

// forbidden reports whether an admin has forbidden keeping a slot of a stream.
func forbidden(table protocol.Timetable, name protocol.StreamName, slot tape.Slot) bool {
	return slices.Contains(table.Forbidden, name) || slices.ContainsFunc(table.Events, func(e protocol.TimetableEvent) bool {
		return e.Forbidden && e.Stream == name && tape.RangeOf(protocol.Recording{Start: e.Start, End: e.End}).Has(slot)
	})
}
