package admincli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/alecthomas/kong"

	"charms/internal/when"
	"charms/protocol"
	"charms/server/internal/admin"
	"charms/server/internal/store"
)

type inviteCommands struct {
	common
	Create inviteCreate `cmd:"" default:"withargs" help:"Print a new invite's URL. This is what \"invite --role ROLE\" does; its --help has the limits."`
	Import inviteImport `cmd:"" help:"Make a named invite for each school of a list, and print them as CSV."`
	List   inviteList   `cmd:"" help:"List the invites."`
	Revoke inviteRevoke `cmd:"" help:"End an invite. Nodes that have joined by it stay; browsers that watch by it stop."`
}

type inviteCreate struct {
	Role      protocol.NodeRole     `required:"" enum:"relayer,host,viewer,probe" placeholder:"ROLE" help:"relayer (may publish streams), host (may receive and pass on), viewer (a link that plays in a browser) or probe (a bandwidth server)."`
	ExpiresIn admin.Validity        `placeholder:"TIME" help:"How long nodes can join by it: 30d, 12h or never (default: 365d)."`
	MaxUses   int                   `placeholder:"N" help:"How many nodes may join by it, or browsers watch by it at once (default: any number)."`
	Allow     []protocol.StreamName `placeholder:"STREAM" sep:"none" help:"A stream that its nodes may use; repeat for more (default: all)."`
	Note      string                `placeholder:"TEXT" help:"Whom it is for, to be shown in the list."`
	Name      string                `placeholder:"NAME" help:"The name that its nodes get, whatever their own --name."`
	Tag       []string              `placeholder:"TAG" sep:"none" help:"A tag that its nodes get; repeat for more."`
}

// startPatience is how long an invite waits for a server that is starting for
// the first time, as when a script runs the two commands one after the other.
const startPatience = 3 * time.Second

func (c *inviteCreate) Run(ctx context.Context, out io.Writer, program *kong.Context, flags *inviteCommands) error {
	for giveUp := time.Now().Add(startPatience); ; {
		err := c.create(ctx, out, program.Stderr, flags)
		if !errors.Is(err, store.ErrNotFound) || time.Now().After(giveUp) || when.Sleep(ctx, 100*time.Millisecond) != nil {
			return err
		}
	}
}

func (c *inviteCreate) create(ctx context.Context, out, remarks io.Writer, flags *inviteCommands) error {
	return flags.with(ctx, func(s session) error {
		invite, err := s.CreateInvite(ctx, actor, admin.InviteRequest{
			Role: c.Role, ValidFor: c.ExpiresIn, MaxUses: c.MaxUses, Streams: c.Allow, Note: c.Note, Name: c.Name, Tags: c.Tag,
		})
		if err != nil {
			return err
		}
		if !flags.JSON { // standard output is the URL alone, for scripts
			fmt.Fprintf(remarks, "This is invite %d. \"charms-server invite revoke %[1]d\" ends it.\n", invite.ID)
		}
		return flags.say(out, invite, "%s", invite.URL)
	})
}

type inviteList struct{}

func (*inviteList) Run(ctx context.Context, out io.Writer, flags *inviteCommands) error {
	return flags.with(ctx, func(s session) error {
		invites, err := s.Invites(ctx)
		switch {
		case err != nil:
			return err
		case flags.JSON:
			return printJSON(out, invites)
		}
		return printTable(out, invites, "There are no invites.", "ID ROLE STATE USES EXPIRES STREAMS NOTE NAME TAGS", func(i admin.Invite) []any {
			uses := fmt.Sprint(i.Uses)
			if i.MaxUses > 0 {
				uses += fmt.Sprint(" of ", i.MaxUses)
			}
			return []any{i.ID, i.Role, i.State, uses, cmp.Or(local(i.Expires), "never"), cmp.Or(joined(i.Streams), "all"), i.Note, i.Name, joined(i.Tags)}
		})
	})
}

type inviteRevoke struct {
	ID store.InviteID `arg:"" help:"The invite's number in the list."`
}

func (c *inviteRevoke) Run(ctx context.Context, out io.Writer, flags *inviteCommands) error {
	return flags.with(ctx, func(s session) error {
		if err := s.RevokeInvite(ctx, actor, c.ID); err != nil {
			return err
		}
		return flags.done(out, "Invite %d is revoked. Nodes that have joined by it stay.", c.ID)
	})
}
