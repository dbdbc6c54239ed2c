package peer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"charms/internal/control"
	"charms/internal/netio"
	"charms/peer/internal/mesh"
	"charms/peer/internal/relay"
	"charms/peer/internal/uplink"
	"charms/peer/internal/viewers"
	"charms/protocol"
)

const (
	defaultLatency = time.Second
	// maxLatency leaves a relayer's ten-second buffer time to repair.
	maxLatency = 8 * time.Second
)

// node ties a peer's parts to the server. Media never passes through it.
type node struct {
	config   Config
	log      *slog.Logger
	identity *identity
	engine   *relay.Engine
	mesh     *mesh.Mesh
	uplink   *uplink.Uplink
	past     past
	// browsers is nil on a node that serves none.
	browsers *viewers.Service
	// wall reads the wall clock, by which nothing is timed.
	wall func() time.Time
	// life and jobs own the goroutines that messages start.
	life context.Context
	jobs *errgroup.Group
	// closers release what was opened for tasks that may never have run.
	closers []func()
	// oneShot has the first failure to connect end the node.
	oneShot bool
	// served is where the node listens for its LAN, if it does.
	served struct{ page, rtsp netip.AddrPort }

	// doubt asks for the control connection to be tested.
	doubt chan struct{}
	// grants carries the server's answer to a MeasureRequest.
	grants chan *protocol.MeasureGrant

	// mu guards the rest. It may be held while calling the engine or the mesh.
	mu      sync.Mutex
	conn    *control.Conn
	welcome protocol.Welcome
	leaving bool
	// offline is why the last connection, or try at one, has ended.
	offline error
	// changed is closed and replaced when a waiter's condition may have changed.
	changed chan struct{}
	// proofs are the latest times at which the server was shown to answer.
	proofs [4]time.Time
	// profile is sent once profiled is set, on each connection.
	profile  protocol.Profile
	profiled bool
	// landmarks are the bandwidth servers that the server has named.
	landmarks []protocol.Landmark
	// untold holds the switches made while there was no server to tell.
	untold  []protocol.Body
	streams map[protocol.StreamName]*interest
	catalog catalog
	reports reporter
}

func newNode(config Config) (*node, error) {
	config.Role = cmp.Or(config.Role, protocol.RoleHost)
	config.Latency = cmp.Or(config.Latency, defaultLatency)
	config.Log = cmp.Or(config.Log, slog.Default())
	if config.Network == nil {
		config.Network = netio.System()
	}
	if err := config.check(); err != nil {
		return nil, err
	}
	id, err := openIdentity(config)
	if err != nil {
		return nil, err
	}
	line := uplink.New(time.Now())
	return &node{
		config: config, log: config.Log, identity: id, wall: time.Now, closers: []func(){id.close},
		uplink: line,
		engine: relay.New(relay.Config{Latency: config.Latency, MaxHosts: config.MaxHosts, Uplink: line}),
		doubt:  make(chan struct{}, 1), grants: make(chan *protocol.MeasureGrant, 1), changed: make(chan struct{}),
		streams: map[protocol.StreamName]*interest{},
		profile: protocol.Profile{
			Relay: !config.NoRelay, MaxHosts: config.MaxHosts,
			Uplink: cmp.Or(config.Uplink, id.current().Uplink), UplinkFixed: config.Uplink != 0,
		},
	}, nil
}

func (c *Config) check() error {
	switch {
	case c.StateDir == "":
		return errors.New("a peer needs a folder for its state: give --state")
	case c.Latency < 0 || c.Latency > maxLatency:
		return fmt.Errorf("--latency %v is not between 0 and %v", c.Latency, maxLatency)
	case c.Keep < 0:
		return errors.New("--keep cannot be negative")
	case c.MaxHosts < 0 || c.Uplink < 0:
		return errors.New("--max-hosts and --uplink cannot be negative")
	case len(c.Sources) > 0 && c.Role != protocol.RoleRelayer:
		return errors.New("only a relayer can have a source")
	case c.Stream != "":
		return c.Stream.Check()
	}
	return nil
}

func (n *node) close() {
	for i := len(n.closers) - 1; i >= 0; i-- {
		n.closers[i]()
	}
}

func (n *node) openMesh() (err error) {
	n.mesh, err = mesh.New(mesh.Config{
		Network: n.config.Network, Log: n.log, FirstPort: n.config.UDPPort, Loopback: n.identity.onLoopback(),
		NoPortSearch: n.config.NoPortSearch, MapPorts: n.config.MapPorts, OutsideSTUN: n.config.STUN, Events: meshEvents{n},
		DialTunnel: func(ctx context.Context) (*control.Tunnel, error) {
			return control.DialTunnel(ctx, n.dialOptions(), n.identity.current().Cookie)
		},
	})
	return err
}

// send tells the server, if there is one. What it misses, Resume makes up for.
func (n *node) send(body protocol.Body) {
	if n.conn != nil {
		n.conn.Send(body)
	}
}

func (n *node) sendProfile() {
	n.uplink.SetRate(n.profile.Uplink)
	if n.profiled {
		n.profile.Page, n.profile.RTSP = n.reachable(n.served.page), n.reachable(n.served.rtsp)
		n.send(&n.profile)
	}
}

// announce wakes those who wait in await.
func (n *node) announce() {
	close(n.changed)
	n.changed = make(chan struct{})
}

// await calls holds, with mu held, until it is true or ctx ends.
func (n *node) await(ctx context.Context, holds func() bool) error {
	for {
		n.mu.Lock()
		done, changed := holds(), n.changed
		n.mu.Unlock()
		if done {
			return nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
