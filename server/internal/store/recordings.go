package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"time"

	"charms/protocol"
	"charms/server/internal/live"
)

const (
	kindKeepingForbidden live.EventKind = "keeping-forbidden"
	kindKeepingAllowed   live.EventKind = "keeping-allowed"
)

// recordingTables hold what peers keep, and what they may not.
var recordingTables = []string{"recordings", "holdings", "prohibitions"}

// Recording is a stretch of a stream that some node holds.
type Recording struct {
	ID     protocol.RecordingID `json:"id"`
	Stream protocol.StreamName  `json:"stream"`
	Tracks uint32               `json:"-"`
	Event  ScheduleID           `json:"event,omitempty"`
	Title  string               `json:"title"`
	Start  time.Time            `json:"start"`
	End    time.Time            `json:"end"`
	// Ended is unset while it is being made.
	Ended bool `json:"ended"`
	// Whole and Partial count the nodes that hold all of it, and only some.
	Whole   int `json:"whole"`
	Partial int `json:"partial"`
}

// Holding is one node's copy of a recording.
type Holding struct {
	Recording protocol.RecordingID `json:"-"`
	Node      protocol.NodeID      `json:"node"`
	Name      string               `json:"name"`
	// Whole says that the recording has ended, and that the node holds all that any other does.
	Whole   bool  `json:"whole"`
	Seconds int64 `json:"seconds"`
	// The rest is as in a protocol.Holding.
	Source  bool   `json:"source"`
	Packets int64  `json:"-"`
	Shape   uint64 `json:"-"`
	Holes   bool   `json:"-"`
}

// Prohibition forbids keeping a stream or, if Event is set, one event on it.
type Prohibition struct {
	Stream protocol.StreamName `json:"stream"`
	Event  ScheduleID          `json:"event,omitempty"`
	// Title is the event's.
	Title string `json:"title,omitempty"`
}

const selectRecordings = `SELECT id, stream, tracks, event_id, title, starts_at, ends_at, ended,
	(SELECT count(*) FROM holdings h WHERE h.recording_id = r.id AND whole = 1),
	(SELECT count(*) FROM holdings h WHERE h.recording_id = r.id AND whole = 0) FROM recordings r `

func scanRecording(row scanner) (r Recording, err error) {
	err = row.Scan(&r.ID, &r.Stream, &r.Tracks, &r.Event, &r.Title, stamp{&r.Start}, stamp{&r.End}, &r.Ended, &r.Whole, &r.Partial)
	return r, err
}

// Recordings returns all of them, the newest first.
func (s *Store) Recordings(ctx context.Context) ([]Recording, error) {
	all, err := list(ctx, s.reader, scanRecording, selectRecordings+"ORDER BY starts_at DESC, id")
	return all, s.explain(err)
}

// Recording returns one, or ErrNotFound.
func (s *Store) Recording(ctx context.Context, id protocol.RecordingID) (Recording, error) {
	r, err := scanRecording(s.reader.QueryRowContext(ctx, selectRecordings+"WHERE id = $1", clean(id)))
	if errors.Is(err, sql.ErrNoRows) {
		return r, fail(ErrNotFound, "no node holds a recording %.70q: \"charms-server recording list\" shows them", id)
	}
	return r, s.explain(err)
}

// Holdings returns the copies of a recording, or of all if id is empty: the whole ones first, and then by name.
func (s *Store) Holdings(ctx context.Context, id protocol.RecordingID) ([]Holding, error) {
	where, args := "", []any{}
	if id != "" {
		where, args = "WHERE recording_id = $1", []any{clean(id)}
	}
	all, err := list(ctx, s.reader, func(row scanner) (h Holding, err error) {
		var shape int64
		err = row.Scan(&h.Recording, &h.Node, &h.Name, &h.Whole, &h.Seconds, &h.Source, &h.Packets, &shape, &h.Holes)
		h.Shape = uint64(shape)
		return h, err
	}, `SELECT recording_id, node_id, n.name, whole, seconds, source, packets, shape, holes
		FROM holdings h JOIN nodes n ON n.id = h.node_id `+where+" ORDER BY whole DESC, n.name_key", args...)
	return all, s.explain(err)
}

// RecordingChanges is what has changed since the last save. Of the things that
// are gone, only the IDs count.
type RecordingChanges struct {
	Recordings, GoneRecordings []Recording
	Holdings, GoneHoldings     []Holding
}

