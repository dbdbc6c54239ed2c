package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"charms/internal/statedir"
)

// Backup writes everything, the server's key included, to a new SQLite file for
// its owner alone. It shows one moment, and servers may run meanwhile.
func (s *Store) Backup(ctx context.Context, path string) error {
	path, err := filepath.Abs(path)
	if err != nil {
		return err
	}
	if _, err := os.Lstat(path); err == nil {
		return fail(ErrConflict, "%s exists already, and was left as it is: give the backup a new name", path)
	}
	draft, err := s.draft(ctx, filepath.Dir(path))
	if err != nil {
		return err
	}
	defer removeDatabase(draft)
	return publish(draft, path)
}

// Restore makes a backup the database that the options name. A SQLite database
// that is in the way is refused or, with replace, renamed, and its new path
// returned. A PostgreSQL database must be empty. No server may be using either.
func Restore(ctx context.Context, backup string, to Options, replace bool) (setAside string, err error) {
	if backup, err = filepath.Abs(backup); err != nil {
		return "", err
	}
	if _, err := os.Stat(backup); err != nil {
		return "", fmt.Errorf("cannot read the data: %w", err)
	}
	source, err := openSQLiteFile(backup, "ro")
	if err != nil {
		return "", err
	}
	defer source.close()
	if err := source.checkBackup(ctx); err != nil {
		return "", err
	}
	target, err := filepath.Abs(filepath.Join(to.Dir, FileName))
	if err != nil {
		return "", err
	}
	if _, err := os.Lstat(target); err == nil && to.URL == "" && !replace {
		return "", fail(ErrConflict, "%s exists already: add --replace to set it aside, or name an empty folder with --data", target)
	}
	if err := statedir.Create(to.Dir); err != nil {
		return "", err
	}
	draft, err := source.draft(ctx, filepath.Dir(target))
	if err != nil {
		return "", err
	}
	defer removeDatabase(draft)
	if to.URL != "" {
		return "", upload(ctx, draft, to.URL)
	}
	if err := source.close(); err != nil { // it may be the very file to set aside
		return "", err
	}
	if setAside, err = moveAside(target); err != nil {
		return "", err
	}
	return setAside, publish(draft, target)
}

// Move copies the SQLite database in the options' folder into their empty
// PostgreSQL database. It then renames the file, so that a command without the
// URL cannot act on stale data, and returns its new path. No server may be using either.
func Move(ctx context.Context, o Options) (setAside string, err error) {
	path := filepath.Join(o.Dir, FileName)
	if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
		return "", fail(ErrNotFound, "there is no database at %s to move: name the server's folder with --data", path)
	}
	if _, err := Restore(ctx, path, o, false); err != nil {
		return "", err
	}
	if setAside, err = moveAside(path); err != nil {
		return "", fmt.Errorf("the data is in PostgreSQL now, but: %w: rename %s yourself", err, path)
	}
	return setAside, nil
}

func (d *database) checkBackup(ctx context.Context) error {
	version, err := d.version(ctx)
	if err == nil && version == 0 {
		return fail(ErrDamaged, "%s holds no data: name a file that \"charms-server backup\" wrote", d.name)
	}
	if err == nil {
		err = d.check(ctx)
	}
	if err = d.explain(err); errors.Is(err, ErrDamaged) {
		return fail(ErrDamaged, "%s is damaged, cut short or no backup at all, and nothing was changed: try an earlier backup", d.name)
	}
	return err
}

// draft copies the database into a hidden SQLite file of this version, in which no server runs.
func (d *database) draft(ctx context.Context, dir string) (path string, err error) {
	file, err := os.CreateTemp(dir, ".charms-*.db")
	if err != nil {
		return "", fmt.Errorf("cannot write in the folder %s: %w", dir, errors.Unwrap(err))
	}
	path = file.Name()
	defer func() {
		if err != nil {
			removeDatabase(file.Name())
		}
	}()
	if err := file.Close(); err != nil {
		return "", err
	}
	if !d.postgres() {
		if _, err := d.reader.ExecContext(ctx, "VACUUM INTO $1", path); errors.Is(classify(err), ErrDiskFull) {
			return "", fail(ErrDiskFull, "the disk of %s is full: free some space, or choose another folder", dir)
		} else if err != nil {
			return "", d.explain(err)
		}
	}
	draft, err := openSQLiteFile(path, "rw")
	if err != nil {
		return "", err
	}
	err = draft.migrate(ctx)
	if err == nil && d.postgres() {
		err = copyTables(ctx, d, draft)
	}
	if err == nil {
		err = draft.transact(ctx, synced, markStopped)
	}
	return path, errors.Join(draft.explain(err), draft.close())
}

func markStopped(ctx context.Context, tx *sql.Tx) error {
	if _, err := tx.ExecContext(ctx, "UPDATE leader SET running = 0; UPDATE invites SET server = NULL"); err != nil {
		return err
	}
	return errors.Join(noteContacts(ctx, tx), clearLiveTables(ctx, tx), closeHistory(ctx, tx))
}

// upload copies a SQLite file into an empty PostgreSQL database.
func upload(ctx context.Context, path, url string) error {
	source, err := openSQLiteFile(path, "ro")
	if err != nil {
		return err
	}
	defer source.close()
	target, err := openPostgres(ctx, url)
	if err != nil {
		return err
	}
	defer target.close()
	if err := target.prepare(ctx, true); err != nil {
		return target.explain(err)
	}
	return target.explain(copyTables(ctx, source, target))
}

// sqliteSuffixes name the files of one SQLite database.
var sqliteSuffixes = []string{"", "-wal", "-shm", "-journal"}

func removeDatabase(path string) {
	for _, suffix := range sqliteSuffixes {
		_ = os.Remove(path + suffix) // most do not exist
	}
}

// moveAside renames a database with its log, which must never meet another
// database. It returns "" if there was none.
func moveAside(path string) (aside string, err error) {
	name := path + ".replaced-" + time.Now().UTC().Format("20060102-150405.000")
	for _, suffix := range sqliteSuffixes {
		switch err := os.Rename(path+suffix, name+suffix); {
		case err == nil:
			aside = name
		case !errors.Is(err, fs.ErrNotExist):
			return "", fmt.Errorf("cannot set the old database aside: %w", err)
		}
	}
	return aside, nil
}

// publish gives a finished draft its name, once it is on disk.
func publish(draft, path string) error {
	file, err := os.OpenFile(draft, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	if err := errors.Join(file.Sync(), file.Close()); err != nil {
		return fmt.Errorf("cannot save %s: %w", path, err)
	}
	if err := os.Rename(draft, path); err != nil {
		return err
	}
	if dir, err := os.Open(filepath.Dir(path)); err == nil {
		_ = dir.Sync() // not every system can
		_ = dir.Close()
	}
	return nil
}
