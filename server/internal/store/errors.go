package store

import (
	"errors"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
	"modernc.org/sqlite"
	sqlite3 "modernc.org/sqlite/lib"
)

// The kinds of failure that callers tell apart with errors.Is. The errors
// returned read as a sentence for a person.
var (
	ErrNotFound  = errors.New("not found")
	ErrConflict  = errors.New("conflict")
	ErrBadSecret = errors.New("unusable invite") // unknown, expired, used up or revoked
	ErrBadCookie = errors.New("unknown cookie")
	ErrRevoked   = errors.New("revoked node")
	ErrForbidden = errors.New("role not allowed")
	ErrBusy      = errors.New("database busy") // worth trying again
	ErrNewer     = errors.New("data of a newer version")
	ErrDamaged   = errors.New("damaged database")
	ErrDiskFull  = errors.New("disk full")
	ErrNoAnswer  = errors.New("database out of reach")
)

var (
	errNoSchema = errors.New("no schema to write in")
	errNoAccess = errors.New("no access to the file")
)

// failure is an error of one of the kinds above.
type failure struct {
	kind error
	text string
}

func (f *failure) Error() string { return f.text }
func (f *failure) Unwrap() error { return f.kind }

func fail(kind error, format string, args ...any) error {
	return &failure{kind, fmt.Sprintf(format, args...)}
}

// explain turns an engine's error into one that says what to do.
func (d *database) explain(err error) error {
	if _, ours := errors.AsType[*failure](err); ours || err == nil {
		return err
	}
	switch kind := classify(err); {
	case errors.Is(kind, ErrBusy):
		return fail(ErrBusy, "%s is locked by another program: end any open transaction in an SQL shell, and try again", d.name)
	case errors.Is(kind, ErrDiskFull):
		return fail(ErrDiskFull, "cannot write to %s, whose disk is full or failing (%v): free some space; what was saved before is intact", d.name, err)
	case errors.Is(kind, ErrDamaged):
		return d.damaged(err.Error())
	case errors.Is(kind, errNotPrimary):
		return fail(ErrNoAnswer, "%s has no primary that takes writes just now, only a standby or a former primary: start or promote one, and list it in --db", d.name)
	case errors.Is(kind, ErrNoAnswer):
		return fail(ErrNoAnswer, "cannot reach %s (%s): check that PostgreSQL runs, and the host, database, user and password in --db", d.name, lastLine(err))
	case errors.Is(kind, errNoSchema):
		return d.noSchema(err.Error())
	case errors.Is(kind, errNoAccess):
		return fail(errNoAccess, "cannot open or write %s (%v): it, its folder and the files beside it must belong to the user that runs this", d.name, err)
	}
	return fmt.Errorf("database %s: %w", d.name, err)
}

// lastLine returns the last of the attempts that pgx lists one to a line.
func lastLine(err error) string {
	text := err.Error()
	return strings.TrimSpace(text[strings.LastIndexByte(text, '\n')+1:])
}

func (d *database) noSchema(detail string) error {
	return fail(errNoSchema, "%s has no schema that this user may write in (%s): make the user the database's owner, or run CREATE SCHEMA NAME AUTHORIZATION USER and add ?search_path=NAME to --db", d.name, detail)
}

func (d *database) damaged(detail string) error {
	return fail(ErrDamaged, "%s is damaged (%s) and was left as it is: put a backup in its place with \"charms-server restore --replace\"", d.name, detail)
}

// classify returns the kind of an engine's error, or nil.
func classify(err error) error {
	if e, ok := errors.AsType[*sqlite.Error](err); ok {
		switch e.Code() {
		case sqlite3.SQLITE_IOERR_WRITE, sqlite3.SQLITE_IOERR_SHMSIZE, sqlite3.SQLITE_IOERR_FSYNC:
			return ErrDiskFull
		}
		switch e.Code() & 0xff {
		case sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED:
			return ErrBusy
		case sqlite3.SQLITE_FULL:
			return ErrDiskFull
		case sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB:
			return ErrDamaged
		case sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY:
			return errNoAccess
		}
	}
	if errors.Is(err, errNotPrimary) || errors.Is(err, errSuperseded) {
		return errNotPrimary
	}
	if _, ok := errors.AsType[*pgconn.ConnectError](err); ok {
		return ErrNoAnswer
	}
	if e, ok := errors.AsType[*pgconn.PgError](err); ok {
		switch {
		case strings.HasPrefix(e.Code, "57P"): // the server has ended the session, as when it stops
			return ErrNoAnswer
		case e.Code == "25006": // read_only_sql_transaction
			return errNotPrimary
		case e.Code == "42501": // insufficient_privilege
			return errNoSchema
		case e.Code == "55P03", e.Code == "40P01": // lock_not_available, deadlock_detected
			return ErrBusy
		case e.Code == "53100": // disk_full
			return ErrDiskFull
		case strings.HasPrefix(e.Code, "XX00") && e.Code != "XX000": // data or index corrupted
			return ErrDamaged
		}
	}
	return nil
}
