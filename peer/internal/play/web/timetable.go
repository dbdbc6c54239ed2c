package web

import (
	"cmp"
	"net/http"
	"slices"
	"time"

	"charms/peer/internal/stream"
	"charms/protocol"
)

const (
	// soon is how long before a lecture its stream's page stops looking back at the last one.
	soon = 30 * time.Minute
	// lately is how long after a lecture its stream's page still says that it has ended.
	lately = 3 * time.Hour
	// afterwards is how long after a lecture the screen says that it has ended, and offers its recording.
	afterwards = 20 * time.Minute
	// maxEvents is as much of the timetable as a page shows. All but the first few
	// are folded away, so that the recordings below them stay in sight.
	maxEvents, unfolded = 40, 5
)

// timetable is the events at one moment, the earliest first.
type timetable struct {
	now    time.Time
	events []stream.Event
}

func (s *Site) timetable() timetable {
	if s.config.Timetable == nil {
		return timetable{now: time.Now()}
	}
	return timetable{now: s.config.Timetable.Now(), events: s.config.Timetable.Events()}
}

func (t timetable) where(keep func(stream.Event) bool) timetable {
	t.events = slices.DeleteFunc(slices.Clone(t.events), func(e stream.Event) bool { return !keep(e) })
	return t
}

func (t timetable) of(name protocol.StreamName) timetable {
	return t.where(func(e stream.Event) bool { return e.Stream == name })
}

// room keeps the lectures that this host is booked for, or all if there are none.
func (t timetable) room() timetable {
	if booked := t.where(func(e stream.Event) bool { return e.Booked }); len(booked.events) > 0 {
		return booked
	}
	return t
}

// around returns the lectures that ended last, that began last of those running, and that begins next. Each may be nil.
func (t timetable) around() (last, current, next *stream.Event) {
	for i := range t.events {
		switch e := &t.events[i]; {
		case e.Start.After(t.now):
			return last, current, e
		case e.End.After(t.now):
			current = e
		case last == nil || e.End.After(last.End):
			last = e
		}
	}
	return last, current, nil
}

// nearest returns the lecture that a stream's page is about, or nil.
func (t timetable) nearest() *stream.Event {
	switch last, current, next := t.around(); {
	case current != nil:
		return current
	case last != nil && t.now.Sub(last.End) < lately && (next == nil || next.Start.Sub(t.now) > soon):
		return last
	default:
		return next
	}
}

// lecture is an event as the pages and their scripts get it.
type lecture struct {
	Stream protocol.StreamName `json:"stream"`
	Title  string              `json:"title"`
	Start  time.Time           `json:"start"`
	End    time.Time           `json:"end"`
	Page   string              `json:"page"`
	Files  string              `json:"files"`

	Booked, Running, Ended bool `json:"-"`
}

func (t timetable) lecture(e *stream.Event) *lecture {
	if e == nil {
		return nil
	}
	paths := newEntry(protocol.Listing{Name: e.Stream})
	return &lecture{
		Stream: e.Stream, Title: cmp.Or(e.Title, string(e.Stream)), Start: e.Start, End: e.End, Page: paths.Page, Files: paths.Files,
		Booked: e.Booked, Running: !e.Start.After(t.now) && e.End.After(t.now), Ended: !e.End.After(t.now),
	}
}

// lectures returns the last that has ended, if that was lately, and what is running or to come.
func (t timetable) lectures() []*lecture {
	last, _, _ := t.around()
	var all []*lecture
	for i := range t.events {
		if e := &t.events[i]; (e.End.After(t.now) || e == last && t.now.Sub(e.End) < lately) && len(all) < maxEvents {
			all = append(all, t.lecture(e))
		}
	}
	return all
}

func (s *Site) screenPage(w http.ResponseWriter, r *http.Request) {
	p := s.page(r)
	p.Title = p.Words.Say("screen.title")
	s.render(w, "screen.html", p)
}

// screenState tells a projector's page what to show.
func (s *Site) screenState(w http.ResponseWriter, _ *http.Request) {
	t := s.timetable().room()
	last, current, next := t.around()
	if last != nil && t.now.Sub(last.End) > afterwards {
		last = nil
	}
	writeJSON(w, struct {
		Now     time.Time `json:"now"`
		Last    *lecture  `json:"last"`
		Current *lecture  `json:"current"`
		Next    *lecture  `json:"next"`
		// Recording is that of Last.
		Recording *recording `json:"recording"`
	}{t.now, t.lecture(last), t.lecture(current), t.lecture(next), s.recordingOf(t.lecture(last))})
}
