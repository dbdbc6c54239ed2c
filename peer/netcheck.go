package peer

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"charms/internal/contain"
	"charms/internal/netio"
	"charms/internal/statedir"
	"charms/peer/internal/netcheck"
	"charms/protocol"
)

const (
	// netcheckQueue is the longest that Netcheck waits for its turn to measure the uplink.
	netcheckQueue = time.Minute
	// netcheckSettle is the longest that a running peer waits for its findings before it answers.
	netcheckSettle = 20 * time.Second
)

// NetReport describes a network.
type NetReport struct{ found netcheck.Report }

// String is for people, and its words may change.
func (r NetReport) String() string { return r.found.String() }

// MarshalJSON returns what `charms-peer netcheck --json` prints.
func (r NetReport) MarshalJSON() ([]byte, error) { return json.Marshal(r.found) }

// Netcheck joins the overlay, finds out what this network allows, and leaves.
// It ignores the sources, outputs and players of config. If a peer is running
// in config.StateDir, it asks that peer instead.
func Netcheck(ctx context.Context, config Config) (NetReport, error) {
	config.NoRelay = true
	n, err := newNode(config)
	if errors.Is(err, statedir.ErrLocked) {
		return askRunningPeer(ctx, config)
	}
	if err != nil {
		return NetReport{}, err
	}
	defer n.close()
	n.oneShot = true
	var found netcheck.Measurements
	work, done := context.WithCancel(ctx)
	defer done()
	err = n.run(work, func(ctx context.Context) error {
		defer done()
		n.awaitFindings(ctx)
		found = n.survey(ctx)
		found.Uplink = n.measureOnce(ctx)
		return nil
	})
	if err = errors.Join(err, ctx.Err()); err != nil {
		return NetReport{}, err
	}
	return NetReport{netcheck.New(found)}, nil
}

func askRunningPeer(ctx context.Context, config Config) (NetReport, error) {
	if config.Network == nil {
		config.Network = netio.System()
	}
	found, err := netcheck.Ask(ctx, config.Network, config.StateDir)
	if err != nil {
		return NetReport{}, fmt.Errorf("a program is running in %s, and %w: stop it, or give netcheck another --state and an invite", config.StateDir, err)
	}
	return NetReport{found}, nil
}

// answerNetcheck lets netcheck ask this peer. Nothing else depends on that.
func (n *node) answerNetcheck(ctx context.Context) error {
	err := contain.Restart(ctx, n.log, "an answer to netcheck", func(ctx context.Context) error {
		return netcheck.Answer(ctx, n.config.Network, n.config.StateDir, n.ownReport)
	})
	if err != nil {
		n.log.Info("netcheck cannot ask this peer while it runs", "cause", err)
	}
	return nil
}

// ownReport is what a running peer tells netcheck.
func (n *node) ownReport(ctx context.Context) netcheck.Report {
	settle, cancel := context.WithTimeout(ctx, netcheckSettle)
	defer cancel()
	running := &netcheck.Running{Name: n.identity.name, Offline: "it is still connecting"}
	var uplink protocol.Rate
	_ = n.await(settle, func() bool { // after the wait, Offline stands
		if uplink = n.profile.Uplink; n.conn != nil {
			running.Offline = ""
		} else if n.offline != nil {
			running.Offline = n.offline.Error()
		}
		return n.conn != nil || n.offline != nil
	})
	if running.Offline == "" {
		n.awaitFindings(settle)
		if uplink == 0 && n.config.NoRelay { // any other peer is measuring by itself
			uplink = n.measureOnce(ctx)
		}
	}
	found := n.survey(settle)
	running.Hosts, running.Sending = n.engine.Load()
	running.Streams = n.heldStreams()
	found.Uplink, found.Running = uplink, running
	return netcheck.New(found)
}

func (n *node) heldStreams() []netcheck.Stream {
	streams := []netcheck.Stream{}
	for _, s := range n.engine.Standings() {
		stream := netcheck.Stream{
			Name: s.Stream, Rate: s.Rate, Health: s.Health, Source: s.Source, Backup: s.Backup, Thinning: s.Thinning, Mains: []netcheck.Main{},
		}
		for _, main := range s.Mains {
			stream.Mains = append(stream.Mains, netcheck.Main{Relayer: main.Name, Share: main.Share})
		}
		streams = append(streams, stream)
	}
	return streams
}

// awaitFindings waits until the NAT is classified, and the router has had its say.
func (n *node) awaitFindings(ctx context.Context) {
	select {
	case <-n.mesh.Classified():
		_ = n.await(ctx, func() bool { return !n.mesh.Findings().PortMapping.Pending })
	case <-ctx.Done():
	}
}

// survey returns all that is known of the network but the uplink.
func (n *node) survey(ctx context.Context) netcheck.Measurements {
	findings := n.mesh.Findings()
	found := netcheck.Measurements{
		Reach: findings.Reach, RTT: findings.RTT, Hops: findings.Hops,
		MappedBy: findings.PortMapping.Protocol, MappingTrouble: findings.PortMapping.Trouble,
	}
	n.mu.Lock()
	conn := n.conn
	n.mu.Unlock()
	if conn != nil {
		found.Streams = library{n}.List(ctx)
		found.Proxy, found.Inspected = conn.Way().Proxy, conn.Way().Inspected
		found.RTT = cmp.Or(found.RTT, conn.RoundTrip())
	}
	return found
}

// measureOnce returns 0 if the uplink cannot be measured.
func (n *node) measureOnce(ctx context.Context) protocol.Rate {
	ctx, cancel := context.WithTimeout(ctx, netcheckQueue)
	defer cancel()
	uplink, err := n.measure(ctx)
	if err != nil && !errors.Is(err, errNoUDP) && !errors.Is(err, context.Canceled) {
		n.log.Warn("the uplink could not be measured", "error", err)
	}
	return uplink
}
