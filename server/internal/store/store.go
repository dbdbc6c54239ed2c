// Package store keeps the server's data in SQLite or PostgreSQL.
//
//	joins, admin actions ─► queue ─► one synced commit for many ─► durable tables ─┐
//	                                                                               ├─► views
//	live picture, history ─► Mirror ─► unsynced commits, never waited for ─────────┘
//
// Tables are private. The views are the admins' interface, and docs/admin/database.md
// describes them.
package store

import (
	"context"
	"database/sql"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"
)

// FileName is the SQLite database's name in the data folder.
const FileName = "charms.db"

// defaultRetention is how long history is kept unless Options say otherwise.
const defaultRetention = 30 * 24 * time.Hour

// Options say which database to open, and how.
type Options struct {
	// Dir is the data folder, which holds the SQLite database.
	Dir string
	// URL, if set, names a PostgreSQL database to use instead.
	URL string
	// Create is set by a server, which makes, checks and upgrades the
	// database. Without it the database must be there, and of this version.
	Create bool
	// Retention is how long history is kept; 0 means 30 days.
	Retention time.Duration
	// Log may be nil.
	Log *slog.Logger
}

// Store is an open database. Its methods may be called from any goroutine, and
// those that change something return only once the change is on disk.
type Store struct {
	*database
	log       *slog.Logger
	retention time.Duration

	jobs chan *job
	// changed wakes Watch when this process has made a Change.
	changed chan struct{}
	// self is the name under which this server has registered.
	self atomic.Pointer[string]
	// watched is the last Change that this server needs not hear of.
	watched atomic.Int64

	// wall reads the wall clock.
	wall  func() time.Time
	clock wallClock

	life    context.Context
	stop    context.CancelFunc
	workers sync.WaitGroup
}

// database is what differs between the engines.
type database struct {
	// name tells a person which database this is, and holds no password.
	name string
	// primaries is nil for SQLite.
	primaries *primaries
	// On SQLite, writer has a single connection. On PostgreSQL the two are one pool.
	reader, writer *sql.DB
}

func (d *database) postgres() bool { return d.primaries != nil }

func (d *database) close() error {
	return errors.Join(d.reader.Close(), d.writer.Close())
}

// Open opens the database. The context bounds the opening alone.
func Open(ctx context.Context, o Options) (*Store, error) {
	var db *database
	var err error
	if o.URL != "" {
		db, err = openPostgres(ctx, o.URL)
	} else {
		db, err = openSQLite(o.Dir, o.Create)
	}
	if err != nil {
		return nil, err
	}
	s := &Store{
		database:  db,
		log:       o.Log,
		wall:      time.Now,
		retention: o.Retention,
		jobs:      make(chan *job, maxQueuedJobs),
		changed:   make(chan struct{}, 1),
	}
	if s.log == nil {
		s.log = slog.New(slog.DiscardHandler)
	}
	s.lookAtClock()
	if s.retention <= 0 {
		s.retention = defaultRetention
	}
	if err = db.prepare(ctx, o.Create); err == nil {
		err = s.skipChanges(ctx)
	}
	if err != nil {
		return nil, errors.Join(db.explain(err), db.close())
	}
	s.life, s.stop = context.WithCancel(context.WithoutCancel(ctx))
	s.workers.Go(s.commitJobs)
	if db.postgres() && db.primaries.several() {
		s.workers.Go(func() { db.primaries.watch(s.life) })
	}
	return s, nil
}

// Close ends the store's work and closes the database.
func (s *Store) Close() error {
	s.stop()
	s.workers.Wait()
	return s.close()
}

// Name says which database this is. It holds no password.
func (s *Store) Name() string { return s.name }

// Ping reports whether the database answers.
func (s *Store) Ping(ctx context.Context) error {
	_, err := setting(ctx, s.reader, settingProgramme)
	return s.explain(err)
}
