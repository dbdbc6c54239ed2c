package store

import (
	"context"
	"database/sql"
	"embed"
	"errors"
	"fmt"
	"strings"
	"text/template"

	"github.com/pressly/goose/v3"
)

// schemaVersion is the number of the last file in migrations. A released file
// never changes: add the next. A release adds a fixture of its version to testdata.
const schemaVersion = 5

// versionTable is where goose notes the migrations that it has applied.
const versionTable = "charms_version"

//go:embed migrations/*.sql
var migrationFiles embed.FS

// durableTables hold what the server has confirmed and cannot learn again.
var durableTables = []string{"settings", "servers", "invites", "nodes", "schedule", "bookings"}

// termTables hold what has been learned of events, and came with version 2.
var termTables = []string{"sources", "narrow_links", "rehearsals", "attendance"}

// prepare makes sure that the database is ours and of this version. Nothing is
// written to one that is refused.
func (d *database) prepare(ctx context.Context, create bool) error {
	version, err := d.version(ctx)
	switch {
	case err != nil:
		return err
	case !create && version == 0:
		return fail(ErrNotFound, "%s holds no data yet: start \"charms-server serve\" on it once", d.name)
	case !create && version < schemaVersion:
		return errors.New(`it is of an older version: start this version's "charms-server serve" once, which upgrades it`)
	case !create:
		return nil
	}
	if !d.postgres() {
		if version > 0 {
			// History is left out, so that a start stays quick however much there is.
			if err := d.check(ctx, durableTables...); err != nil {
				return err
			}
		}
		if _, err := d.reader.ExecContext(ctx, "PRAGMA journal_mode = WAL"); err != nil {
			return err
		}
	}
	if version == schemaVersion {
		return nil
	}
	return d.migrate(ctx)
}

// version returns 0 for a database that holds nothing, and refuses a newer or foreign one.
func (d *database) version(ctx context.Context) (int64, error) {
	catalog := "SELECT name FROM sqlite_master WHERE type = 'table'"
	if d.postgres() {
		var schema sql.NullString
		if err := d.reader.QueryRowContext(ctx, "SELECT current_schema()").Scan(&schema); err != nil {
			return 0, err
		}
		if !schema.Valid {
			return 0, d.noSchema("none of its search_path exists")
		}
		catalog = "SELECT tablename AS name FROM pg_tables WHERE schemaname = current_schema()"
	}
	var tables, ours int
	err := d.reader.QueryRowContext(ctx, "SELECT count(*), count(CASE WHEN name = $1 THEN 1 END) FROM ("+catalog+") t", versionTable).Scan(&tables, &ours)
	if err != nil || tables == 0 {
		return 0, err
	}
	if ours == 0 {
		return 0, fail(ErrConflict, "%s holds another program's tables, and was left as it is: give CHARMS a database of its own", d.name)
	}
	var version int64
	if err := d.reader.QueryRowContext(ctx, "SELECT coalesce(max(version_id), 0) FROM "+versionTable).Scan(&version); err != nil {
		return 0, err
	}
	if version > schemaVersion {
		return 0, fail(ErrNewer, "%s was written by a newer version of CHARMS (its format is %d, and this program knows up to %d), and was left as it is: run the newer program, or restore a backup from before the upgrade",
			d.name, version, schemaVersion)
	}
	return version, nil
}

func (d *database) migrate(ctx context.Context) error { return d.migrateTo(ctx, schemaVersion) }

func (d *database) migrateTo(ctx context.Context, last int64) error {
	var steps []*goose.Migration
	for version := int64(1); version <= last; version++ {
		steps = append(steps, goose.NewGoMigration(version, &goose.GoFunc{RunTx: func(ctx context.Context, tx *sql.Tx) error {
			script, err := d.script(version)
			if err == nil {
				_, err = tx.ExecContext(ctx, script)
			}
			return err
		}}, nil))
	}
	dialect := goose.DialectSQLite3
	if d.postgres() {
		dialect = goose.DialectPostgres
		unlock, err := d.lockMigrations(ctx)
		if err != nil {
			return err
		}
		defer unlock()
	}
	provider, err := goose.NewProvider(dialect, d.reader, nil,
		goose.WithGoMigrations(steps...), goose.WithTableName(versionTable), goose.WithDisableGlobalRegistry(true))
	if err == nil {
		_, err = provider.Up(ctx)
	}
	return err
}

// lockMigrations keeps servers that start together from migrating together.
func (d *database) lockMigrations(ctx context.Context) (unlock func(), err error) {
	tx, err := d.writer.BeginTx(ctx, nil)
	if err != nil {
		return nil, err
	}
	_, err = tx.ExecContext(ctx, `SET LOCAL lock_timeout = 0; SET LOCAL idle_in_transaction_session_timeout = '10min';
		SELECT pg_advisory_xact_lock(`+lockMigrate+")")
	if err != nil {
		rollBack(tx)
		return nil, err
	}
	return func() { rollBack(tx) }, nil
}

// script returns a migration in the engine's dialect.
func (d *database) script(version int64) (string, error) {
	either := func(sqlite, postgres string) string {
		if d.postgres() {
			return postgres
		}
		return sqlite
	}
	name := fmt.Sprintf("%d.sql", version)
	t, err := template.New(name).Funcs(template.FuncMap{
		"key": func() string { return either("INTEGER PRIMARY KEY", "BIGINT PRIMARY KEY") },
		"serial": func() string {
			return either("INTEGER PRIMARY KEY", "BIGINT GENERATED BY DEFAULT AS IDENTITY PRIMARY KEY")
		},
		"time": func(ms string) string {
			return either("datetime("+ms+" / 1000, 'unixepoch')", "to_timestamp("+ms+" / 1000)")
		},
		"minutes": func(us string) string { return "CAST((" + us + " + 3000000) / 6000000 AS DOUBLE PRECISION) / 10" },
		// each is a table of a JSON list's items, in the column "value".
		"each": func(list string) string {
			return either("json_each("+list+")", "json_array_elements_text(CAST("+list+" AS JSON))")
		},
		// replaceView keeps what an admin has granted on the view, or built on it. Columns can only be appended.
		"replaceView": func(name string) string {
			return either("DROP VIEW "+name+"; CREATE VIEW "+name, "CREATE OR REPLACE VIEW "+name)
		},
		"ms": func(us string) string { return "CAST(" + us + " AS DOUBLE PRECISION) / 1000" },
	}).ParseFS(migrationFiles, "migrations/"+name)
	if err != nil {
		return "", err
	}
	var script strings.Builder
	err = t.Execute(&script, nil)
	return script.String(), err
}
