package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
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
	// Hosts are booked for it, and sorted by name.
	Hosts []BookedHost `json:"hosts"`
}

// BookedHost is a node that is matched shortly before an event starts.
type BookedHost struct {
	ID   protocol.NodeID `json:"id"`
	Name string          `json:"name"`
}

// ScheduleEvent adds an event. One that overlaps another of its stream is
// refused with ErrConflict, since the end of either would cut the other off.
func (s *Store) ScheduleEvent(ctx context.Context, by Actor, e Scheduled) (ScheduleID, error) {
	var id int64
	err := s.announce(ctx, Change{Schedule: true}, func(ctx context.Context, tx *sql.Tx) error {
		var other string
		err := tx.QueryRowContext(ctx, "SELECT title FROM schedule WHERE stream = $1 AND ends_at > $2 AND starts_at < $3 AND cancelled = 0 LIMIT 1",
			e.Stream, at(e.Start), at(e.End)).Scan(&other)
		if err == nil {
			return fail(ErrConflict, "the stream %q is taken at that time by %q: choose another time or stream, or cancel that event", e.Stream, other)
		}
		if !errors.Is(err, sql.ErrNoRows) {
			return err
		}
		if id, err = nextID(ctx, tx, "schedule"); err != nil {
			return err
		}
		_, err = tx.ExecContext(ctx, "INSERT INTO schedule (id, title, description, stream, starts_at, ends_at, cancelled) VALUES ($1, $2, $3, $4, $5, $6, 0)",
			id, e.Title, e.Description, e.Stream, at(e.Start), at(e.End))
		if err != nil {
			return err
		}
		rows := make([][]any, len(e.Hosts))
		for i, host := range e.Hosts {
			rows[i] = []any{id, host.ID}
		}
		if err := s.insertRows(ctx, tx, "INSERT INTO bookings (event_id, node_id)", "ON CONFLICT DO NOTHING", rows); err != nil {
			return err
		}
		return logEvent(ctx, tx, Event{Kind: kindScheduled, Actor: by, Stream: e.Stream, Detail: fmt.Sprintf("event %d, %q", id, e.Title)})
	})
	if err != nil {
		return 0, err
	}
	return ScheduleID(id), nil
}

// CancelEvent takes an event off the programme.
func (s *Store) CancelEvent(ctx context.Context, by Actor, id ScheduleID) error {
	return s.announce(ctx, Change{Schedule: true}, func(ctx context.Context, tx *sql.Tx) error {
		var title string
		var stream protocol.StreamName
		err := tx.QueryRowContext(ctx, "UPDATE schedule SET cancelled = 1 WHERE id = $1 AND cancelled = 0 RETURNING title, stream", id).Scan(&title, &stream)
		if errors.Is(err, sql.ErrNoRows) {
			return fail(ErrNotFound, "there is no event %d on the programme: \"charms-server event list\" shows them", id)
		}
		if err != nil {
			return err
		}
		return logEvent(ctx, tx, Event{Kind: kindCancelled, Actor: by, Stream: stream, Detail: fmt.Sprintf("event %d, %q", id, title)})
	})
}

// Schedule returns the events that end after the given time and were not
// cancelled, the earliest first.
func (s *Store) Schedule(ctx context.Context, after time.Time) ([]Scheduled, error) {
	type booking struct {
		event Scheduled
		host  BookedHost
	}
	bookings, err := list(ctx, s.reader, func(row scanner) (b booking, err error) {
		e := &b.event
		err = row.Scan(&e.ID, &e.Title, &e.Description, &e.Stream, stamp{&e.Start}, stamp{&e.End}, &b.host.ID, &b.host.Name)
		return b, err
	}, `SELECT e.id, title, description, stream, starts_at, ends_at, coalesce(n.id, 0), coalesce(n.name, '')
		FROM schedule e LEFT JOIN bookings b ON b.event_id = e.id LEFT JOIN nodes n ON n.id = b.node_id
		WHERE ends_at > $1 AND cancelled = 0 ORDER BY starts_at, e.id, n.name_key`, after.UnixMilli())
	events := []Scheduled{}
	for _, b := range bookings {
		if len(events) == 0 || events[len(events)-1].ID != b.event.ID {
			b.event.Hosts = []BookedHost{}
			events = append(events, b.event)
		}
		if last := &events[len(events)-1]; b.host.ID != 0 {
			last.Hosts = append(last.Hosts, b.host)
		}
	}
	return events, s.explain(err)
}
