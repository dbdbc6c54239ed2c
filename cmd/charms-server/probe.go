package main

import (
	"context"
	"errors"
	"log/slog"
	"net/netip"

	"charms/internal/cli"
	"charms/server"
)

// probeFolder keeps a bandwidth server's identity apart from a server's data.
const probeFolder = "charms-probe"

type probeCommand struct {
	Node     cli.Node     `embed:""`
	Listen   cli.Listen   `placeholder:"ADDR" help:"UDP port or IP:PORT to take probes on (default: 3478)."`
	PublicIP []netip.Addr `name:"public-ip" placeholder:"IP" help:"Address at which peers reach it (default: those that the server sees)."`
}

func (*probeCommand) Help() string {
	return "Run it on a machine with a wide link, with an invite from `charms-server invite --role probe`."
}

func (c *probeCommand) Validate() error {
	if c.Listen.Off {
		return errors.New("--listen cannot be off: give a port, or IP:PORT")
	}
	return c.Node.Check()
}

func (c *probeCommand) Run(ctx context.Context, log *slog.Logger) error {
	state, err := cli.Folder(c.Node.State, probeFolder)
	if err != nil {
		return err
	}
	return server.RunProbe(ctx, server.ProbeConfig{
		Join:        c.Node.Join,
		StateDir:    state,
		Name:        c.Node.Name,
		SystemRoots: c.Node.SystemRoots,
		Proxy:       c.Node.Proxy,
		Listen:      c.Listen.At(netip.IPv6Unspecified()),
		PublicIPs:   c.PublicIP,
		Log:         log,
	})
}
