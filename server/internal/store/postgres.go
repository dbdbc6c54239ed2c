package store

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"maps"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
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

var errURL = errors.New("the database URL cannot be read: write it as postgres://USER:PASSWORD@HOST:PORT/DATABASE, with any of : / ? # @ % in the password percent-encoded")

func postgresConfig(url string) (*pgx.ConnConfig, error) {
	config, err := pgx.ParseConfig(url)
	if err != nil {
		return nil, configError(err)
	}
	if splitsPassword(config) {
		return nil, errURL
	}
	if config.ConnectTimeout == 0 {
		config.ConnectTimeout = connectTimeout
	}
	if config.RuntimeParams["application_name"] == "" {
		config.RuntimeParams["application_name"] = "charms-server"
	}
	return config, nil
}

// configError keeps the parser's reason and drops its copy of the URL. Where
// the URL could not be taken apart, the reason too may hold part of a password.
func configError(err error) error {
	if parse, ok := errors.AsType[*pgconn.ParseConfigError](err); ok {
		bare := *parse
		bare.ConnString = ""
		reason := strings.TrimPrefix(bare.Error(), "cannot parse ``: ")
		if !strings.HasPrefix(reason, "failed to parse as") && reason != "invalid port" {
			return fmt.Errorf("the database's settings cannot be used: %s: check the parameters of --db, and any PG… variables", reason)
		}
	}
	return errURL
}

// splitsPassword reports whether an @ or a / in the password was taken for its
// end. The rest of it is then in the names of the host or the database, which are logged.
func splitsPassword(config *pgx.ConnConfig) bool {
	_, afterAt, _ := strings.Cut(config.Database, "@")
	network, _ := pgconn.NetworkAddress(config.Host, config.Port)
	return network == "tcp" && strings.Contains(config.Host, "@") || strings.Contains(afterAt, "/")
}

// withSettings returns a config whose sessions have the settings and those of
// the URL. They are set after connecting, since a pooler refuses most startup parameters.
func withSettings(base *pgx.ConnConfig, own map[string]string) *pgx.ConnConfig {
	config := base.Copy()
	settings := config.RuntimeParams
	config.RuntimeParams = map[string]string{}
	for _, name := range []string{"application_name", "options"} {
		if value, given := settings[name]; given {
			config.RuntimeParams[name] = value
			delete(settings, name)
		}
	}
	maps.Copy(settings, own)
	config.AfterConnect = func(ctx context.Context, conn *pgconn.PgConn) error {
		ctx, cancel := context.WithTimeout(ctx, config.ConnectTimeout)
		defer cancel()
		var batch pgconn.Batch
		for name, value := range settings {
			batch.ExecParams("SELECT set_config($1, $2, false)", [][]byte{[]byte(name), []byte(value)}, nil, nil, nil)
		}
		return conn.ExecBatch(ctx, &batch).Close()
	}
	return config
}

// openPostgres connects only to the newest primary if the URL lists several hosts. A
// single one may be a standby, from which a subcommand can read or take a backup.
func openPostgres(ctx context.Context, url string) (*database, error) {
	base, err := postgresConfig(url)
	if err != nil {
		return nil, err
	}
	hosts := newPrimaries(base)
	// A server that is cut off in mid-transaction must not hold its locks for
	// longer than it holds the lead.
	config := withSettings(base, map[string]string{
		"idle_in_transaction_session_timeout": milliseconds(leaseTimeout), "lock_timeout": milliseconds(lockPatience),
	})
	if hosts.several() {
		hosts.survey(ctx)
		config.ValidateConnect = hosts.admit
	}
	pool := stdlib.OpenDB(*config, stdlib.OptionResetSession(func(_ context.Context, conn *pgx.Conn) error {
		if hosts.superseded(conn.PgConn()) {
			return driver.ErrBadConn
		}
		return nil
	}))
	pool.SetMaxOpenConns(2 * maxReaders)
	pool.SetMaxIdleConns(2 * maxReaders)
	name := fmt.Sprintf("postgres://%s/%s", strings.Join(hosts.names, ","), config.Database)
	return &database{name: name, primaries: hosts, reader: pool, writer: pool}, nil
}

func milliseconds(d time.Duration) string { return fmt.Sprint(d.Milliseconds()) }
