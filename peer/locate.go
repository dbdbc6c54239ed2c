package peer

import (
	"context"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"time"

	"charms/peer/internal/landmark"
	"charms/protocol"
)

// locateEvery, give or take a third, mends a round trip that was timed on a busy line.
const locateEvery = 15 * time.Minute

// keepLocating tells the server this node's round trips to the landmarks: when
// those or the node's addresses change, and now and then.
func (n *node) keepLocating(ctx context.Context) error {
	var landmarks []protocol.Landmark
	var endpoints []protocol.Endpoint
	for {
		wait, cancel := context.WithTimeout(ctx, locateEvery*2/3+rand.N(locateEvery*2/3))
		_ = n.await(wait, func() bool { // after the wait, it is time anyway
			same := slices.Equal(landmarks, n.landmarks) && slices.Equal(endpoints, n.profile.Reach.Endpoints)
			landmarks, endpoints = n.landmarks, n.profile.Reach.Endpoints
			return !same
		})
		cancel()
		found := n.timeLandmarks(ctx, landmarks)
		if ctx.Err() != nil {
			return nil
		}
		n.mu.Lock()
		if !slices.Equal(found, n.profile.Landmarks) {
			n.profile.Landmarks = found
			n.sendProfile()
			for _, l := range found {
				n.log.Debug("told the server the round trip to a bandwidth server", "node", l.Node, "rtt", l.RTT)
			}
		}
		n.mu.Unlock()
	}
}

// timeLandmarks leaves out those that do not answer, as a bandwidth server of the first release does not.
func (n *node) timeLandmarks(ctx context.Context, landmarks []protocol.Landmark) []protocol.Landmark {
	found := make([]protocol.Landmark, len(landmarks))
	var timing sync.WaitGroup
	for i, l := range landmarks {
		if to, local, ok := n.probeAddress([]netip.AddrPort{l.Addr}); ok {
			timing.Go(func() {
				rtt, err := landmark.RoundTrip(ctx, n.config.Network, local, to, n.mesh.Findings().RTT)
				if err != nil {
					n.log.Debug("the round trip to a bandwidth server is unknown", "at", to, "cause", err)
				}
				found[i] = protocol.Landmark{Node: l.Node, RTT: rtt}
			})
		}
	}
	timing.Wait()
	return slices.DeleteFunc(found, func(l protocol.Landmark) bool { return l.RTT == 0 })
}