// SaveRecordings stores changes. A crash may lose them, since peers tell all again.
func (s *Store) SaveRecordings(ctx context.Context, c RecordingChanges) error {
	var recordings, holdings, goneRecordings, goneHoldings [][]any
	for _, r := range c.Recordings {
		recordings = append(recordings, []any{r.ID, clean(r.Stream), int64(r.Tracks), r.Event, clean(r.Title), at(r.Start), at(r.End), flag(r.Ended)})
	}
	for _, h := range c.Holdings {
		holdings = append(holdings, []any{h.Recording, h.Node, flag(h.Whole), h.Seconds, flag(h.Source), h.Packets, int64(h.Shape), flag(h.Holes)})
	}
	for _, r := range c.GoneRecordings {
		goneRecordings = append(goneRecordings, []any{r.ID})
	}
	for _, h := range c.GoneHoldings {
		goneHoldings = append(goneHoldings, []any{h.Recording, h.Node})
	}
	ctx, cancel := s.bounded(ctx)
	defer cancel()
	return s.explain(s.transact(ctx, unsynced, func(ctx context.Context, tx *sql.Tx) error {
		return errors.Join(
			s.deleteRows(ctx, tx, "holdings", "recording_id, node_id", goneHoldings),
			s.deleteRows(ctx, tx, "recordings", "id", goneRecordings),
			s.insertRows(ctx, tx, "INSERT INTO recordings (id, stream, tracks, event_id, title, starts_at, ends_at, ended)",
				`ON CONFLICT (id) DO UPDATE SET title = excluded.title, starts_at = excluded.starts_at, ends_at = excluded.ends_at,
				ended = excluded.ended`, recordings),
			s.insertRows(ctx, tx, "INSERT INTO holdings (recording_id, node_id, whole, seconds, source, packets, shape, holes)",
				`ON CONFLICT (recording_id, node_id) DO UPDATE SET whole = excluded.whole, seconds = excluded.seconds,
				source = excluded.source, packets = excluded.packets, shape = excluded.shape, holes = excluded.holes`, holdings),
		)
	}))
}

// Prohibitions returns what may not be kept: the streams, and then the events.
func (s *Store) Prohibitions(ctx context.Context) ([]Prohibition, error) {
	all, err := list(ctx, s.reader, func(row scanner) (p Prohibition, err error) {
		err = row.Scan(&p.Stream, &p.Event, &p.Title)
		return p, err
	}, `SELECT coalesce(e.stream, p.stream), p.event_id, coalesce(e.title, '')
		FROM prohibitions p LEFT JOIN schedule e ON e.id = p.event_id ORDER BY p.event_id, p.stream`)
	return all, s.explain(err)
}

// SetKeeping allows or forbids keeping a stream, or the event if that is set.
// An event is named by its number alone, since it may move to another stream.
func (s *Store) SetKeeping(ctx context.Context, by Actor, p Prohibition, allowed bool) error {
	return s.announce(ctx, Change{Schedule: true}, func(ctx context.Context, tx *sql.Tx) error {
		entry := Event{Kind: kindKeepingForbidden, Actor: by, Stream: p.Stream}
		if p.Event != 0 {
			p.Stream = ""
			err := tx.QueryRowContext(ctx, "SELECT stream, title FROM schedule WHERE id = $1", p.Event).Scan(&entry.Stream, &p.Title)
			if errors.Is(err, sql.ErrNoRows) {
				return fail(ErrNotFound, "there is no event %d: \"charms-server event list\" shows them", p.Event)
			}
			if err != nil {
				return err
			}
			entry.Detail = fmt.Sprintf("event %d, %q", p.Event, p.Title)
		}
		change := "INSERT INTO prohibitions (stream, event_id) VALUES ($1, $2) ON CONFLICT DO NOTHING"
		if allowed {
			change, entry.Kind = "DELETE FROM prohibitions WHERE stream = $1 AND event_id = $2", kindKeepingAllowed
		}
		result, err := tx.ExecContext(ctx, change, p.Stream, p.Event)
		if err != nil {
			return err
		}
		if changed, err := result.RowsAffected(); changed == 0 {
			return err
		}
		return logEvent(ctx, tx, entry)
	})
}
