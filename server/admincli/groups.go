package admincli

import (
	"context"
	"fmt"
	"io"
	"os"

	"github.com/alecthomas/kong"

	"charms/protocol"
	"charms/server/internal/admin"
)

// maxList holds the longest list of schools, with many columns, in UTF-16.
const maxList = 8 << 20

type inviteImport struct {
	File      string                `arg:"" help:"A CSV file with the columns school, tags and note, or one name a line; - reads standard input."`
	Role      protocol.NodeRole     `default:"host" enum:"host,relayer,viewer" placeholder:"ROLE" help:"host, relayer or viewer (default: host)."`
	Tag       []string              `placeholder:"TAG" sep:"none" help:"A tag for all of them; repeat for more."`
	ExpiresIn admin.Validity        `placeholder:"TIME" help:"How long nodes can join by them: 30d, 12h or never (default: 365d)."`
	MaxUses   int                   `placeholder:"N" help:"How many nodes may join by each (default: any number)."`
	Allow     []protocol.StreamName `placeholder:"STREAM" sep:"none" help:"A stream that their nodes may use; repeat for more (default: all)."`
	Encoding  string                `placeholder:"NAME" help:"The file's code page, such as windows-1251, if it is neither Unicode nor Western."`
	Replace   bool                  `help:"Give a school that has an invite a new one, and revoke the old."`
	DryRun    bool                  `help:"Show how the list is read, and make nothing."`
}

func (c *inviteImport) Run(ctx context.Context, out io.Writer, program *kong.Context, flags *inviteCommands) error {
	list, err := readList(c.File)
	if err != nil {
		return err
	}
	return flags.with(ctx, func(s session) error {
		imported, err := s.ImportSchools(ctx, actor, admin.ImportRequest{
			InviteRequest: admin.InviteRequest{Role: c.Role, ValidFor: c.ExpiresIn, MaxUses: c.MaxUses, Streams: c.Allow, Tags: c.Tag},
			List:          list, Encoding: c.Encoding, Replace: c.Replace, DryRun: c.DryRun,
		})
		if err != nil {
			return err
		}
		if warn(program, imported.Warnings...); flags.JSON {
			return printJSON(out, imported)
		}
		_, err = out.Write(imported.CSV())
		return err
	})
}

func readList(path string) (list []byte, err error) {
	file := os.Stdin
	if path != "-" {
		if file, err = os.Open(path); err != nil {
			return nil, fmt.Errorf("cannot read the list: %w", err)
		}
		defer file.Close()
	}
	if list, err = io.ReadAll(io.LimitReader(file, maxList+1)); err != nil {
		return nil, fmt.Errorf("cannot read the list: %w", err)
	}
	if len(list) > maxList {
		return nil, fmt.Errorf("%s is larger than any list of schools: check the file's name", path)
	}
	return list, nil
}

// tagArguments are a tag and the nodes to give it or take it from.
type tagArguments struct {
	Tag   string   `arg:"" help:"The tag, or several with commas between."`
	Nodes []string `arg:"" help:"The nodes' names, or id:NUMBER."`
}

func (a tagArguments) apply(ctx context.Context, out io.Writer, flags *nodeCommands, how admin.Tagging, outcome string) error {
	return flags.with(ctx, func(s session) error {
		ids, err := s.findNodes(ctx, a.Nodes)
		if err != nil {
			return err
		}
		if err := s.TagNodes(ctx, actor, ids, how, []string{a.Tag}); err != nil {
			return err
		}
		return flags.done(out, "The tag %q is %s %s.", a.Tag, outcome, joined(a.Nodes))
	})
}

type nodeTag struct{ tagArguments }

func (c *nodeTag) Run(ctx context.Context, out io.Writer, flags *nodeCommands) error {
	return c.apply(ctx, out, flags, admin.AddTags, "given to")
}

type nodeUntag struct{ tagArguments }

func (c *nodeUntag) Run(ctx context.Context, out io.Writer, flags *nodeCommands) error {
	return c.apply(ctx, out, flags, admin.RemoveTags, "taken from")
}

// findNodes returns the nodes that a person means. An empty name means none.
func (s session) findNodes(ctx context.Context, names []string) (ids []protocol.NodeID, err error) {
	for _, name := range names {
		if name == "" {
			continue
		}
		node, err := s.FindNode(ctx, name)
		if err != nil {
			return nil, err
		}
		ids = append(ids, node.ID)
	}
	return ids, nil
}
