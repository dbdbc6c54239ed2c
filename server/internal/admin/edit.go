package admin

import (
	"cmp"
	"context"
	"slices"
	"time"

	"charms/protocol"
	"charms/server/internal/calendar"
	"charms/server/internal/store"
)

// ExtendGrace is how long after its end an event can still be extended, since that is when a cut is noticed.
const ExtendGrace = 30 * time.Minute

// EventChange holds what is to change in an event. What is nil or zero stays.
type EventChange struct {
	Title, Description *string
	Stream             protocol.StreamName
	// Start alone moves the event, and keeps its length. End or Length sets that.
	Start, End time.Time
	Length     time.Duration
	Hosts      *[]protocol.NodeID
	Tags       *[]string
	Everyone   *bool
	Zone       string
	// Repeat replaces the later events of the series by those of a new rule, or with "" by none.
	Repeat *string
	// All changes every event of the series that is not over.
	All bool
}

// EditEvent changes an event, or its whole series. One that is under way goes on without a break.
func (s *Service) EditEvent(ctx context.Context, by store.Actor, id store.ScheduleID, c EventChange) (Saved, error) {
	nodes, err := s.store.Nodes(ctx)
	if err != nil {
		return Saved{}, err
	}
	events, err := s.store.ReviseEvent(ctx, by, id, func(event store.Scheduled, series []store.Scheduled) (store.Revision, error) {
		return editor{c, event, nodes, time.Now()}.revise(series)
	})
	if err != nil {
		return Saved{}, err
	}
	return s.saved(ctx, events, nodes), nil
}

// editor applies a change, which was written with one event in view, to that event or others of its series.
type editor struct {
	EventChange
	model store.Scheduled
	nodes []store.Node
	now   time.Time
}

func (d editor) revise(series []store.Scheduled) (r store.Revision, err error) {
	if !d.model.End.After(d.now) {
		return r, invalid("event %d is over, and stays as it was: choose one that is still to come, or extend it if it has only just ended", d.model.ID)
	}
	edited, err := d.apply(d.model)
	if err != nil {
		return r, err
	}
	r.Saved = []store.Scheduled{edited}
	if d.Repeat != nil {
		edited.Repeat, edited.Series = calendar.TidyRule(*d.Repeat), cmp.Or(edited.Series, edited.ID)
		if r.Saved, err = repeats(edited, d.now); err != nil {
			return r, err
		}
	}
	for _, other := range series {
		switch {
		case other.ID == d.model.ID:
		case d.Repeat != nil && other.Start.After(d.model.Start):
			r.Cancelled = append(r.Cancelled, other.ID)
		case d.All:
			if other, err = d.apply(other); err != nil {
				return r, err
			}
			r.Saved = append(r.Saved, other)
		}
	}
	return r, nil
}

func (d editor) apply(e store.Scheduled) (_ store.Scheduled, err error) {
	e.Title, e.Description = or(d.Title, e.Title), or(d.Description, e.Description)
	e.Stream, e.Everyone, e.Zone = cmp.Or(d.Stream, e.Stream), or(d.Everyone, e.Everyone), cmp.Or(d.Zone, e.Zone)
	if d.Tags != nil {
		if e.Tags, err = readTags(*d.Tags); err != nil {
			return e, err
		}
	}
	if d.Hosts != nil || d.Stream != "" {
		var ids []protocol.NodeID
		for _, host := range e.Hosts {
			ids = append(ids, host.ID)
		}
		if e.Hosts, err = bookHosts(or(d.Hosts, ids), e.Stream, d.nodes); err != nil {
			return e, err
		}
	}
	if e.ID == d.model.ID || e.Start.After(d.now) { // a change to next week's time must not cut today's lecture off
		if err := d.retime(&e); err != nil {
			return e, err
		}
	}
	return e, tidyEvent(&e, d.now)
}

func (d editor) retime(e *store.Scheduled) error {
	old, _ := calendar.Zone(cmp.Or(d.model.Zone, "UTC")) // it was checked when it was saved
	zone, err := calendar.Zone(cmp.Or(d.Zone, d.model.Zone, "UTC"))
	if err != nil {
		return invalidError{err}
	}
	start, length := cmp.Or(d.Start, d.model.Start), cmp.Or(d.Length, e.End.Sub(e.Start))
	if !d.End.IsZero() {
		length = d.End.Sub(start)
	}
	if e.ID != d.model.ID {
		start = calendar.Shift(e.Start, d.model.Start.In(cmp.Or(old, time.UTC)), start.In(zone))
	}
	e.Start, e.End = start, start.Add(length)
	return nil
}

func or[T any](given *T, otherwise T) T {
	if given == nil {
		return otherwise
	}
	return *given
}

// ExtendEvent puts an event's end off. One that has just ended comes back on the air, for that long from now.
func (s *Service) ExtendEvent(ctx context.Context, by store.Actor, id store.ScheduleID, more time.Duration) (store.Scheduled, error) {
	if more <= 0 {
		return store.Scheduled{}, invalid("an event is extended by a length such as 15m: to end it sooner, edit it")
	}
	events, err := s.store.ReviseEvent(ctx, by, id, func(e store.Scheduled, _ []store.Scheduled) (store.Revision, error) {
		now := time.Now()
		if now.Sub(e.End) > ExtendGrace {
			return store.Revision{}, invalid("event %d has been over for more than %.0f minutes: schedule a new one", id, ExtendGrace.Minutes())
		}
		e.End = e.End.Add(max(now.Sub(e.End), 0).Round(time.Second) + more)
		err := tidyEvent(&e, now)
		return store.Revision{Saved: []store.Scheduled{e}}, err
	})
	if err != nil {
		return store.Scheduled{}, err
	}
	return events[0], nil
}

// CancelEvent takes an event off the programme.
func (s *Service) CancelEvent(ctx context.Context, by store.Actor, id store.ScheduleID) error {
	return s.store.CancelEvent(ctx, by, id)
}

// CancelSeries takes off the programme every event of an event's series that is not over.
func (s *Service) CancelSeries(ctx context.Context, by store.Actor, id store.ScheduleID) error {
	_, err := s.store.ReviseEvent(ctx, by, id, func(event store.Scheduled, series []store.Scheduled) (r store.Revision, err error) {
		if event.Series == 0 {
			series = slices.Insert(series, 0, event)
		}
		if len(series) == 0 {
			return r, invalid("every event of that series is over already")
		}
		for _, e := range series {
			r.Cancelled = append(r.Cancelled, e.ID)
		}
		return r, nil
	})
	return err
}
