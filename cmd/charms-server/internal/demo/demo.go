// Package demo runs a whole overlay on loopback. It shows it survive the death
// of a relayer, and a host that comes late fetch the start of the lecture.
//
//	            ┌─► dish-1 ─┐   ┌─► room-1 ─► tally
//	test clip ──┤           ├───┼─► room-2 ─► tally
//	            └─► dish-2 ─┘   └─► room-3 ─► tally
//
// The server and the peers are the real ones, on real sockets. What a host
// receives is counted from the packets that it sends to its --out.
package demo

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"

	"golang.org/x/sync/errgroup"

	"charms/internal/logging"
	"charms/peer"
	"charms/protocol"
	"charms/server"
)

const (
	stream = protocol.StreamName("lecture")
	// uplink stands in for measurements, which say little on loopback.
	uplink = protocol.Rate(20e6)
	// keep holds ten minutes of the clip.
	keep     = 20e6
	relayers = 2
	hosts    = 3
)

// overlay is the demo's server, peers and satellite, and the goroutines that run them.
type overlay struct {
	dir   string
	log   *slog.Logger
	parts *errgroup.Group

	server     server.Info
	satellite  *satellite
	relayers   [relayers]*relayer
	hosts      []*host
	page, rtsp netip.AddrPort // of the first host
}

type relayer struct {
	name string
	plug *plug
	stop context.CancelFunc
	gone chan struct{} // closed once it has let go of its state folder
}

type host struct {
	name string
	sink *sink
}

// Run tells the story on out until ctx ends. It fails if a host got no stream.
func Run(ctx context.Context, out io.Writer, log *slog.Logger) error {
	dir, err := os.MkdirTemp("", "charms-demo-")
	if err != nil {
		return fmt.Errorf("the demo needs a temporary folder: %w", err)
	}
	defer os.RemoveAll(dir)

	// The parts outlive ctx, so that the last count is taken before they stop.
	life, stop := context.WithCancel(context.WithoutCancel(ctx))
	parts, life := errgroup.WithContext(life)
	o := &overlay{dir: dir, log: logging.Quiet(log), parts: parts}
	if err = o.start(life); err == nil {
		story, end := context.WithCancel(ctx)
		context.AfterFunc(life, end)
		err = o.tell(story, life, out)
		end()
	}
	stop()
	if failed := parts.Wait(); failed != nil {
		return failed
	}
	return err
}

// run starts a part. Only a failure before it is told to stop counts.
func (o *overlay) run(ctx context.Context, name string, part func(context.Context) error) {
	o.parts.Go(func() error {
		if err := part(ctx); err != nil && ctx.Err() == nil {
			return fmt.Errorf("%s: %w", name, err)
		}
		return nil
	})
}

// logFor falls silent when the part is told to stop, so that the result is the last word.
func (o *overlay) logFor(ctx context.Context, name string) *slog.Logger {
	return logging.Until(ctx, o.log).With("node", name)
}

func (o *overlay) start(ctx context.Context) (err error) {
	if err := o.startServer(ctx); err != nil {
		return err
	}
	if o.satellite, err = newSatellite(relayers); err != nil {
		return err
	}
	o.run(ctx, "the test clip", o.satellite.broadcast)
	for i := range relayers {
		if err := o.startRelayer(ctx, i); err != nil {
			return err
		}
	}
	if err = freeTCP(&o.page, &o.rtsp); err != nil {
		return err
	}
	for i := range hosts {
		if err := o.startHost(ctx, i); err != nil {
			return err
		}
	}
	return nil
}

func (o *overlay) startServer(ctx context.Context) error {
	ready := make(chan server.Info, 1)
	config := server.Config{
		Data:         filepath.Join(o.dir, "server"),
		Bind:         loopback(),
		AnyPorts:     true,
		NoLastResort: true,
		Ready:        func(info server.Info) { ready <- info },
		Log:          o.logFor(ctx, "server"),
	}
	o.run(ctx, "the server", func(ctx context.Context) error { return server.Run(ctx, config) })
	select {
	case o.server = <-ready:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (o *overlay) peerConfig(ctx context.Context, role protocol.NodeRole, name string) (peer.Config, error) {
	invite, err := o.server.Invite(role)
	return peer.Config{
		Role:         role,
		Join:         invite,
		StateDir:     filepath.Join(o.dir, name),
		Name:         name,
		Keep:         keep,
		Uplink:       uplink,
		MaxProbeRate: uplink,
		RTSP:         peer.Listen{Off: true},
		HTTP:         peer.Listen{Off: true},
		Log:          o.logFor(ctx, name),
	}, err
}

func (o *overlay) startRelayer(ctx context.Context, i int) error {
	r := &relayer{name: fmt.Sprintf("dish-%d", i+1), plug: newPlug(), gone: make(chan struct{})}
	ctx, r.stop = context.WithCancel(ctx)
	config, err := o.peerConfig(ctx, protocol.RoleRelayer, r.name)
	if err != nil {
		return err
	}
	sdp := filepath.Join(o.dir, r.name+".sdp")
	if err := os.WriteFile(sdp, []byte(o.satellite.sdp(i)), 0o600); err != nil {
		return err
	}
	config.Sources = []peer.Source{{Location: sdp, Stream: stream}}
	config.Interface, config.Network = o.satellite.multicastOn, r.plug
	o.relayers[i] = r
	o.run(ctx, r.name, func(ctx context.Context) error {
		defer close(r.gone)
		return peer.Run(ctx, config)
	})
	return nil
}

func (o *overlay) startHost(ctx context.Context, i int) error {
	h := &host{name: fmt.Sprintf("room-%d", i+1)}
	config, err := o.peerConfig(ctx, protocol.RoleHost, h.name)
	if err != nil {
		return err
	}
	if h.sink, err = newSink(); err != nil {
		return err
	}
	config.Stream, config.Out = stream, "rtp://"+h.sink.addr.String()
	if i == 0 {
		config.HTTP, config.RTSP = peer.Listen{Addr: o.page}, peer.Listen{Addr: o.rtsp}
		config.ServeLAN = true // the portal's Watch leads here; the addresses above keep it on loopback
	}
	o.hosts = append(o.hosts, h)
	o.run(ctx, h.name, h.sink.count)
	o.run(ctx, h.name, func(ctx context.Context) error { return peer.Run(ctx, config) })
	return nil
}
