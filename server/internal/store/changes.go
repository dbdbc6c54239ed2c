package store

import (
	"context"
	"database/sql"
	"time"

	"charms/protocol"
)

const (
	// watchEvery is how soon the leader hears of another process's change.
	watchEvery = 250 * time.Millisecond
	// readTimeout gives up on a connection that has gone silent.
	readTimeout = 5 * time.Second
	// keptChanges is far more than can be made between two looks.
	keptChanges = 10000
)

// Change tells the leading server that an admin has acted, from whichever
// process. At most one field is set.
type Change struct {
	// Node was renamed, drained, revoked or given footprints.
	Node protocol.NodeID
	// Ended is a stream to take off the air, and Resumed one to let back on.
	Ended, Resumed protocol.StreamName
	// Schedule is set when the events or their bookings have changed, or the wall clock has jumped.
	Schedule bool

	id int64
}

// announce makes a write, and with it a Change for Watch.
func (s *Store) announce(ctx context.Context, c Change, do func(context.Context, *sql.Tx) error) error {
	err := s.write(ctx, func(ctx context.Context, tx *sql.Tx) error {
		if err := do(ctx, tx); err != nil {
			return err
		}
		return noteChange(ctx, tx, c)
	})
	select {
	case s.changed <- struct{}{}:
	default:
	}
	return err
}

func noteChange(ctx context.Context, tx *sql.Tx, c Change) error {
	id, err := nextID(ctx, tx, "changes")
	if err != nil {
		return err
	}
	if _, err := tx.ExecContext(ctx, "DELETE FROM changes WHERE id <= $1", id-keptChanges); err != nil {
		return err
	}
	_, err = tx.ExecContext(ctx, "INSERT INTO changes (id, node_id, ended, resumed, schedule) VALUES ($1, $2, $3, $4, $5)",
		id, c.Node, c.Ended, c.Resumed, flag(c.Schedule))
	return err
}

// Watched rises with each Change that Watch has applied, so that a reader can tell when to read again.
func (s *Store) Watched() int64 { return s.watched.Load() }

// EndStream asks the leading server to take a stream off the air.
func (s *Store) EndStream(ctx context.Context, by Actor, stream protocol.StreamName) error {
	return s.announce(ctx, Change{Ended: stream}, func(ctx context.Context, tx *sql.Tx) error {
		return logEvent(ctx, tx, Event{Kind: kindStreamEnded, Actor: by, Stream: stream})
	})
}

// ResumeStream asks the leading server to let an ended stream back on the air.
func (s *Store) ResumeStream(ctx context.Context, by Actor, stream protocol.StreamName) error {
	return s.announce(ctx, Change{Resumed: stream}, func(ctx context.Context, tx *sql.Tx) error {
		return logEvent(ctx, tx, Event{Kind: kindStreamResumed, Actor: by, Stream: stream})
	})
}

// skipChanges passes over the changes so far: a server that starts to lead
// reads their outcome from the tables.
func (s *Store) skipChanges(ctx context.Context) error {
	var last int64
	if err := s.reader.QueryRowContext(ctx, "SELECT coalesce(max(id), 0) FROM changes").Scan(&last); err != nil {
		return err
	}
	s.watched.Store(last)
	return nil
}

// Watch calls apply for each Change since the store was opened or Lead last
// returned, in order, until ctx ends. A Change that fails is offered again.
// Only one Watch may run at a time.
func (s *Store) Watch(ctx context.Context, apply func(context.Context, Change) error) {
	ticker := time.NewTicker(watchEvery)
	defer ticker.Stop()
	trouble := trouble{log: s.log, what: "reading admin actions"}
	var handled time.Time
	for {
		err := s.applyChanges(ctx, apply)
		if _, jumped := s.lookAtClock(); err == nil && !jumped.Equal(handled) {
			bounded, cancel := context.WithTimeout(ctx, readTimeout)
			if err = apply(bounded, Change{Schedule: true}); err == nil {
				handled = jumped
			}
			cancel()
		}
		if ctx.Err() != nil {
			return
		}
		trouble.note(s.explain(err))
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		case <-s.changed:
		}
	}
}

func (s *Store) applyChanges(ctx context.Context, apply func(context.Context, Change) error) error {
	ctx, cancel := context.WithTimeout(ctx, readTimeout)
	defer cancel()
	changes, err := list(ctx, s.reader, func(row scanner) (c Change, err error) {
		err = row.Scan(&c.id, &c.Node, &c.Ended, &c.Resumed, &c.Schedule)
		return c, err
	}, "SELECT id, node_id, ended, resumed, schedule FROM changes WHERE id > $1 ORDER BY id", s.watched.Load())
	if err != nil {
		return err
	}
	for i, c := range changes {
		if c.Schedule && i+1 < len(changes) && changes[i+1].Schedule {
			continue // a crowd of joins needs the schedule read once
		}
		if err := apply(ctx, c); err != nil {
			return err
		}
		s.watched.Store(c.id)
	}
	return nil
}
