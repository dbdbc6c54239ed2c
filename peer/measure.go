package peer

import (
	"context"
	"errors"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"time"

	"charms/bwprobe"
	"charms/internal/netio"
	"charms/internal/when"
	"charms/peer/internal/state"
	"charms/protocol"
)

const (
	// measureEvery, give or take a third, follows a school day's changes of load.
	measureEvery = 15 * time.Minute
	// measureRetry is the wait after the first failure; it doubles from there.
	measureRetry = 5 * time.Second
	// grantRetry lets the node see that its connection has ended.
	grantRetry = 100 * time.Millisecond
	// While hosts are fed, a probe exceeds the known uplink by at most a
	// probeExcess-th: enough to see it grow, and too little to fill a queue.
	probeExcess = 4
	// assumedUplink stands in for a relayer's where it cannot be measured. It is
	// meant for one copy, to the last resort.
	assumedUplink protocol.Rate = 25e6
)

var errNoUDP = errors.New("UDP does not reach the server")

// keepMeasuring measures the uplink of a node that relays, now and then.
func (n *node) keepMeasuring(ctx context.Context) error {
	if n.config.NoRelay || n.config.Uplink != 0 {
		return nil
	}
	for retry := measureRetry; ; {
		uplink, err := n.measure(ctx)
		wait := measureEvery*2/3 + rand.N(measureEvery*2/3)
		switch {
		case ctx.Err() != nil:
			return nil
		case err == nil:
			retry = measureRetry
			n.log.Info("measured the uplink", "uplink", uplink)
		default:
			if retry == measureRetry {
				n.log.Warn("the uplink could not be measured: --uplink can state it", "error", err)
			}
			wait, retry = retry, min(2*retry, measureEvery)
		}
		n.mu.Lock()
		if err == nil {
			n.profile.Uplink = uplink
		} else if errors.Is(err, errNoUDP) && n.profile.Uplink == 0 && n.config.Role == protocol.RoleRelayer {
			n.profile.Uplink = assumedUplink
		}
		n.sendProfile()
		n.mu.Unlock()
		if when.Sleep(ctx, wait) != nil {
			return nil
		}
	}
}

// measure waits for a turn at a bandwidth server, and keeps the result.
func (n *node) measure(ctx context.Context) (protocol.Rate, error) {
	grant, err := n.awaitGrant(ctx)
	if err != nil {
		return 0, err
	}
	result, err := n.probeUplink(ctx, grant)
	uplink := protocol.Rate(result.Total)
	n.mu.Lock()
	n.send(&protocol.Measured{Uplink: uplink})
	n.mu.Unlock()
	if err == nil {
		n.identity.update(func(s *state.State) { s.Uplink, s.Measured = uplink, time.Now() })
	}
	return uplink, err
}

func (n *node) awaitGrant(ctx context.Context) (*protocol.MeasureGrant, error) {
	for {
		var udp bool
		var ended <-chan struct{}
		err := n.await(ctx, func() bool {
			if udp = n.profile.Reach.UDP; n.profiled && udp {
				ended = n.conn.Done()
				select {
				case <-n.grants: // one that came as an earlier connection ended
				default:
				}
				n.send(&protocol.MeasureRequest{})
			}
			return n.profiled
		})
		if err != nil {
			return nil, err
		}
		if !udp {
			return nil, errNoUDP
		}
		select {
		case grant := <-n.grants:
			return grant, nil
		case <-ended:
			_ = when.Sleep(ctx, grantRetry)
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func (n *node) probeUplink(ctx context.Context, grant *protocol.MeasureGrant) (bwprobe.Result, error) {
	to, local, ok := n.probeAddress(grant.Addrs)
	if !ok {
		return bwprobe.Result{}, errors.New("this peer can reach none of the bandwidth server's addresses")
	}
	conn, err := n.config.Network.ListenUDP(netip.AddrPortFrom(local, 0), netio.Options{Buffer: 512 << 10})
	if err != nil {
		return bwprobe.Result{}, err
	}
	most := n.probeCap(grant.Max)
	hosts, inUse := n.engine.Load()
	if known := n.uplink.Rate(); hosts > 0 && known > 0 {
		most = min(most, max(known+known/probeExcess-inUse, known/probeExcess))
	}
	config := bwprobe.Config{
		Max: bwprobe.Rate(most), Last: bwprobe.Rate(n.identity.current().Uplink), InUse: bwprobe.Rate(inUse),
		Overhead: bwprobe.OverheadIPv4, Ticket: grant.Ticket, RTT: n.mesh.Findings().RTT,
	}
	if grant.Valid > 0 {
		config.Within = max(grant.Valid-config.RTT, 1) // the turn began before the grant came
	}
	if to.Addr().Is6() {
		config.Overhead = bwprobe.OverheadIPv6
	}
	sender := bwprobe.NewSender(config, func(packet []byte) error {
		n.uplink.Spend(len(packet), time.Now()) // it cannot wait, since its timing is the measurement
		return conn.WriteBatch([]netio.Datagram{{Data: packet, Addr: to}})
	})
	var reader sync.WaitGroup
	defer reader.Wait()
	defer func() { _ = conn.Close() }()
	reader.Go(func() {
		for batch, err := conn.ReadBatch(); err == nil; batch, err = conn.ReadBatch() {
			for _, d := range batch {
				sender.Handle(d.Data)
			}
		}
	})
	return sender.Run(ctx)
}

// probeAddress picks a bandwidth server's address in a family in which UDP is
// known to work, and the local address to send from.
func (n *node) probeAddress(addrs []netip.AddrPort) (to netip.AddrPort, local netip.Addr, ok bool) {
	loopback, endpoints := n.identity.onLoopback(), n.mesh.Findings().Reach.Endpoints
	for _, to := range addrs {
		sameFamily := func(e protocol.Endpoint) bool { return e.Public && e.Addr.Addr().Is4() == to.Addr().Is4() }
		switch {
		case loopback && to.Addr().IsLoopback():
			return to, to.Addr(), true
		case !loopback && slices.ContainsFunc(endpoints, sameFamily):
			return to, netip.Addr{}, true
		}
	}
	return to, local, false
}

func (n *node) probeCap(most protocol.Rate) protocol.Rate {
	if own := n.config.MaxProbeRate; own > 0 && (own < most || most <= 0) {
		return own
	}
	return most
}

// probePath measures the path to a host. The engine allows one probe a link.
func (n *node) probePath(m *protocol.ProbePath) {
	n.jobs.Go(func() error {
		result, err := n.engine.ProbePath(n.life, m.Session, n.probeCap(m.Max))
		if err != nil {
			n.log.Debug("a path could not be measured", "error", err)
		}
		n.mu.Lock()
		defer n.mu.Unlock()
		n.send(&protocol.PathProbed{Session: m.Session, Available: protocol.Rate(result.Total), RTT: result.RTT})
		return nil
	})
}
