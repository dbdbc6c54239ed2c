package store

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"math/rand/v2"
	"reflect"
	"sync"
	"time"

	"charms/server/internal/live"
)

const (
	// mirrorEvery keeps the views well within a second of the overlay.
	mirrorEvery = 200 * time.Millisecond
	// mirrorRetry is slower, since each try after a failure writes the whole picture.
	mirrorRetry = time.Second
	// aliveEvery is how often an idle server shows that it still runs.
	aliveEvery = 5 * time.Second
	// partingTimeout bounds the last write of a server that stops.
	partingTimeout = 2 * time.Second
)

var errDeposed = fail(ErrConflict, "another server has taken over this database")

// Mirror writes the overlay's picture and history behind its back. It is a
// live.Recorder, whose methods only queue.
type Mirror struct {
	store *Store

	mu      sync.Mutex
	backlog backlog
	running map[series]*tally
	// series is how many the last picture leads one to expect.
	series  int
	dropped int
}

// NewMirror returns a Mirror, which writes nothing until Run.
func (s *Store) NewMirror() *Mirror {
	return &Mirror{store: s, backlog: newBacklog(), running: map[series]*tally{}}
}

// Run keeps the views true to snapshot, writes history and prunes it, until ctx
// ends. It empties the live views first and last. Run it while this server
// leads, and let it return before the store is closed. It may be run again.
//
// It returns early, with an error, if another server has taken a shared database over. This one must then stop leading.
func (m *Mirror) Run(ctx context.Context, snapshot func() *live.Picture) error {
	var tidier sync.WaitGroup
	defer tidier.Wait()
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	tidier.Go(func() { m.store.keepTidy(ctx) })

	t := &term{Mirror: m, id: rand.Int64()}
	trouble := trouble{log: m.store.log, what: "updating the views and history"}
	ticker := time.NewTicker(mirrorEvery)
	defer ticker.Stop()
	for ctx.Err() == nil {
		err := t.flush(ctx, snapshot(), true)
		if errors.Is(err, errDeposed) && m.store.postgres() {
			return err
		}
		if ctx.Err() == nil {
			trouble.note(err)
		}
		next := ticker.C
		switch {
		case errors.Is(err, errDeposed):
			// On SQLite no other server can run, so the claim was that of a former one, come late.
			next, t.claimed = time.After(leaseTimeout), false
		case err != nil && !errors.Is(err, ErrBusy):
			next = time.After(mirrorRetry)
		}
		select {
		case <-ctx.Done():
		case <-next:
		}
	}
	parting, cancel := context.WithTimeout(context.WithoutCancel(ctx), partingTimeout)
	defer cancel()
	if err := t.flush(parting, &live.Picture{}, false); err != nil && !errors.Is(err, errDeposed) {
		m.store.log.Warn("the last seconds of history were not saved", "error", err)
	}
	return nil
}

// term is one Run: a spell in which this server owns the live tables.
type term struct {
	*Mirror
	id     int64
	tables liveTables
	// claimed is set once the term is in the leader table.
	claimed bool
	// inStep is set while the tables are known to hold what was last compared.
	inStep  bool
	version uint64
	written time.Time
	// endings are those that were last written.
	endings []live.Ending
}

func (t *term) flush(ctx context.Context, picture *live.Picture, running bool) error {
	if !t.claimed && !running && t.store.postgres() {
		return nil // too late to claim: another server may lead by now
	}
	history := t.take(picture, !running)
	afresh := !t.inStep || !running
	if afresh {
		t.tables = newLiveTables()
	}
	var edits []edit
	if afresh || picture.Version != t.version {
		edits = t.tables.compare(picture)
		t.version = picture.Version
	}
	// The empty picture of a server that stops leaves the endings to the next.
	if picture.Leader && (afresh || !reflect.DeepEqual(picture.Endings, t.endings)) {
		t.endings = picture.Endings
		edits = append(edits, func(ctx context.Context, _ *database, tx *sql.Tx) error {
			text, err := json.Marshal(picture.Endings)
			if err != nil {
				return err
			}
			return putSetting(ctx, tx, settingEndings, string(text))
		})
	}
	if !afresh && len(edits) == 0 && history.empty() && time.Since(t.written) < aliveEvery {
		return nil
	}

	ctx, cancel := t.store.bounded(ctx)
	defer cancel()
	err := t.store.transact(ctx, unsynced, func(ctx context.Context, tx *sql.Tx) error {
		if err := t.hold(ctx, tx, running); err != nil {
			return err
		}
		if afresh {
			if err := errors.Join(noteContacts(ctx, tx), clearLiveTables(ctx, tx)); err != nil {
				return err
			}
		}
		for _, e := range edits {
			if err := e(ctx, t.store.database, tx); err != nil {
				return err
			}
		}
		if err := history.write(ctx, t.store.database, tx); err != nil || running {
			return err
		}
		return closeHistory(ctx, tx)
	})
	if t.inStep = err == nil; err != nil {
		t.putBack(history)
		return t.store.explain(err)
	}
	t.claimed, t.written = true, time.Now()
	if dropped := t.takeDropped(); dropped > 0 {
		t.store.log.Warn("some history was dropped while the database could not keep up", "records", dropped)
	}
	return nil
}

// hold claims the live tables, or checks that they are still this term's. A
// leader that was frozen thus cannot overwrite its successor's picture.
func (t *term) hold(ctx context.Context, tx *sql.Tx, running bool) error {
	if !t.claimed {
		if err := errors.Join(closeHistory(ctx, tx), noteContacts(ctx, tx), clearLiveTables(ctx, tx)); err != nil {
			return err
		}
		if _, err := tx.ExecContext(ctx, "UPDATE leader SET term = $1, started_at = $2", t.id, at(now())); err != nil {
			return err
		}
	}
	result, err := tx.ExecContext(ctx, "UPDATE leader SET alive_at = $1, running = $2 WHERE term = $3", at(now()), flag(running), t.id)
	if err != nil {
		return err
	}
	held, err := result.RowsAffected()
	if err == nil && held == 0 {
		return errDeposed
	}
	return err
}

// closeHistory ends the open sessions at the last moment that a server knew of
// them. Those that outlive it are opened again when their peers report them.
func closeHistory(ctx context.Context, tx *sql.Tx) error {
	_, err := tx.ExecContext(ctx, `UPDATE session_history SET ended_at = (SELECT alive_at FROM leader), reason = 'the server stopped'
		WHERE ended_at IS NULL`)
	return err
}
