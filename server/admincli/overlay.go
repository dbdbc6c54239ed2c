package admincli

import (
	"cmp"
	"context"
	"fmt"
	"io"

	"charms/protocol"
	"charms/server/internal/admin"
	"charms/server/internal/store"
)

type statusCommand struct{ common }

func (c *statusCommand) Run(ctx context.Context, out io.Writer) error {
	return c.with(ctx, func(s session) error {
		status, err := s.Status(ctx)
		switch {
		case err != nil:
			return err
		case c.JSON:
			return printJSON(out, status)
		}
		server, programme := "not running", "private"
		if status.Running {
			server = "running since " + local(status.Started)
		}
		if status.ProgrammePublic {
			programme = "public"
		}
		fmt.Fprintf(out, "Server:     %s\nAddresses:  %s\nDatabase:   %s\nNodes:      %d online, of %d\nProgramme:  %s\n\n",
			server, cmp.Or(joined(status.Servers), "none yet"), status.Database, status.Online, status.Nodes, programme)
		return printTable(out, status.Streams, "There are no streams.", "STREAM STATE RATE SOURCES HOSTS WAITING VIEWERS TITLE", func(t store.StreamStatus) []any {
			state := "off air"
			if t.Ended {
				state = "ended"
			} else if t.OnAir {
				state = "on air"
			}
			return []any{t.Name, state, t.Rate, t.Sources, t.Hosts, t.Waiting, t.Viewers, t.Title}
		})
	})
}

type streamCommands struct {
	common
	End    streamEnd    `cmd:"" help:"Tear a stream's sessions down, and hold it off the air."`
	Resume streamResume `cmd:"" help:"Let an ended stream back on the air."`
}

type streamEnd struct {
	Stream protocol.StreamName `arg:"" help:"The stream's name."`
}

func (c *streamEnd) Run(ctx context.Context, out io.Writer, flags *streamCommands) error {
	return flags.with(ctx, func(s session) error {
		if err := s.EndStream(ctx, actor, c.Stream); err != nil {
			return err
		}
		return flags.done(out, "The stream %q is ended.", c.Stream)
	})
}

type streamResume struct {
	Stream protocol.StreamName `arg:"" help:"The stream's name."`
}

func (c *streamResume) Run(ctx context.Context, out io.Writer, flags *streamCommands) error {
	return flags.with(ctx, func(s session) error {
		if err := s.ResumeStream(ctx, actor, c.Stream); err != nil {
			return err
		}
		return flags.done(out, "The stream %q may go on the air again.", c.Stream)
	})
}

type programmeCommand struct {
	common
	Access string `arg:"" enum:"public,private" help:"public: anyone who can reach the portal sees the programme. private: only admins do."`
}

func (c *programmeCommand) Run(ctx context.Context, out io.Writer) error {
	return c.with(ctx, func(s session) error {
		if err := s.SetProgrammePublic(ctx, actor, c.Access == "public"); err != nil {
			return err
		}
		return c.done(out, "The programme is %s.", c.Access)
	})
}

type tokenCommand struct {
	common
	Renew bool `help:"Make a new token first. The old one stops working, and every admin is signed out."`
}

func (c *tokenCommand) Run(ctx context.Context, out io.Writer) error {
	return c.with(ctx, func(s session) (err error) {
		var token protocol.Secret
		if c.Renew {
			token, err = admin.RenewToken(ctx, s.store, actor, s.dir)
		} else {
			token, err = admin.Token(ctx, s.store, s.dir)
		}
		if err != nil {
			return err
		}
		return c.say(out, map[string]string{"token": string(token)}, "%s", string(token))
	})
}
