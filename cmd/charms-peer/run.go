package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"runtime/debug"
	"sync"

	"charms/cmd/charms-peer/internal/cores"
	"charms/peer"
	"charms/protocol"
)

type hostCommand struct {
	Stream protocol.StreamName `placeholder:"NAME" group:"Playing:" help:"Stream to receive from the start (default: whichever a player asks for)."`
	Play   playFlags           `embed:"" group:"Playing:"`
	keepFlags
	nodeFlags
	Relay   relayFlags `embed:"" group:"Feeding other hosts:"`
	NoRelay bool       `group:"Feeding other hosts:" help:"Never feed other hosts."`
}

func (*hostCommand) Help() string {
	return "Prints the address of a page that plays the lectures in a browser. VLC can open rtsp://127.0.0.1:8554/NAME."
}

func (c *hostCommand) Validate() error {
	return cmp.Or(c.Node.Check(), c.Play.check(), checkStreams(c.Stream))
}

func (c *hostCommand) config(log *slog.Logger) (peer.Config, error) {
	config, err := c.nodeFlags.config(protocol.RoleHost, log)
	c.Play.apply(&config)
	c.Relay.apply(&config)
	config.Stream, config.NoRelay, config.Keep = c.Stream, c.NoRelay, int64(c.Keep)
	return config, err
}

// hostGCPercent keeps a host small. Its heap is mostly the buffer and HLS
// segments, which are cheap to scan, and which Go's default would double.
const hostGCPercent = 20

func (c *hostCommand) Run(ctx context.Context, log *slog.Logger) error {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(hostGCPercent)
	}
	config, err := c.config(log)
	if err != nil {
		return err
	}
	return runPeer(ctx, config)
}

type relayerCommand struct {
	Source    []string              `sep:"none" placeholder:"SOURCE" file:"" group:"Sources:" help:"An SDP file, or a udp://, rtp://, sap://, rtsp://, http://, srt:// or rtmp:// URL. Repeat it for several streams."`
	Stream    []protocol.StreamName `sep:"none" placeholder:"NAME" group:"Sources:" help:"Name to offer a source under: one for each --source, in order (default: the source's own)."`
	Programme []string              `sep:"none" placeholder:"NUMBER|NAME" group:"Sources:" help:"The one programme to carry of an MPEG-TS multiplex, as inspect lists it: one for each --source, in order (default: all)."`
	Interface string                `placeholder:"IF" group:"Sources:" help:"Interface on which multicast arrives (default: found by listening)."`
	keepFlags
	nodeFlags
	Relay     relayFlags          `embed:"" group:"Feeding hosts:"`
	Play      playFlags           `embed:"" group:"Playing here:"`
	OutStream protocol.StreamName `placeholder:"NAME" group:"Playing here:" help:"Stream for --out (default: the first source)."`
}

func (*relayerCommand) Help() string {
	return "Examples of a source:\n\n" +
		"    lecture.sdp\n" +
		"    udp://@239.1.1.1:1234\n" +
		"    rtp://10.0.0.5@232.1.1.1:5004\n" +
		"    sap://\n" +
		"    rtsp://encoder.example/live\n" +
		"    http://192.168.1.20:4022/udp/239.1.1.1:1234\n" +
		"    srt://:9000?passphrase=SECRET\n" +
		"    rtmp://:1935/live/KEY"
}

func (c *relayerCommand) Validate() error {
	switch {
	case len(c.Source) == 0:
		return errors.New("a relayer needs --source: the lecture's SDP file, or a URL such as udp://@239.1.1.1:1234")
	case len(c.Stream) > 0 && len(c.Stream) != len(c.Source):
		return fmt.Errorf(`there are %d of --source and %d of --stream: give one name for each source, or "" to keep its own`,
			len(c.Source), len(c.Stream))
	case len(c.Programme) > 0 && len(c.Programme) != len(c.Source):
		return fmt.Errorf(`there are %d of --source and %d of --programme: give one for each source, or "" to carry all of it`,
			len(c.Source), len(c.Programme))
	}
	return cmp.Or(c.Node.Check(), c.Play.check(), checkStreams(c.Stream...), checkStreams(c.OutStream))
}

func (c *relayerCommand) config(log *slog.Logger) (peer.Config, error) {
	config, err := c.nodeFlags.config(protocol.RoleRelayer, log)
	c.Play.apply(&config)
	c.Relay.apply(&config)
	config.Interface, config.Stream, config.Keep = c.Interface, c.OutStream, int64(c.Keep)
	for i, location := range c.Source {
		source := peer.Source{Location: location}
		if i < len(c.Stream) {
			source.Stream = c.Stream[i]
		}
		if i < len(c.Programme) {
			source.Programme = c.Programme[i]
		}
		config.Sources = append(config.Sources, source)
	}
	return config, err
}

func (c *relayerCommand) Run(ctx context.Context, log *slog.Logger) error {
	config, err := c.config(log)
	if err != nil {
		return err
	}
	return runPeer(ctx, config)
}

// runPeer runs a host or a relayer, on as many cores as it needs.
func runPeer(ctx context.Context, config peer.Config) error {
	var governing sync.WaitGroup
	defer governing.Wait()
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	governing.Go(func() { cores.Govern(ctx) })
	return peer.Run(ctx, config)
}
