package admincli

import (
	"context"
	"io"
)

type viewersCommand struct {
	common
	Who string `arg:"" enum:"anyone,invited" help:"anyone: while the programme is public, Watch plays in any browser. invited: a browser needs a viewer's link."`
}

func (c *viewersCommand) Run(ctx context.Context, out io.Writer) error {
	return c.with(ctx, func(s session) error {
		if err := s.SetAnyoneMayWatch(ctx, actor, c.Who == "anyone"); err != nil {
			return err
		}
		switch open, err := s.WatchingIsOpen(ctx); {
		case err != nil:
			return err
		case open:
			return c.done(out, "Anyone who reaches this server may watch in a browser.")
		case c.Who == "anyone":
			return c.done(out, `Anyone may watch in a browser once the programme is public: run "charms-server programme public".`)
		}
		return c.done(out, "A browser needs a viewer's link.")
	})
}
