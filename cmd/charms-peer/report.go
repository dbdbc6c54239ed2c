package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"strings"
	"time"

	"charms/peer"
	"charms/protocol"
)

type netcheckCommand struct {
	JSON bool `name:"json" help:"Print JSON."`
	nodeFlags
}

func (c *netcheckCommand) Validate() error { return c.Node.Check() }

func (c *netcheckCommand) Run(ctx context.Context, log *slog.Logger, out io.Writer) error {
	config, err := c.config(protocol.RoleHost, log)
	if err != nil {
		return err
	}
	report, err := peer.Netcheck(ctx, config)
	if err != nil {
		return err
	}
	return show(out, report, c.JSON)
}

type inspectCommand struct {
	Source    string        `arg:"" help:"An SDP file, or a udp://, rtp://, sap://, rtsp://, http://, srt:// or rtmp:// URL."`
	JSON      bool          `name:"json" help:"Print JSON."`
	Listen    time.Duration `placeholder:"5s" help:"Listen this long, and show rate, codecs, programmes and loss. Without it an SDP file is only read."`
	Interface string        `placeholder:"IF" help:"Interface on which multicast arrives (default: found by listening)."`
}

func (c *inspectCommand) Validate() error {
	if c.Listen < 0 {
		return errors.New("--listen must be a time such as 5s")
	}
	return nil
}

func (c *inspectCommand) Run(ctx context.Context, out io.Writer) error {
	inspection, err := peer.Inspect(ctx, peer.InspectConfig{Source: c.Source, Interface: c.Interface, Listen: c.Listen})
	if err != nil {
		return err
	}
	return show(out, inspection, c.JSON)
}

func show(out io.Writer, result fmt.Stringer, asJSON bool) error {
	if asJSON {
		encoder := json.NewEncoder(out)
		encoder.SetIndent("", "  ")
		return encoder.Encode(result)
	}
	_, err := fmt.Fprintln(out, strings.TrimRight(result.String(), "\n"))
	return err
}
