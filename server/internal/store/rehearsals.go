package store

import (
	"context"
	"database/sql"
	"fmt"
	"time"

	"charms/protocol"
)

// RehearsalID numbers a rehearsal.
type RehearsalID int64

// RehearsalState is how far a rehearsal has come.
//
//	asked ─► running ─► finished
//	  └─────────┴─────► stopped
type RehearsalState string

// The states of a rehearsal.
const (
	RehearsalAsked    RehearsalState = "asked"
	RehearsalRunning  RehearsalState = "running"
	RehearsalFinished RehearsalState = "finished"
	RehearsalStopped  RehearsalState = "stopped"
)

// Rehearsal is a trial of an event with test packets.
type Rehearsal struct {
	ID     RehearsalID    `json:"id"`
	Event  ScheduleID     `json:"event"`
	Rate   protocol.Rate  `json:"rate_bps"`
	Length time.Duration  `json:"-"`
	State  RehearsalState `json:"state"`
	// Reason says why it was stopped.
	Reason  string    `json:"reason,omitempty"`
	Asked   time.Time `json:"asked"`
	Started time.Time `json:"started,omitzero"`
	Ended   time.Time `json:"ended,omitzero"`
}

// Over reports whether it has finished or was stopped.
func (r Rehearsal) Over() bool { return r.State == RehearsalFinished || r.State == RehearsalStopped }

const (
	selectRehearsals = "SELECT id, event_id, rate, length, state, reason, asked_at, started_at, ended_at FROM rehearsals "
	rehearsalOpen    = "state IN ('asked', 'running')"
)

// firstRehearsal returns the zero Rehearsal if none meets the condition.
func firstRehearsal(ctx context.Context, q querier, condition string, args ...any) (Rehearsal, error) {
	found, err := list(ctx, q, func(row scanner) (r Rehearsal, err error) {
		err = row.Scan(&r.ID, &r.Event, &r.Rate, micros{&r.Length}, &r.State, &r.Reason, stamp{&r.Asked}, stamp{&r.Started}, stamp{&r.Ended})
		return r, err
	}, selectRehearsals+"WHERE "+condition+" ORDER BY id DESC LIMIT 1", args...)
	if len(found) == 0 {
		return Rehearsal{}, err
	}
	return found[0], err
}

// AskRehearsal asks the leading server for a rehearsal with the Event, Rate and Length of r. One runs at a time.
func (s *Store) AskRehearsal(ctx context.Context, by Actor, r Rehearsal) (Rehearsal, error) {
	r.State, r.Asked = RehearsalAsked, now()
	err := s.announce(ctx, Change{}, func(ctx context.Context, tx *sql.Tx) error {
		other, err := firstRehearsal(ctx, tx, rehearsalOpen)
		if err != nil {
			return err
		}
		if other.ID != 0 {
			return fail(ErrConflict, "event %d is being rehearsed: wait until that is over", other.Event)
		}
		id, err := nextID(ctx, tx, "rehearsals")
		if err != nil {
			return err
		}
		r.ID = RehearsalID(id)
		_, err = tx.ExecContext(ctx, "INSERT INTO rehearsals (id, event_id, rate, length, state, reason, asked_at) VALUES ($1, $2, $3, $4, $5, '', $6)",
			r.ID, r.Event, r.Rate, micros{&r.Length}, r.State, at(r.Asked))
		if err != nil {
			return err
		}
		return logEvent(ctx, tx, Event{Kind: kindRehearsed, Actor: by, Detail: fmt.Sprintf("event %d, at %v", r.Event, r.Rate)})
	})
	if err != nil {
		return Rehearsal{}, err
	}
	return r, nil
}

// AdvanceRehearsal gives a rehearsal its next state. One that is over stays as it is.
func (s *Store) AdvanceRehearsal(ctx context.Context, id RehearsalID, state RehearsalState, reason string) error {
	column := "ended_at"
	if state == RehearsalRunning {
		column = "started_at"
	}
	return s.announce(ctx, Change{}, func(ctx context.Context, tx *sql.Tx) error {
		_, err := tx.ExecContext(ctx, "UPDATE rehearsals SET state = $1, reason = $2, "+column+" = $3 WHERE id = $4 AND "+rehearsalOpen,
			state, clean(reason), at(now()), id)
		return err
	})
}

// OpenRehearsal returns the rehearsal that is not over, or the zero one.
func (s *Store) OpenRehearsal(ctx context.Context) (Rehearsal, error) {
	r, err := firstRehearsal(ctx, s.reader, rehearsalOpen)
	return r, s.explain(err)
}

// LastRehearsal returns an event's latest rehearsal, or the zero one.
func (s *Store) LastRehearsal(ctx context.Context, event ScheduleID) (Rehearsal, error) {
	r, err := firstRehearsal(ctx, s.reader, "event_id = $1", event)
	return r, s.explain(err)
}
