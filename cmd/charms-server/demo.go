package main

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"time"

	"charms/cmd/charms-server/internal/demo"
)

type demoCommand struct {
	For time.Duration `placeholder:"20s" help:"End after this long (default: at Ctrl-C). The status is not 0 if a host got no stream."`
}

func (*demoCommand) Help() string {
	return "Runs a server, two relayers and three hosts on loopback, and multicasts a test clip. " +
		"After a few seconds it kills the busiest relayer, and counts what that cost each host. " +
		"A fourth host then joins late, and fetches the start of the lecture. A relayer dies again about twice a minute."
}

func (c *demoCommand) Validate() error {
	if c.For < 0 {
		return errors.New("--for must be a time such as 20s")
	}
	return nil
}

func (c *demoCommand) Run(ctx context.Context, log *slog.Logger, out io.Writer) error {
	if c.For > 0 {
		var stop context.CancelFunc
		ctx, stop = context.WithTimeout(ctx, c.For)
		defer stop()
	}
	return demo.Run(ctx, out, log)
}
