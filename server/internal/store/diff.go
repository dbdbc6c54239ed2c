package store

import (
	"context"
	"database/sql"
	"fmt"
	"strings"
)

// edit brings one table up to date.
type edit func(context.Context, *database, *sql.Tx) error

// row is a table's row in a form that is cheap to compare.
type row interface {
	comparable
	// values returns its columns, the key's first.
	values() []any
}

// mirrored remembers what a table holds, so that only differences are written.
//
//	put, put, put … (every row of the picture) ─► settle ─► edit
type mirrored[K comparable, R row] struct {
	name    string
	keys    int // how many of the columns are its key
	columns []string
	// lasting keeps the rows that leave the picture.
	lasting bool

	rows    map[K]*held[R]
	pass    uint64
	present int
	changed [][]any
}

type held[R row] struct {
	row  R
	pass uint64
}

func newMirrored[K comparable, R row](name string, keys int, columns string) *mirrored[K, R] {
	return &mirrored[K, R]{name: name, keys: keys, columns: strings.Fields(columns), rows: map[K]*held[R]{}, pass: 1}
}

func (m *mirrored[K, R]) put(key K, r R) {
	h, known := m.rows[key]
	if !known {
		h = new(held[R])
		m.rows[key] = h
	} else if h.pass == m.pass {
		return // PostgreSQL refuses a statement that writes one key twice
	}
	if !known || h.row != r {
		h.row = r
		m.changed = append(m.changed, r.values())
	}
	h.pass = m.pass
	m.present++
}

// settle ends a pass, and adds to edits what it takes to write it.
func (m *mirrored[K, R]) settle(edits []edit) []edit {
	var gone [][]any
	if m.present < len(m.rows) {
		for key, h := range m.rows {
			if h.pass == m.pass {
				continue
			}
			delete(m.rows, key)
			if !m.lasting {
				gone = append(gone, h.row.values()[:m.keys])
			}
		}
	}
	changed := m.changed
	m.pass, m.present, m.changed = m.pass+1, 0, nil
	if len(changed)+len(gone) == 0 {
		return edits
	}
	return append(edits, func(ctx context.Context, d *database, tx *sql.Tx) error {
		key := strings.Join(m.columns[:m.keys], ", ")
		if err := d.deleteRows(ctx, tx, m.name, key, gone); err != nil {
			return err
		}
		return d.insertRows(ctx, tx, fmt.Sprintf("INSERT INTO %s (%s)", m.name, strings.Join(m.columns, ", ")),
			replacing(key, strings.Join(m.columns[m.keys:], " ")), changed)
	})
}
