package admincli

import (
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
	file := or(c.File, ".")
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
	aside, err := restore(ctx, c.File, options, c.Replace)
	if err != nil {
		return err
	}
	old := ""
	if aside != "" {
		old = " The database that was there is now " + aside + "."
	}
	return c.say(out, map[string]string{"set_aside": aside}, "The backup is restored, and the server can be started.%s", old)
}

// restore holds the data folder meanwhile, so that no server can be using it.
func restore(ctx context.Context, file string, to store.Options, replace bool) (aside string, err error) {
	lock, err := statedir.Acquire(to.Dir)
	if errors.Is(err, statedir.ErrLocked) {
		return "", errors.New("a server is running on " + to.Dir + ": stop it first; running streams go on meanwhile")
	}
	if err != nil {
		return "", err
	}
	defer lock.Close()
	return store.Restore(ctx, file, to, replace)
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
	file := filepath.Join(options.Dir, store.FileName)
	if _, err := restore(ctx, file, options, false); err != nil {
		return err
	}
	return c.done(out, "The data is in PostgreSQL. From now on give every command the same --db. %s is left as it was, and can be deleted.", file)
}
