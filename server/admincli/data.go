package admincli

import (
	"cmp"
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"time"

	"charms/internal/statedir"
	"charms/server/internal/store"
)

type backupCommand struct {
	common
	File string `arg:"" optional:"" help:"A new file, or a folder in which to write charms-DATE-TIME.db (default: the current one)."`
}

func (c *backupCommand) Run(ctx context.Context, out io.Writer) error {
	file := cmp.Or(c.File, ".")
	if info, err := os.Stat(file); err == nil && info.IsDir() {
		file = filepath.Join(file, time.Now().Format("charms-20060102-150405.db"))
	}
	return c.with(ctx, func(s session) error {
		if err := s.store.Backup(ctx, file); err != nil {
			return err
		}
		return c.say(out, map[string]string{"file": file}, "The backup is in %s. It holds the server's key: keep it as safe as the server.", file)
	})
}

type restoreCommand struct {
	common
	File    string `arg:"" help:"A file that \"backup\" wrote."`
	Replace bool   `help:"If --data holds a database, rename that one and go ahead."`
}

func (c *restoreCommand) Run(ctx context.Context, out io.Writer) error {
	options, err := c.options()
	if err != nil {
		return err
	}
	aside, err := holding(options.Dir, func() (string, error) { return store.Restore(ctx, c.File, options, c.Replace) })
	if err != nil {
		return err
	}
	old := ""
	if aside != "" {
		old = " The database that was there is now " + aside + "."
	}
	return c.say(out, map[string]string{"set_aside": aside}, "The backup is restored, and the server can be started.%s", old)
}

// holding replaces a folder's database while no server can be using it.
func holding(dir string, replace func() (aside string, err error)) (aside string, err error) {
	lock, err := statedir.Acquire(dir)
	if errors.Is(err, statedir.ErrLocked) {
		return "", errors.New("a server is running on " + dir + ": stop it first; running streams go on meanwhile")
	}
	if err != nil {
		return "", err
	}
	defer lock.Close()
	return replace()
}

type moveCommand struct{ common }

func (c *moveCommand) Run(ctx context.Context, out io.Writer) error {
	options, err := c.options()
	if err != nil {
		return err
	}
	if options.URL == "" {
		return errors.New("name the PostgreSQL database to move to, with --db postgres://USER@HOST/DATABASE")
	}
	aside, err := holding(options.Dir, func() (string, error) { return store.Move(ctx, options) })
	if err != nil {
		return err
	}
	return c.say(out, map[string]string{"set_aside": aside},
		"The data is in PostgreSQL. From now on give every command the same --db. The SQLite file is now %s, and can be deleted.", aside)
}
