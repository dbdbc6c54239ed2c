package admincli

import (
	"context"
	"io"
	"slices"

	"github.com/alecthomas/kong"

	"charms/server/internal/admin"
	"charms/server/internal/store"
)

type nodeCommands struct {
	common
	List       nodeList       `cmd:"" default:"1" help:"List the nodes."`
	Rename     nodeRename     `cmd:"" help:"Give a node a name, which its own --name no longer changes."`
	Drain      nodeDrain      `cmd:"" help:"Move a node's hosts elsewhere, and give it no more. It still receives."`
	Undrain    nodeUndrain    `cmd:"" help:"Let a drained node feed hosts again."`
	Revoke     nodeRevoke     `cmd:"" help:"End a node's sessions, and shut it out for good."`
	Delete     nodeDelete     `cmd:"" help:"End a node's sessions, take it off every list and free its name."`
	Tag        nodeTag        `cmd:"" help:"Give nodes a tag, which events can book."`
	Untag      nodeUntag      `cmd:"" help:"Take a tag from nodes."`
	Footprints nodeFootprints `cmd:"" help:"Replace the prefixes and DNS suffixes that a node covers besides its own address."`
}

type nodeList struct{}

func (*nodeList) Run(ctx context.Context, out io.Writer, flags *nodeCommands) error {
	return flags.with(ctx, func(s session) error {
		nodes, err := s.Nodes(ctx)
		switch {
		case err != nil:
			return err
		case flags.JSON:
			return printJSON(out, nodes)
		}
		return printTable(out, nodes, "No node has joined yet.", "ID NAME ROLE STATE ADDRESS UPLINK HOSTS HEALTH FOOTPRINTS VERSION LAST-CONTACT TAGS", func(n admin.Node) []any {
			uplink := ""
			if n.Uplink > 0 {
				uplink = n.Uplink.String()
			}
			footprints, contact := joined(append(texts(n.Footprints), n.Domains...)), local(n.LastContact)
			if n.Online {
				contact = "now"
			}
			return []any{n.ID, n.Name, n.Role, nodeState(n), n.Address, uplink, n.Hosts, n.Health, footprints, n.Software, contact, joined(n.Tags)}
		})
	})
}

func nodeState(n admin.Node) string {
	state := "offline"
	switch {
	case n.Revoked:
		return "revoked"
	case n.Online:
		state = "online"
	}
	if n.Drained {
		state += ", drained"
	}
	return state
}

// nodeArgument names the node that a command acts on.
type nodeArgument struct {
	Node string `arg:"" help:"The node's name, or id:NUMBER."`
}

// change acts on the node, and confirms with its name and the outcome.
func (a nodeArgument) change(ctx context.Context, out io.Writer, flags *nodeCommands, outcome string, act func(session, store.Node) error) error {
	return flags.with(ctx, func(s session) error {
		node, err := s.FindNode(ctx, a.Node)
		if err != nil {
			return err
		}
		if err := act(s, node); err != nil {
			return err
		}
		return flags.done(out, "The node %q %s.", node.Name, outcome)
	})
}

type nodeRename struct {
	nodeArgument
	Name string `arg:"" help:"Its new name."`
}

func (c *nodeRename) Run(ctx context.Context, out io.Writer, flags *nodeCommands) error {
	return c.change(ctx, out, flags, `is now "`+c.Name+`"`, func(s session, n store.Node) error { return s.RenameNode(ctx, actor, n.ID, c.Name) })
}

type nodeDrain struct{ nodeArgument }

func (c *nodeDrain) Run(ctx context.Context, out io.Writer, program *kong.Context, flags *nodeCommands) error {
	return c.change(ctx, out, flags, "is drained", func(s session, n store.Node) error {
		warning, err := s.DrainWarning(ctx, n.ID)
		if err != nil {
			return err
		}
		if warning != "" {
			warn(program, warning+`; "charms-server node undrain" undoes this`)
		}
		return s.DrainNode(ctx, actor, n.ID, true)
	})
}

type nodeUndrain struct{ nodeArgument }

func (c *nodeUndrain) Run(ctx context.Context, out io.Writer, flags *nodeCommands) error {
	return c.change(ctx, out, flags, "may feed hosts again", func(s session, n store.Node) error { return s.DrainNode(ctx, actor, n.ID, false) })
}

type nodeRevoke struct{ nodeArgument }

func (c *nodeRevoke) Run(ctx context.Context, out io.Writer, flags *nodeCommands) error {
	const outcome = "is revoked. While its invite is open, its owner can join as a new node: revoke that too if need be"
	return c.change(ctx, out, flags, outcome, func(s session, n store.Node) error { return s.RevokeNode(ctx, actor, n.ID) })
}

type nodeDelete struct{ nodeArgument }

func (c *nodeDelete) Run(ctx context.Context, out io.Writer, flags *nodeCommands) error {
	const outcome = "is deleted. While its invite is open, it can join again as a new node"
	return c.change(ctx, out, flags, outcome, func(s session, n store.Node) error { return s.DeleteNode(ctx, actor, n.ID) })
}

type nodeFootprints struct {
	nodeArgument
	Prefixes []string `arg:"" optional:"" help:"Prefixes such as 192.0.2.0/24, or DNS suffixes such as school.example.org. None removes them all."`
}

func (c *nodeFootprints) Run(ctx context.Context, out io.Writer, flags *nodeCommands) error {
	return flags.with(ctx, func(s session) error {
		node, err := s.FindNode(ctx, c.Node)
		if err != nil {
			return err
		}
		if err := s.SetFootprints(ctx, actor, node.ID, c.Prefixes); err != nil {
			return err
		}
		if node, err = s.store.Node(ctx, node.ID); err != nil { // to tell how they were understood
			return err
		}
		return flags.done(out, "The node %q covers %s.", node.Name, joined(slices.Concat([]string{"its own address"}, texts(node.Footprints), node.Domains)))
	})
}
