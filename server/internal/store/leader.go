package store

import (
	"cmp"
	"context"
	"crypto/rand"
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

var (
	errLeadLost = errors.New("the lock on the database is no longer sure, so another server may lead")
	errPooled   = errors.New("a pooler hands this connection from session to session, which breaks the leader's lock: set PgBouncer's pool_mode to session")
)

// Lead waits until this server may decide, and returns a context that ends
// when it no longer may; context.Cause then says why. Calling resign, or ending
// ctx, gives the lead up. On SQLite a server always leads. The error is ctx's.
func (s *Store) Lead(ctx context.Context) (leading context.Context, resign func(), err error) {
	if !s.postgres() {
		leading, resign = context.WithCancel(ctx)
		return leading, resign, nil
	}
	for warned := ""; ; {
		leading, resign, err := s.tryToLead(ctx)
		switch {
		case err == nil:
			return leading, resign, nil
		case ctx.Err() != nil:
			return nil, nil, ctx.Err()
		case warned != s.explain(err).Error():
			warned = s.explain(err).Error()
			s.log.Warn("cannot ask the database for the lead; trying again", "error", warned)
		}
		if err := when.Sleep(ctx, heartbeatEvery); err != nil {
			return nil, nil, err
		}
	}
}

func (s *Store) tryToLead(ctx context.Context) (context.Context, func(), error) {
	l := lease{primaries: s.primaries, mark: rand.Text()}
	config := withSettings(s.primaries.config, map[string]string{"idle_session_timeout": milliseconds(leaseTimeout), "charms.lease": l.mark})
	config.ValidateConnect = s.primaries.admit
	var err error
	if l.conn, err = pgx.ConnectConfig(ctx, config); err != nil {
		return nil, nil, err
	}
	asked, err := l.await(ctx)
	if err != nil {
		hangUp(ctx, l.conn.PgConn())
		return nil, nil, err
	}

	leading, end := context.WithCancelCause(ctx)
	done := make(chan struct{})
	go func() {
		defer close(done)
		end(l.keep(leading, asked))
		hangUp(ctx, l.conn.PgConn())
	}()
	resign := func() { end(nil); <-done }
	if err = when.Sleep(leading, leaseValid+leaseMargin); err == nil {
		err = s.skipChanges(leading)
	}
	if err != nil {
		err = cmp.Or(context.Cause(leading), err)
		resign()
		return nil, nil, err
	}
	return leading, resign, nil
}

// lease is the connection that asks for the lock, and holds it.
type lease struct {
	conn      *pgx.Conn
	primaries *primaries
	// mark is set in its session, and shows whether a pooler has swapped that for another.
	mark string
}

// ask evaluates a condition, and fails unless the session is still this one and on the newest primary.
func (l lease) ask(ctx context.Context, condition string) (holds bool, err error) {
	var timeline, mark string
	err = l.conn.QueryRow(ctx, "SELECT "+condition+", "+timelineQuery+", coalesce(current_setting('charms.lease', true), '')", pgx.QueryExecModeSimpleProtocol).Scan(&holds, &timeline, &mark)
	if err != nil {
		return false, err
	}
	if mark != l.mark {
		return false, errPooled
	}
	return holds, l.primaries.judge(l.conn.PgConn(), timeline)
}

// await returns when it sent the request that won the lock.
func (l lease) await(ctx context.Context) (time.Time, error) {
	for {
		asked := time.Now()
		attempt, cancel := context.WithTimeout(ctx, leaseValid)
		won, err := l.ask(attempt, "pg_try_advisory_lock("+lockLead+")")
		cancel()
		if err != nil || won {
			return asked, err
		}
		if err := when.Sleep(ctx, heartbeatEvery); err != nil {
			return asked, err
		}
	}
}

// keep returns once the lease, last renewed at the given time, is over.
func (l lease) keep(ctx context.Context, renewed time.Time) error {
	for {
		valid, cancel := context.WithDeadline(ctx, renewed.Add(leaseValid))
		err := when.Sleep(valid, heartbeatEvery)
		if err == nil {
			renewed = time.Now()
			_, err = l.ask(valid, "true")
		}
		cancel()
		if err != nil {
			return fmt.Errorf("%w: %w", errLeadLost, err)
		}
	}
}
