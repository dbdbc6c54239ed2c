package peer

import (
	"context"
	"errors"
	"fmt"
	"net/netip"

	"charms/internal/contain"
	"charms/peer/internal/ingest"
	"charms/peer/internal/play/out"
	"charms/protocol"
)

// openServices checks and opens the sources and outputs, so that a mistake
// shows before the peer joins.
func (n *node) openServices() ([]task, error) {
	var output *out.Output
	if n.config.Out != "" || n.config.SDPOut != "" {
		var err error
		output, err = out.New(out.Config{
			URL: n.config.Out, SDPFile: n.config.SDPOut, Interface: n.config.OutInterface, TTL: n.config.OutTTL,
			Delay: n.config.OutDelay, Network: n.config.Network, Log: n.log,
		})
		if err != nil {
			return nil, err
		}
		n.closers = append(n.closers, output.Close)
	} else if n.config.OutDelay != 0 {
		return nil, errors.New("--out-delay paces the output: give --out too")
	}
	tasks, name, err := n.openSources(output)
	if err != nil {
		return nil, err
	}
	if n.config.Stream != "" {
		name = n.config.Stream
		if _, err := n.hold(name); err != nil {
			return nil, err
		}
	}
	if output != nil {
		if name == "" {
			return nil, errors.New("--out and --sdp-out need to know the stream: give --stream")
		}
		tasks = append(tasks, func(ctx context.Context) error { return output.Run(ctx, library{n}, name) })
	}
	servers, err := n.openServers()
	return append(tasks, servers...), err
}

// openSources also returns the first source's name, if it is known beforehand.
func (n *node) openSources(output *out.Output) (tasks []task, first protocol.StreamName, err error) {
	config := ingest.Config{Interface: n.config.Interface, Network: n.config.Network, Log: n.log, Own: func(_, _ netip.AddrPort) bool { return false }}
	if output != nil {
		config.Own, config.Outputs = output.Own, output.Destinations()
	}
	for i, s := range n.config.Sources {
		config.Location, config.Stream, config.Programme = s.Location, s.Stream, s.Programme
		source, err := ingest.Open(config)
		if err != nil {
			return nil, "", err
		}
		if name := source.Name(); name != "" {
			in, err := n.interestIn(name)
			if err != nil {
				return nil, "", err
			}
			if in.reserved {
				return nil, "", fmt.Errorf("two sources are named %q: give each its own --stream", name)
			}
			if in.reserved = true; i == 0 {
				first = name
			}
		}
		run := func(ctx context.Context) error { return source.Run(ctx, publisher{n}) }
		tasks = append(tasks, func(ctx context.Context) error { return contain.Restart(ctx, n.log, "a source", run) })
	}
	return tasks, first, nil
}
