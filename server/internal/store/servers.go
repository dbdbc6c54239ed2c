package store

import (
	"context"
	"database/sql"
	"slices"
	"time"

	"charms/internal/when"
	"charms/protocol"
)

const (
	// renewEvery is how often a running server renews its registration.
	renewEvery = time.Hour
	// forgetAfter is how long a server that has stopped stays in invites while
	// others run: long enough for a repair.
	forgetAfter = 7 * 24 * time.Hour
	// soleServer is the name under which a server registers in SQLite.
	soleServer = "only"
)

// Contact is what an invite says about the servers.
type Contact struct {
	// Servers is every host:port at which they listen.
	Servers []string
	// Fingerprint is that of their key.
	Fingerprint protocol.Fingerprint
}

// Register notes where this server listens, until the store is closed and a
// while longer. On PostgreSQL its first address tells it from the others. Call it once.
func (s *Store) Register(ctx context.Context, self Contact) error {
	// Data that has moved between the engines loses the other's servers here.
	name, forget := soleServer, "name <> $2"
	if s.postgres() && len(self.Servers) > 0 {
		name, forget = self.Servers[0], "name = $2"
	}
	s.self.Store(&name)
	register := func(ctx context.Context, tx *sql.Tx) error {
		_, err := tx.ExecContext(ctx, `INSERT INTO servers (name, addresses, seen_at) VALUES ($1, $2, $3)
			ON CONFLICT (name) DO UPDATE SET addresses = excluded.addresses, seen_at = excluded.seen_at`, name, asJSON(&self.Servers), at(now()))
		if err != nil {
			return err
		}
		if _, err := tx.ExecContext(ctx, "DELETE FROM servers WHERE seen_at < $1 OR "+forget, at(now().Add(-forgetAfter)), soleServer); err != nil {
			return err
		}
		return putSetting(ctx, tx, settingFingerprint, self.Fingerprint.String())
	}
	// A restart with nothing new must not wait for a lock that someone holds.
	known, err := s.Contact(ctx)
	listed := slices.Equal(known.Servers, self.Servers)
	if s.postgres() {
		listed = !slices.ContainsFunc(self.Servers, func(address string) bool { return !slices.Contains(known.Servers, address) })
	}
	if err != nil || known.Fingerprint != self.Fingerprint || !listed {
		if err := s.write(ctx, register); err != nil {
			return err
		}
	}
	if s.postgres() {
		s.workers.Go(func() {
			trouble := trouble{log: s.log, what: "renewing this server's registration"}
			for pause := time.Duration(0); when.Sleep(s.life, pause) == nil; pause = renewEvery {
				if err := s.write(s.life, register); s.life.Err() == nil {
					trouble.note(err)
				}
			}
		})
	}
	return nil
}

// Unregister forgets a server of a shared database, by the first address that it had.
func (s *Store) Unregister(ctx context.Context, first string) error {
	if !s.postgres() {
		return nil // the sole server replaces its addresses
	}
	return s.write(ctx, func(ctx context.Context, tx *sql.Tx) error {
		_, err := tx.ExecContext(ctx, "DELETE FROM servers WHERE name = $1", first)
		return err
	})
}

// Contact returns the addresses of all registered servers, or ErrNotFound before the first.
func (s *Store) Contact(ctx context.Context) (c Contact, err error) {
	lists, err := list(ctx, s.reader, func(row scanner) (addresses []string, err error) {
		err = row.Scan(asJSON(&addresses))
		return addresses, err
	}, "SELECT addresses FROM servers ORDER BY name")
	if err != nil {
		return c, s.explain(err)
	}
	for _, address := range slices.Concat(lists...) {
		if !slices.Contains(c.Servers, address) {
			c.Servers = append(c.Servers, address)
		}
	}
	if len(c.Servers) == 0 {
		return c, fail(ErrNotFound, "no server has noted its address in %s yet: start \"charms-server serve\" once", s.name)
	}
	fingerprint, err := setting(ctx, s.reader, settingFingerprint)
	if err == nil {
		err = c.Fingerprint.UnmarshalText([]byte(fingerprint))
	}
	return c, s.explain(err)
}

// OtherServers returns the first address of each server that shares the database with this one.
func (s *Store) OtherServers(ctx context.Context) ([]string, error) {
	self := s.self.Load()
	if self == nil || !s.postgres() {
		return nil, nil
	}
	ctx, cancel := context.WithTimeout(ctx, readTimeout)
	defer cancel()
	others, err := list(ctx, s.reader, func(row scanner) (address string, err error) {
		err = row.Scan(&address)
		return address, err
	}, "SELECT name FROM servers WHERE name NOT IN ($1, $2) ORDER BY name", *self, soleServer)
	return others, s.explain(err)
}
