package store

import (
	"context"
	"database/sql"
	"slices"
	"strings"
)

// copyChunk is how many rows are held in memory at once.
const copyChunk = 1024

var (
	// keptTables are all but those of the live picture.
	keptTables = slices.Concat(durableTables, termTables, recordingTables, []string{"changes", "measurements", "sightings", "session_history", "leader"}, numberedTables)
	// numberedTables have their rows numbered by the engine.
	numberedTables = []string{"events", "quality", "alerts", "deliveries"}
)

// copyTables copies one moment of a database into an empty one of the same
// version, wholly or not at all.
func copyTables(ctx context.Context, from, to *database) error {
	var options sql.TxOptions
	if options.ReadOnly = true; from.postgres() {
		options.Isolation = sql.LevelRepeatableRead
	}
	source, err := from.reader.BeginTx(ctx, &options)
	if err != nil {
		return from.explain(err)
	}
	defer rollBack(source)
	return to.transact(ctx, synced, func(ctx context.Context, target *sql.Tx) error {
		var used bool
		if err := target.QueryRowContext(ctx, "SELECT EXISTS (SELECT 1 FROM settings) OR EXISTS (SELECT 1 FROM invites)").Scan(&used); err != nil {
			return err
		}
		if used {
			return fail(ErrConflict, "%s holds a server's data already, and was left as it is: use a new, empty database", to.name)
		}
		if _, err := target.ExecContext(ctx, "DELETE FROM leader"); err != nil {
			return err
		}
		for _, table := range keptTables {
			if err := to.copyTable(ctx, source, target, table); err != nil {
				return err
			}
		}
		return nil
	})
}

func (d *database) copyTable(ctx context.Context, source, target *sql.Tx, table string) error {
	rows, err := source.QueryContext(ctx, "SELECT * FROM "+table+" ORDER BY 1")
	if err != nil {
		return err
	}
	defer rows.Close()
	columns, err := rows.Columns()
	if err != nil {
		return err
	}
	first := 0
	if slices.Contains(numberedTables, table) {
		first = 1 // numbered afresh, in the same order
	}
	head := "INSERT INTO " + table + " (" + strings.Join(columns[first:], ", ") + ")"
	var chunk [][]any
	for rows.Next() {
		values, pointers := make([]any, len(columns)), make([]any, len(columns))
		for i := range values {
			pointers[i] = &values[i]
		}
		if err := rows.Scan(pointers...); err != nil {
			return err
		}
		if chunk = append(chunk, values[first:]); len(chunk) == copyChunk {
			if err := d.insertRows(ctx, target, head, "", chunk); err != nil {
				return err
			}
			chunk = chunk[:0]
		}
	}
	if err := rows.Err(); err != nil {
		return err
	}
	return d.insertRows(ctx, target, head, "", chunk)
}
