package store

import (
	"context"
	"slices"
	"time"

	"charms/protocol"
)

// ScheduleID numbers a scheduled event.
type ScheduleID int64

// Scheduled is an event of the programme.
type Scheduled struct {
	ID          ScheduleID          `json:"id"`
	Title       string              `json:"title"`
	Description string              `json:"description"`
	Stream      protocol.StreamName `json:"stream"`
	Start       time.Time           `json:"start"`
	End         time.Time           `json:"end"`
	// Hosts are booked by name, and sorted by it. Tags and Everyone book more: ask Booked.
	Hosts    []BookedHost `json:"hosts"`
	Tags     []Tag        `json:"tags,omitempty"`
	Everyone bool         `json:"everyone"`
	// Series is shared by the events that one rule, Repeat, has made.
	Series ScheduleID `json:"series,omitempty"`
	Repeat string     `json:"repeat,omitempty"`
	// Zone is the time zone in which it was scheduled, if one was named.
	Zone string `json:"zone,omitempty"`
	// Cancelled is set only for one that is kept for its attendance.
	Cancelled bool `json:"cancelled,omitempty"`
	// Revision counts its changes.
	Revision int `json:"-"`
}

// BookedHost is a node that is matched shortly before an event starts.
type BookedHost struct {
	ID   protocol.NodeID `json:"id"`
	Name string          `json:"name"`
}

// Booked returns those of the nodes that the event books. The view v_bookings is the same rule in SQL.
func (e Scheduled) Booked(nodes []Node) (booked []Node) {
	named := make(map[protocol.NodeID]bool, len(e.Hosts))
	for _, host := range e.Hosts {
		named[host.ID] = true
	}
	for _, n := range nodes {
		if named[n.ID] || n.Plays() && n.Allows(e.Stream) && e.Covers(n.Tags) {
			booked = append(booked, n)
		}
	}
	return booked
}

// Covers reports whether the event books whoever has these tags.
func (e Scheduled) Covers(tags []Tag) bool {
	return e.Everyone || slices.ContainsFunc(e.Tags, func(tag Tag) bool { return slices.Contains(tags, tag) })
}

// Schedule returns the events that end after the given time and were not
// cancelled, the earliest first.
func (s *Store) Schedule(ctx context.Context, after time.Time) ([]Scheduled, error) {
	events, err := eventsWithHosts(ctx, s.reader, "ends_at > $1", after.UnixMilli())
	return events, s.explain(err)
}

// Programme is Schedule without the Hosts, of which a term may have very many.
func (s *Store) Programme(ctx context.Context, after time.Time) ([]Scheduled, error) {
	events, err := eventsWhere(ctx, s.reader, "ends_at > $1", after.UnixMilli())
	return events, s.explain(err)
}

// Upcoming returns the events that are under way at some time between the two.
func (s *Store) Upcoming(ctx context.Context, from, to time.Time) ([]Scheduled, error) {
	events, err := eventsWithHosts(ctx, s.reader, "ends_at > $1 AND starts_at < $2", from.UnixMilli(), to.UnixMilli())
	return events, s.explain(err)
}

// attended holds for an event of which attendance was taken.
const attended = "EXISTS (SELECT 1 FROM attendance a WHERE a.event_id = e.id AND a.rehearsal_id = 0)"

// PastEvents returns the events that were over at a time, or were cancelled while they ran, the latest first and without their Hosts.
func (s *Store) PastEvents(ctx context.Context, now time.Time) ([]Scheduled, error) {
	events, err := anyEventsWhere(ctx, s.reader, "CASE cancelled WHEN 0 THEN ends_at <= $1 ELSE "+attended+" END", now.UnixMilli())
	slices.Reverse(events)
	return events, s.explain(err)
}

// Event returns one event that was not cancelled, or ErrNotFound.
func (s *Store) Event(ctx context.Context, id ScheduleID) (Scheduled, error) {
	event, err := eventByID(ctx, s.reader, id)
	return event, s.explain(err)
}

// ReportedEvent is Event, but also finds one that was cancelled while it ran.
func (s *Store) ReportedEvent(ctx context.Context, id ScheduleID) (Scheduled, error) {
	events, err := anyEventsWhere(ctx, s.reader, "e.id = $1 AND cancelled = 1 AND "+attended, id)
	if err != nil {
		return Scheduled{}, s.explain(err)
	}
	if len(events) > 0 {
		return events[0], nil
	}
	return s.Event(ctx, id)
}

// Series returns the events of a series, the earliest first and without their Hosts.
func (s *Store) Series(ctx context.Context, series ScheduleID) ([]Scheduled, error) {
	events, err := eventsWhere(ctx, s.reader, "series = $1", series)
	return events, s.explain(err)
}

func eventByID(ctx context.Context, q querier, id ScheduleID) (Scheduled, error) {
	events, err := eventsWithHosts(ctx, q, "e.id = $1", id)
	if err != nil {
		return Scheduled{}, err
	}
	if len(events) == 0 {
		return Scheduled{}, fail(ErrNotFound, "there is no event %d on the programme: \"charms-server event list\" shows them", id)
	}
	return events[0], nil
}

// eventsWhere returns the events that meet a condition and were not cancelled, the earliest first.
func eventsWhere(ctx context.Context, q querier, condition string, args ...any) ([]Scheduled, error) {
	return anyEventsWhere(ctx, q, "cancelled = 0 AND "+condition, args...)
}

func anyEventsWhere(ctx context.Context, q querier, condition string, args ...any) ([]Scheduled, error) {
	return list(ctx, q, func(row scanner) (e Scheduled, err error) {
		e.Hosts = []BookedHost{}
		err = row.Scan(&e.ID, &e.Title, &e.Description, &e.Stream, stamp{&e.Start}, stamp{&e.End},
			asJSON(&e.Tags), &e.Everyone, &e.Series, &e.Repeat, &e.Zone, &e.Cancelled, &e.Revision)
		return e, err
	}, `SELECT id, title, description, stream, starts_at, ends_at, tags, everyone, coalesce(series, 0), rule, zone, cancelled, revision
		FROM schedule e WHERE `+condition+" ORDER BY starts_at, id", args...)
}

func eventsWithHosts(ctx context.Context, q querier, condition string, args ...any) ([]Scheduled, error) {
	events, err := eventsWhere(ctx, q, condition, args...)
	if err != nil {
		return nil, err
	}
	byID := make(map[ScheduleID]*Scheduled, len(events))
	for i := range events {
		byID[events[i].ID] = &events[i]
	}
	_, err = list(ctx, q, func(row scanner) (id ScheduleID, err error) {
		var host BookedHost
		if err = row.Scan(&id, &host.ID, &host.Name); byID[id] != nil {
			byID[id].Hosts = append(byID[id].Hosts, host)
		}
		return id, err
	}, `SELECT e.id, n.id, n.name FROM schedule e JOIN bookings b ON b.event_id = e.id JOIN nodes n ON n.id = b.node_id
		WHERE cancelled = 0 AND `+condition+" ORDER BY n.name_key", args...)
	return events, err
}
