package store

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"charms/internal/when"
)

// Servers that share PostgreSQL choose a leader by an advisory lock, held on a
// connection that does nothing else.
//
//	last answered heartbeat was sent    leader stops       PostgreSQL frees the lock
//	├────────────── leaseValid ──────────────┤                         │
//	├───────────────────────── leaseTimeout ───────────────────────────┤
//
// PostgreSQL may also free the lock at once, when it restarts or the session
// is ended by hand, and the old leader may not hear of it. So a new leader
// waits out leaseValid before it decides anything.
const (
	heartbeatEvery = 500 * time.Millisecond
	leaseValid     = 3 * time.Second
	leaseTimeout   = 5 * time.Second
	// leaseMargin lets the old leader act on the end of its context.
	leaseMargin = 250 * time.Millisecond
)

var errLeadLost = errors.New("the database stopped answering, so another server may lead")

// Lead waits until this server may decide, and returns a context that ends
// when it no longer may; context.Cause then says why. Calling resign, or ending
// ctx, gives the lead up. On SQLite a server always leads. The error is ctx's.
func (s *Store) Lead(ctx context.Context) (leading context.Context, resign func(), err error) {
	if !s.postgres() {
		leading, resign = context.WithCancel(ctx)
		return leading, resign, nil
	}
	for warned := false; ; {
		leading, resign, err := s.tryToLead(ctx)
		switch {
		case err == nil:
			return leading, resign, nil
		case ctx.Err() != nil:
			return nil, nil, ctx.Err()
		case !warned:
			s.log.Warn("cannot reach the database to ask for the lead; trying again", "error", s.explain(err))
			warned = true
		}
		if err := when.Sleep(ctx, heartbeatEvery); err != nil {
			return nil, nil, err
		}
	}
}

func (s *Store) tryToLead(ctx context.Context) (context.Context, func(), error) {
	config, err := postgresConfig(s.url)
	if err != nil {
		return nil, nil, err
	}
	config.RuntimeParams["idle_session_timeout"] = milliseconds(leaseTimeout)
	conn, err := pgx.ConnectConfig(ctx, config)
	if err != nil {
		return nil, nil, err
	}
	hangUp := func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), heartbeatEvery)
		defer cancel()
		_ = conn.Close(ctx) // the session times out if this does not arrive
	}
	asked, err := awaitLock(ctx, conn)
	if err != nil {
		hangUp()
		return nil, nil, err
	}

	leading, end := context.WithCancelCause(ctx)
	done := make(chan struct{})
	go func() {
		defer close(done)
		end(keepLease(leading, conn, asked))
		hangUp()
	}()
	resign := func() { end(nil); <-done }
	if err = when.Sleep(leading, leaseValid+leaseMargin); err == nil {
		err = s.skipChanges(leading)
	}
	if err != nil {
		resign()
		return nil, nil, err
	}
	return leading, resign, nil
}

// awaitLock returns when it sent the request that won the lock.
func awaitLock(ctx context.Context, conn *pgx.Conn) (time.Time, error) {
	for {
		var won bool
		asked := time.Now()
		attempt, cancel := context.WithTimeout(ctx, leaseValid)
		err := conn.QueryRow(attempt, "SELECT pg_try_advisory_lock("+lockLead+")").Scan(&won)
		cancel()
		if err != nil || won {
			return asked, err
		}
		if err := when.Sleep(ctx, heartbeatEvery); err != nil {
			return asked, err
		}
	}
}

// keepLease returns once the lease, last renewed at the given time, is over.
func keepLease(ctx context.Context, conn *pgx.Conn, renewed time.Time) error {
	for {
		lease, cancel := context.WithDeadline(ctx, renewed.Add(leaseValid))
		err := when.Sleep(lease, heartbeatEvery)
		if err == nil {
			renewed = time.Now()
			err = conn.Ping(lease)
		}
		cancel()
		if err != nil {
			return fmt.Errorf("%w: %w", errLeadLost, err)
		}
	}
}
