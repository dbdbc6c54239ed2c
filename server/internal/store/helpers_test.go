package store

import (
	"database/sql"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"charms/internal/testenv/postgres"
	"charms/protocol"
	"charms/server/internal/live"
)

const tester Actor = "command line"

var somewhere = netip.MustParseAddr("192.0.2.7")

func sqliteOptions(t testing.TB) Options { return Options{Dir: t.TempDir(), Create: true} }

// postgresOptions name a new schema, which is dropped after the test.
func postgresOptions(t testing.TB) Options {
	return Options{Dir: t.TempDir(), URL: postgres.Schema(t), Create: true}
}

var engines = map[string]func(testing.TB) Options{"sqlite": sqliteOptions, "postgres": postgresOptions}

// onBoth runs a test on a new database of each engine.
func onBoth(t *testing.T, test func(t *testing.T, s *Store, o Options)) {
	t.Parallel()
	for name, options := range engines {
		t.Run(name, func(t *testing.T) {
			o := options(t)
			test(t, open(t, o), o)
		})
	}
}

func open(t testing.TB, o Options) *Store {
	t.Helper()
	s, err := Open(t.Context(), o)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { s.Close() })
	return s
}

// must is for steps that only prepare a test.
func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func ok(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func refused(t testing.TB, err, kind error, words string) {
	t.Helper()
	if !errors.Is(err, kind) || !strings.Contains(err.Error(), words) {
		t.Errorf("got %v, want %v with %q", err, kind, words)
	}
}

func invite(t testing.TB, s *Store, i Invite) protocol.Secret {
	t.Helper()
	_, secret, err := s.CreateInvite(t.Context(), tester, i)
	ok(t, err)
	return secret
}

func join(t testing.TB, s *Store, hello protocol.Hello) (Node, protocol.Secret) {
	t.Helper()
	node, cookie, err := s.Join(t.Context(), hello, somewhere)
	ok(t, err)
	return node, cookie
}

// joinAll admits hosts, which in a new database get the numbers from 1 on.
func joinAll(t testing.TB, s *Store, names ...string) {
	t.Helper()
	secret := invite(t, s, Invite{Role: protocol.RoleHost})
	for _, name := range names {
		join(t, s, protocol.Hello{Secret: secret, Name: name})
	}
}

// table returns a query's rows, each with its cells joined by "|", alike on both engines.
func table(t testing.TB, db *sql.DB, query string) (columns, lines []string) {
	t.Helper()
	rows, err := db.Query(query)
	if err != nil {
		t.Fatalf("%s: %v", query, err)
	}
	defer rows.Close()
	columns = must(rows.Columns())
	for rows.Next() {
		values, pointers := make([]any, len(columns)), make([]any, len(columns))
		for i := range values {
			pointers[i] = &values[i]
		}
		ok(t, rows.Scan(pointers...))
		cells := make([]string, len(values))
		for i, value := range values {
			switch v := value.(type) {
			case nil:
				cells[i] = "NULL"
			case time.Time:
				cells[i] = v.UTC().Format(time.DateTime)
			case float64:
				cells[i] = strconv.FormatFloat(v, 'f', -1, 64)
			default:
				cells[i] = fmt.Sprint(v)
			}
		}
		lines = append(lines, strings.Join(cells, "|"))
	}
	ok(t, rows.Err())
	return columns, lines
}

func expect(t testing.TB, s *Store, query string, want ...string) {
	t.Helper()
	if _, got := table(t, s.reader, query); !slices.Equal(got, want) {
		t.Errorf("%s\n got %q\nwant %q", query, got, want)
	}
}

func views(t testing.TB, s *Store) []string {
	query := "SELECT name FROM sqlite_master WHERE type = 'view' ORDER BY 1"
	if s.postgres() {
		query = "SELECT viewname FROM pg_views WHERE schemaname = current_schema() ORDER BY 1"
	}
	_, names := table(t, s.reader, query)
	return names
}

// newTerm lets a test flush a mirror step by step.
func newTerm(s *Store, id int64) *term { return &term{Mirror: s.NewMirror(), id: id} }

func (t *term) show(tb testing.TB, p live.Picture) {
	tb.Helper()
	p.Version = t.version + 1
	ok(tb, t.flush(tb.Context(), &p, true))
}
