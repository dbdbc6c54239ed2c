// Package postgres gives tests a PostgreSQL database: a schema in the shared
// one that CHARMS_TEST_POSTGRES names, or servers of their own.
package postgres

import (
	"context"
	"crypto/rand"
	"net/url"
	"os"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"charms/internal/testenv"
)

// Schema returns the URL of an empty schema, which is dropped after the test.
func Schema(tb testing.TB) string {
	tb.Helper()
	base := os.Getenv("CHARMS_TEST_POSTGRES")
	if base == "" {
		testenv.Missing(tb, "a PostgreSQL URL in CHARMS_TEST_POSTGRES")
	}
	schema := "charms_test_" + strings.ToLower(rand.Text())
	Exec(tb, base, "CREATE SCHEMA "+schema)
	tb.Cleanup(func() { Exec(tb, base, "DROP SCHEMA "+schema+" CASCADE") })
	return With(base, "search_path", schema)
}

// With returns a URL in which a parameter is set.
func With(base, name, value string) string {
	address, parameters, _ := strings.Cut(base, "?")
	query, _ := url.ParseQuery(parameters) // what is left of a bad one fails the test soon enough
	query.Set(name, value)
	return address + "?" + strings.ReplaceAll(query.Encode(), "+", "%20")
}

// Exec runs a statement on a connection of its own.
func Exec(tb testing.TB, url, statement string) {
	tb.Helper()
	ctx := context.Background() // it also serves a test that has ended
	conn, err := pgx.Connect(ctx, url)
	if err == nil {
		defer conn.Close(ctx)
		_, err = conn.Exec(ctx, statement)
	}
	if err != nil {
		tb.Fatalf("%s: %v", statement, err)
	}
}
