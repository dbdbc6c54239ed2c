package store

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"database/sql"
	"database/sql/driver"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
	"time"

	"charms/protocol"
)

// querier is a pool or a transaction.
type querier interface {
	QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
	QueryRowContext(ctx context.Context, query string, args ...any) *sql.Row
}

// scanner is one row of a result.
type scanner interface{ Scan(dest ...any) error }

// list runs a query and scans each row. The result is never nil.
func list[T any](ctx context.Context, q querier, scan func(scanner) (T, error), query string, args ...any) ([]T, error) {
	rows, err := q.QueryContext(ctx, query, args...)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	all := []T{}
	for rows.Next() {
		v, err := scan(rows)
		if err != nil {
			return nil, err
		}
		all = append(all, v)
	}
	return all, rows.Err()
}

// nextID returns the next number in a table that only synced transactions add to.
func nextID(ctx context.Context, tx *sql.Tx, table string) (id int64, err error) {
	err = tx.QueryRowContext(ctx, "SELECT coalesce(max(id), 0) + 1 FROM "+table).Scan(&id)
	return id, err
}

// insertRows runs "head VALUES rows tail".
func (d *database) insertRows(ctx context.Context, tx *sql.Tx, head, tail string, rows [][]any) error {
	return d.execRows(ctx, tx, head+" VALUES ", " "+tail, rows)
}

// replacing returns the tail of an insert that overwrites some columns, given with spaces between, where the key exists.
func replacing(key, columns string) string {
	var sets []string
	for column := range strings.FieldsSeq(columns) {
		sets = append(sets, column+" = excluded."+column)
	}
	return "ON CONFLICT (" + key + ") DO UPDATE SET " + strings.Join(sets, ", ")
}

// deleteRows deletes the rows whose key columns have the given values.
func (d *database) deleteRows(ctx context.Context, tx *sql.Tx, table, key string, keys [][]any) error {
	head := "DELETE FROM " + table + " WHERE (" + key + ")"
	if d.postgres() {
		return d.execRows(ctx, tx, head+" IN (", ")", keys)
	}
	return d.execRows(ctx, tx, head+" = ", "", keys)
}

// execRows runs "head rows tail". On SQLite that is one row to a statement,
// and on PostgreSQL, where each is a round trip, up to 256.
func (d *database) execRows(ctx context.Context, tx *sql.Tx, head, tail string, rows [][]any) error {
	size := 1
	if d.postgres() {
		size = 256
	}
	for ; len(rows) > 0; size /= 4 {
		whole := len(rows) / size * size
		if whole == 0 {
			continue
		}
		if err := execChunks(ctx, tx, head+placeholders(size, len(rows[0]))+tail, rows[:whole], size); err != nil {
			return err
		}
		rows = rows[whole:]
	}
	return nil
}

// execChunks runs a statement once for every size rows, with their values as parameters.
func execChunks(ctx context.Context, tx *sql.Tx, query string, rows [][]any, size int) error {
	stmt, err := tx.PrepareContext(ctx, query)
	if err != nil {
		return err
	}
	defer stmt.Close()
	var args []any
	for ; len(rows) > 0; rows = rows[size:] {
		args = args[:0]
		for _, row := range rows[:size] {
			args = append(args, row...)
		}
		if _, err := stmt.ExecContext(ctx, args...); err != nil {
			return err
		}
	}
	return nil
}

// placeholders returns "($1,$2),($3,$4)" for two rows of two columns.
func placeholders(rows, columns int) string {
	tuples := make([]string, rows)
	for r := range tuples {
		names := make([]string, columns)
		for c := range names {
			names[c] = "$" + strconv.Itoa(r*columns+c+1)
		}
		tuples[r] = "(" + strings.Join(names, ",") + ")"
	}
	return strings.Join(tuples, ",")
}

// stamp reads and writes a time as Unix milliseconds, and the zero time as NULL.
type stamp struct{ t *time.Time }

func at(t time.Time) stamp { return stamp{&t} }

func (s stamp) Value() (driver.Value, error) {
	if s.t.IsZero() {
		return nil, nil
	}
	return s.t.UnixMilli(), nil
}

func (s stamp) Scan(src any) error {
	switch ms := src.(type) {
	case nil:
		*s.t = time.Time{}
	case int64:
		*s.t = time.UnixMilli(ms).UTC()
	default:
		return fmt.Errorf("a time is stored as %T", src)
	}
	return nil
}

// now returns the time as it will be read back.
func now() time.Time { return time.UnixMilli(time.Now().UnixMilli()).UTC() }

// jsonList reads and writes a slice as a JSON array, and an empty one as NULL.
type jsonList[T any] struct{ items *[]T }

func asJSON[T any](items *[]T) jsonList[T] { return jsonList[T]{items} }

func (l jsonList[T]) Value() (driver.Value, error) {
	if len(*l.items) == 0 {
		return nil, nil
	}
	var b strings.Builder
	encoder := json.NewEncoder(&b)
	encoder.SetEscapeHTML(false)
	err := encoder.Encode(*l.items)
	return strings.TrimSpace(b.String()), err
}

func (l jsonList[T]) Scan(src any) error {
	switch text := src.(type) {
	case nil:
		*l.items = nil
		return nil
	case string:
		return json.Unmarshal([]byte(text), l.items)
	}
	return fmt.Errorf("a list is stored as %T", src)
}

// flag is how both engines store a boolean, so that one query suits both.
func flag(b bool) int64 {
	if b {
		return 1
	}
	return 0
}

func newSecret() protocol.Secret { return protocol.Secret(rand.Text()) }

// hash needs no salt or stretching, since secrets are 128 random bits.
func hash(secret protocol.Secret) string {
	sum := sha256.Sum256([]byte(secret))
	return hex.EncodeToString(sum[:])
}
