package store

import (
	"context"
	"database/sql"
	"errors"
	"time"

	"charms/internal/when"
)

const (
	// maxQueuedJobs holds a few seconds of the largest crowd of joins.
	maxQueuedJobs = 4096
	// maxBatch keeps one commit short enough that its first job does not wait long.
	maxBatch = 256
	// lockPatience is how long a write waits for another program's lock.
	lockPatience = 5 * time.Second
	// batchTimeout ends a commit to a PostgreSQL that has gone silent.
	batchTimeout = 20 * time.Second
)

var errClosed = fail(ErrBusy, "the server is stopping: try again when it is back")

// job is one atomic change. Jobs that wait at the same time share a commit,
// and with it the wait for the disk.
type job struct {
	caller context.Context
	do     func(context.Context, *sql.Tx) error
	done   chan error
}

// write runs do in a transaction, and returns nil once that is on disk. If ctx
// ends first the change may still be made, so the caller must not read what do
// writes after an error.
func (s *Store) write(ctx context.Context, do func(context.Context, *sql.Tx) error) error {
	j := &job{ctx, do, make(chan error, 1)}
	select {
	case s.jobs <- j:
	default:
		return fail(ErrBusy, "too many changes are waiting for the database: try again shortly")
	}
	select {
	case err := <-j.done:
		return s.explain(err)
	case <-ctx.Done():
		return fail(errors.Join(ErrBusy, ctx.Err()), "%s did not take the change in time: try again", s.name)
	case <-s.life.Done():
		return errClosed
	}
}

// writeBehind runs do in a transaction that does not wait for the disk, for what the leader writes over and over.
func (s *Store) writeBehind(ctx context.Context, do func(context.Context, *sql.Tx) error) error {
	ctx, cancel := s.bounded(ctx)
	defer cancel()
	return s.explain(s.transact(ctx, unsynced, do))
}

func (s *Store) commitJobs() {
	for {
		select {
		case <-s.life.Done():
			return
		case first := <-s.jobs:
			batch := []*job{first}
			for len(batch) < maxBatch && len(s.jobs) > 0 {
				batch = append(batch, <-s.jobs)
			}
			s.commit(batch)
		}
	}
}

func (s *Store) commit(batch []*job) {
	ctx, cancel := s.bounded(s.life)
	defer cancel()
	refusals := make([]error, len(batch))
	err := s.transact(ctx, synced, func(ctx context.Context, tx *sql.Tx) (err error) {
		for i, j := range batch {
			if refusals[i], err = j.run(ctx, tx); err != nil {
				return err
			}
		}
		return nil
	})
	for i, j := range batch {
		if err != nil {
			refusals[i] = err
		}
		j.done <- refusals[i]
	}
}

// run returns why this job alone was undone, or an error that ends the batch.
func (j *job) run(ctx context.Context, tx *sql.Tx) (refusal, err error) {
	if gone := j.caller.Err(); gone != nil {
		return gone, nil
	}
	if _, err := tx.ExecContext(ctx, "SAVEPOINT job"); err != nil {
		return nil, err
	}
	if refusal = j.do(ctx, tx); refusal != nil {
		if _, err := tx.ExecContext(ctx, "ROLLBACK TO job"); err != nil {
			return nil, refusal // it took the transaction with it
		}
	}
	_, err = tx.ExecContext(ctx, "RELEASE job")
	return refusal, err
}

// bounded returns the context for one transaction. SQLite gets no deadline: it
// cannot go silent, and on a slow machine a long backlog would never be written.
func (d *database) bounded(ctx context.Context) (context.Context, context.CancelFunc) {
	if d.postgres() {
		return context.WithTimeout(ctx, batchTimeout)
	}
	return context.WithCancel(ctx)
}

// durability says whether a commit waits for the disk. Synced transactions
// also run one at a time, across all servers, so they may check and then write.
type durability bool

const (
	synced   durability = true
	unsynced durability = false
)

// transact runs do in a transaction, after waiting up to lockPatience for the lock.
func (d *database) transact(ctx context.Context, mode durability, do func(context.Context, *sql.Tx) error) error {
	giveUp := time.Now().Add(lockPatience)
	for pause := time.Millisecond; ; pause = min(2*pause, 50*time.Millisecond) {
		began, err := d.attempt(ctx, mode, do)
		if began || !errors.Is(classify(err), ErrBusy) || time.Now().After(giveUp) {
			return err
		}
		if when.Sleep(ctx, pause) != nil {
			return err
		}
	}
}

func (d *database) attempt(ctx context.Context, mode durability, do func(context.Context, *sql.Tx) error) (began bool, err error) {
	conn, err := d.writer.Conn(ctx)
	if err != nil {
		return false, err
	}
	defer conn.Close()
	if !d.postgres() {
		pragma := "PRAGMA synchronous = NORMAL"
		if mode == synced {
			pragma = "PRAGMA synchronous = FULL"
		}
		if _, err := conn.ExecContext(ctx, pragma); err != nil {
			return false, err
		}
	}
	tx, err := conn.BeginTx(ctx, nil)
	if err != nil {
		return false, err
	}
	defer rollBack(tx)
	if d.postgres() {
		opening := "SET LOCAL synchronous_commit = off"
		if mode == synced {
			opening = "SELECT pg_advisory_xact_lock(" + lockWrite + ")"
		}
		if _, err := tx.ExecContext(ctx, opening); err != nil {
			return false, err
		}
	} else {
		// A context that can end costs SQLite's driver a goroutine for every
		// statement. The transaction still ends with ctx.
		ctx = context.WithoutCancel(ctx)
	}
	if err := do(ctx, tx); err != nil {
		return true, err
	}
	return true, tx.Commit()
}

// rollBack undoes a transaction unless it was committed.
func rollBack(tx *sql.Tx) {
	_ = tx.Rollback() // a connection on which this fails is dropped
}
