package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"time"

	"charms/server/internal/live"
)

// This file changes the programme. Two events of a stream may never overlap,
// since the end of either would cut the other off: that is ErrConflict.

// ScheduleEvent adds one event.
func (s *Store) ScheduleEvent(ctx context.Context, by Actor, e Scheduled) (ScheduleID, error) {
	return s.ScheduleEvents(ctx, by, []Scheduled{e})
}

// ScheduleEvents adds an event and its repeats, all or none. They are numbered in order, from the one returned.
func (s *Store) ScheduleEvents(ctx context.Context, by Actor, events []Scheduled) (ScheduleID, error) {
	var first int64
	err := s.announce(ctx, Change{Schedule: true}, func(ctx context.Context, tx *sql.Tx) (err error) {
		if first, err = nextID(ctx, tx, "schedule"); err != nil {
			return err
		}
		for i, e := range events {
			if e.ID = ScheduleID(first + int64(i)); e.Repeat != "" {
				e.Series = ScheduleID(first)
			}
			events[i] = e
		}
		return s.saveEvents(ctx, tx, by, kindScheduled, events)
	})
	if err != nil {
		return 0, err
	}
	return ScheduleID(first), nil
}

// Revision is a change to an event and its series.
type Revision struct {
	// Saved replace the events of their IDs. One without an ID is added.
	Saved     []Scheduled
	Cancelled []ScheduleID
}

// ReviseEvent saves what revise makes of an event, given with the events of its
// series that are not over. Nothing changes in between. It returns the Saved.
func (s *Store) ReviseEvent(ctx context.Context, by Actor, id ScheduleID, revise func(event Scheduled, series []Scheduled) (Revision, error)) ([]Scheduled, error) {
	var r Revision
	err := s.announce(ctx, Change{Schedule: true}, func(ctx context.Context, tx *sql.Tx) error {
		event, err := eventByID(ctx, tx, id)
		if err != nil {
			return err
		}
		series, err := eventsWithHosts(ctx, tx, "series = $1 AND ends_at > $2", event.Series, at(now()))
		if err != nil {
			return err
		}
		if r, err = revise(event, series); err != nil {
			return err
		}
		for _, id := range r.Cancelled {
			if _, err := tx.ExecContext(ctx, "UPDATE schedule SET cancelled = 1 WHERE id = $1", id); err != nil {
				return err
			}
		}
		if len(r.Saved) == 0 {
			return logEvent(ctx, tx, Event{Kind: kindCancelled, Actor: by, Stream: event.Stream, Detail: eventsWords(event, len(r.Cancelled))})
		}
		next, err := nextID(ctx, tx, "schedule")
		if err != nil {
			return err
		}
		for i := range r.Saved {
			if r.Saved[i].ID == 0 {
				r.Saved[i].ID, next = ScheduleID(next), next+1
			}
		}
		return s.saveEvents(ctx, tx, by, kindEdited, r.Saved)
	})
	if err != nil {
		return nil, err
	}
	return r.Saved, nil
}

// CancelEvent takes an event off the programme.
func (s *Store) CancelEvent(ctx context.Context, by Actor, id ScheduleID) error {
	_, err := s.ReviseEvent(ctx, by, id, func(Scheduled, []Scheduled) (Revision, error) {
		return Revision{Cancelled: []ScheduleID{id}}, nil
	})
	return err
}

func (s *Store) saveEvents(ctx context.Context, tx *sql.Tx, by Actor, kind live.EventKind, events []Scheduled) error {
	var rows, ids, bookings [][]any
	for _, e := range events {
		series := sql.Null[int64]{V: int64(e.Series), Valid: e.Series != 0}
		rows = append(rows, []any{e.ID, e.Title, e.Description, e.Stream, at(e.Start), at(e.End), 0, asJSON(&e.Tags), flag(e.Everyone), series, e.Repeat, e.Zone})
		ids = append(ids, []any{e.ID})
		for _, host := range e.Hosts {
			bookings = append(bookings, []any{e.ID, host.ID})
		}
	}
	err := s.insertRows(ctx, tx, "INSERT INTO schedule (id, title, description, stream, starts_at, ends_at, cancelled, tags, everyone, series, rule, zone)",
		replacing("id", "title description stream starts_at ends_at tags everyone series rule zone")+", revision = schedule.revision + 1", rows)
	if err != nil {
		return err
	}
	if err := s.deleteRows(ctx, tx, "bookings", "event_id", ids); err != nil {
		return err
	}
	if err := s.insertRows(ctx, tx, "INSERT INTO bookings (event_id, node_id)", "ON CONFLICT DO NOTHING", bookings); err != nil {
		return err
	}
	for _, e := range events { // only now, since a series that moves may take its own former times
		if err := refuseOverlap(ctx, tx, e); err != nil {
			return err
		}
	}
	detail := eventsWords(events[0], len(events))
	if kind == kindEdited {
		detail += fmt.Sprintf(", now from %s to %s", events[0].Start.UTC().Format(minuteLayout), events[0].End.UTC().Format(minuteLayout))
	}
	return logEvent(ctx, tx, Event{Kind: kind, Actor: by, Stream: events[0].Stream, Detail: detail})
}

const minuteLayout = "2006-01-02 15:04 UTC"

func refuseOverlap(ctx context.Context, tx *sql.Tx, e Scheduled) error {
	var other string
	var start time.Time
	err := tx.QueryRowContext(ctx, "SELECT title, starts_at FROM schedule WHERE stream = $1 AND ends_at > $2 AND starts_at < $3 AND cancelled = 0 AND id <> $4 LIMIT 1",
		e.Stream, at(e.Start), at(e.End), e.ID).Scan(&other, stamp{&start})
	if errors.Is(err, sql.ErrNoRows) {
		return nil
	}
	if err != nil {
		return err
	}
	return fail(ErrConflict, "the stream %q is taken at that time by %q, which starts at %s: choose another time or stream, or move or cancel that event",
		e.Stream, other, start.Format(minuteLayout))
}

func eventsWords(first Scheduled, count int) string {
	words := fmt.Sprintf("event %d, %q", first.ID, first.Title)
	if count > 1 {
		words += fmt.Sprintf(", and %d more of its series", count-1)
	}
	return words
}
