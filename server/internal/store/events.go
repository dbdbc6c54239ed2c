package store

import (
	"context"
	"database/sql"
	"fmt"
	"time"

	"charms/protocol"
	"charms/server/internal/live"
)

// Actor says who made an admin action, such as "command line".
type Actor string

// The kinds of Event that are written together with the change they tell of.
const (
	kindAdmitted      live.EventKind = "admitted"
	kindInviteCreated live.EventKind = "invite-created"
	kindInviteRevoked live.EventKind = "invite-revoked"
	kindRenamed       live.EventKind = "node-renamed"
	kindDrained       live.EventKind = "node-drained"
	kindUndrained     live.EventKind = "node-undrained"
	kindRevoked       live.EventKind = "node-revoked"
	kindFootprints    live.EventKind = "footprints-set"
	kindScheduled     live.EventKind = "event-scheduled"
	kindCancelled     live.EventKind = "event-cancelled"
	kindEdited        live.EventKind = "event-edited"
	kindRehearsed     live.EventKind = "event-rehearsed"
	kindTagged        live.EventKind = "node-tagged"
	kindDeleted       live.EventKind = "node-deleted"
	kindWebhook       live.EventKind = "webhook-set"
	kindStreamEnded   live.EventKind = "stream-ended"
	kindStreamResumed live.EventKind = "stream-resumed"
	kindProgramme     live.EventKind = "programme-set"
	kindTokenRenewed  live.EventKind = "token-renewed"
)

// Event is an entry of the log: something that happened in the overlay, or an
// admin action. Fields that do not apply are zero.
type Event struct {
	ID   int64
	At   time.Time
	Kind live.EventKind
	// Actor is set for an admin action.
	Actor Actor
	Node  protocol.NodeID
	// Name is the node's name now.
	Name   string
	Stream protocol.StreamName
	// From and To name the relayers of a failover or move.
	From, To string
	Cause    protocol.Cause
	Pause    time.Duration
	Detail   string
}

const insertEvents = "INSERT INTO events (at, kind, actor, node_id, stream, from_relayer, to_relayer, cause, pause, detail)"

func (e Event) values() []any {
	pause := sql.Null[int64]{V: e.Pause.Microseconds(), Valid: e.Pause != 0 || e.Cause != ""}
	node := sql.Null[int64]{V: int64(e.Node), Valid: e.Node != 0}
	return []any{at(e.At), clean(e.Kind), orNull(e.Actor), node, orNull(e.Stream), orNull(e.From), orNull(e.To), orNull(e.Cause), pause, orNull(e.Detail)}
}

// orNull stores empty text as NULL.
func orNull[T ~string](text T) sql.NullString {
	return sql.NullString{String: clean(text), Valid: text != ""}
}

func logEvent(ctx context.Context, tx *sql.Tx, e Event) error {
	e.At = now()
	values := e.values()
	_, err := tx.ExecContext(ctx, insertEvents+" VALUES "+placeholders(1, len(values)), values...)
	return err
}

// maxEvents is the most events that one call returns.
const maxEvents = 1000

// EventFilter selects events. Zero fields select all.
type EventFilter struct {
	Node   protocol.NodeID
	Stream protocol.StreamName
	// Limit is 100 by default, and at most 1,000.
	Limit int
}

// Events returns events, the newest first.
func (s *Store) Events(ctx context.Context, f EventFilter) ([]Event, error) {
	if f.Limit <= 0 {
		f.Limit = 100
	}
	query := `SELECT e.id, at, kind, coalesce(actor, ''), coalesce(node_id, 0), coalesce(n.name, ''), coalesce(stream, ''),
		coalesce(from_relayer, ''), coalesce(to_relayer, ''), coalesce(cause, ''), coalesce(pause, 0), coalesce(detail, '')
		FROM events e LEFT JOIN nodes n ON n.id = e.node_id WHERE 1 = 1`
	args := []any{min(f.Limit, maxEvents)}
	where := func(set bool, test string, value any) {
		if set {
			args = append(args, value)
			query += fmt.Sprintf(" AND %s $%d", test, len(args))
		}
	}
	where(f.Node != 0, "node_id =", f.Node)
	where(f.Stream != "", "stream =", clean(f.Stream))
	events, err := list(ctx, s.reader, func(row scanner) (e Event, err error) {
		var pause int64
		err = row.Scan(&e.ID, stamp{&e.At}, &e.Kind, &e.Actor, &e.Node, &e.Name, &e.Stream, &e.From, &e.To, &e.Cause, &pause, &e.Detail)
		e.Pause = time.Duration(pause) * time.Microsecond
		return e, err
	}, query+" ORDER BY e.id DESC LIMIT $1", args...)
	return events, s.explain(err)
}
