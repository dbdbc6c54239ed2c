// Package admincli holds the subcommands with which charms-server is
// administered. They work on the database, whether a server is running or not.
//
// The commands, their flags and their JSON keep working in every later release,
// which may add more. The fields of Commands are exported for kong alone.
package admincli

import (
	"context"
	"errors"
	"strings"

	"charms/internal/cli"
	"charms/server/internal/admin"
	"charms/server/internal/store"
)

// Commands is a kong grammar to embed. Its commands need a context.Context
// and, for what they print, an io.Writer.
type Commands struct {
	Invite    inviteCommands    `cmd:"" group:"Administration:" help:"Print an invite, with --role relayer, host or viewer; or import a list of schools, or list or revoke invites."`
	Status    statusCommand     `cmd:"" group:"Administration:" help:"Show the nodes and streams in brief."`
	Node      nodeCommands      `cmd:"" group:"Administration:" help:"List, rename, tag, drain, revoke or delete nodes, or set their footprints."`
	Event     eventCommands     `cmd:"" group:"Administration:" help:"Schedule, edit, extend or cancel events; check, rehearse or report on one."`
	Alert     alertCommands     `cmd:"" group:"Administration:" help:"List the alerts, or set the webhook that they are sent to."`
	Stream    streamCommands    `cmd:"" group:"Administration:" help:"Take a stream off the air, or let it back on."`
	Recording recordingCommands `cmd:"" group:"Administration:" help:"List recordings and who holds them, or forbid keeping a stream or an event."`
	Programme programmeCommand  `cmd:"" group:"Administration:" help:"Make the programme public or private."`
	Viewers   viewersCommand    `cmd:"" group:"Administration:" help:"Say whether browsers need a link to watch."`
	Token     tokenCommand      `cmd:"" group:"Administration:" help:"Print or renew the admin token."`
	Backup    backupCommand     `cmd:"" group:"Data:" help:"Copy all data to a file, also while the server runs."`
	Restore   restoreCommand    `cmd:"" group:"Data:" help:"Put a backup in place."`
	Move      moveCommand       `cmd:"" group:"Data:" help:"Copy the data from SQLite to the PostgreSQL database of --db."`
}

// actor is how the log names whoever runs a command.
const actor store.Actor = "command line"

// common holds the flags of every command.
type common struct {
	Data string `placeholder:"DIR" file:"" help:"The server's data folder (default: the user's state folder)."`
	DB   string `name:"db" placeholder:"URL" help:"postgres:// URL, if the server uses one (default: charms.db in --data)."`
	JSON bool   `name:"json" help:"Print JSON."`
}

func (c *common) options() (store.Options, error) {
	if c.DB != "" && !strings.HasPrefix(c.DB, "postgres://") && !strings.HasPrefix(c.DB, "postgresql://") {
		return store.Options{}, errors.New("--db takes a postgres:// URL: for SQLite, name its folder with --data")
	}
	dir, err := cli.Folder(c.Data, "charms-server")
	return store.Options{Dir: dir, URL: c.DB}, err
}

// session is an open database.
type session struct {
	*admin.Service
	store *store.Store
	dir   string
}

// with opens the database for one command.
func (c *common) with(ctx context.Context, do func(session) error) error {
	options, err := c.options()
	if err != nil {
		return err
	}
	st, err := store.Open(ctx, options)
	if err != nil {
		return err
	}
	defer st.Close() // whatever was confirmed is on disk already
	return do(session{admin.New(st, nil), st, options.Dir})
}
