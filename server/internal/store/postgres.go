package store

import (
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
)

// The advisory locks. Each is paired with the schema's hash, so that overlays
// in different schemas of one database do not meet.
const (
	lockMigrate = "1128808769, hashtext(current_schema())"
	lockWrite   = "1128808770, hashtext(current_schema())"
	lockLead    = "1128808771, hashtext(current_schema())"
)

// connectTimeout bounds an attempt to reach PostgreSQL, unless the URL does.
const connectTimeout = 3 * time.Second

func postgresConfig(url string) (*pgx.ConnConfig, error) {
	config, err := pgx.ParseConfig(url)
	if err != nil {
		// The parser's own message may quote the password.
		return nil, errors.New("the database URL cannot be read: write it as postgres://USER:PASSWORD@HOST/DATABASE")
	}
	if config.ConnectTimeout == 0 {
		config.ConnectTimeout = connectTimeout
	}
	if config.RuntimeParams["application_name"] == "" {
		config.RuntimeParams["application_name"] = "charms-server"
	}
	return config, nil
}

func openPostgres(url string) (*database, error) {
	config, err := postgresConfig(url)
	if err != nil {
		return nil, err
	}
	// A server that is cut off in mid-transaction must not hold its locks for
	// longer than it holds the lead.
	config.RuntimeParams["idle_in_transaction_session_timeout"] = milliseconds(leaseTimeout)
	config.RuntimeParams["lock_timeout"] = milliseconds(lockPatience)
	pool := stdlib.OpenDB(*config)
	pool.SetMaxOpenConns(2 * maxReaders)
	pool.SetMaxIdleConns(2 * maxReaders)
	name := fmt.Sprintf("postgres://%s:%d/%s", config.Host, config.Port, config.Database)
	return &database{name: name, url: url, reader: pool, writer: pool}, nil
}

func milliseconds(d time.Duration) string { return fmt.Sprint(d.Milliseconds()) }
