package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"strings"

	"charms/internal/statedir"
)

// maxReaders bounds the connections that serve reads.
const maxReaders = 4

func openSQLite(dir string, create bool) (*database, error) {
	if dir == "" {
		return nil, errors.New("no data folder is given: name one with --data")
	}
	path, err := filepath.Abs(filepath.Join(dir, FileName))
	if err != nil {
		return nil, err
	}
	_, err = os.Stat(path)
	switch missing := errors.Is(err, fs.ErrNotExist); {
	case missing && create:
		err = createPrivate(path)
	case missing:
		return nil, fail(ErrNotFound, "there is no database at %s: start \"charms-server serve\" once, or name the server's folder with --data, or its PostgreSQL database with --db", path)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot open the database: %w: check --data, and run this as the user that the server runs as", err)
	}
	return openSQLiteFile(path, "rw")
}

// createPrivate makes an empty file for its owner alone. SQLite gives the
// files that it puts beside a database the same mode.
func createPrivate(path string) error {
	if err := statedir.Create(filepath.Dir(path)); err != nil {
		return err
	}
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	return f.Close()
}

// openSQLiteFile opens an absolute path in the mode "rw" or "ro".
func openSQLiteFile(path, mode string) (*database, error) {
	uri := url.URL{Scheme: "file", Path: "/" + strings.TrimPrefix(filepath.ToSlash(path), "/")}
	common := uri.String() + "?mode=" + mode + "&_txlock=immediate"
	// Readers wait only while another process recovers or closes the log.
	reader, err := sql.Open("sqlite", common+"&_pragma=busy_timeout(3000)")
	if err != nil {
		return nil, err
	}
	reader.SetMaxOpenConns(maxReaders)
	reader.SetMaxIdleConns(maxReaders)
	// The writer waits for the lock in Go, where a context can end the wait. A
	// log that grew behind a long query is cut back to 16 MiB afterwards.
	writer, err := sql.Open("sqlite", common+"&_pragma=journal_size_limit(16777216)&_pragma=cache_size(-16384)")
	if err != nil {
		return nil, errors.Join(err, reader.Close())
	}
	writer.SetMaxOpenConns(1)
	return &database{name: path, reader: reader, writer: writer}, nil
}

// check looks for damage in the given tables, or with none in the whole file.
func (d *database) check(ctx context.Context, tables ...string) error {
	pragmas := []string{"PRAGMA integrity_check(1)"}
	if len(tables) > 0 {
		pragmas = nil
	}
	for _, table := range tables {
		pragmas = append(pragmas, "PRAGMA integrity_check("+table+")")
	}
	for _, pragma := range pragmas {
		var verdict string
		if err := d.reader.QueryRowContext(ctx, pragma).Scan(&verdict); err != nil {
			return err
		}
		if verdict != "ok" {
			return d.damaged(strings.Join(strings.Fields(verdict[:min(len(verdict), 200)]), " "))
		}
	}
	return nil
}
