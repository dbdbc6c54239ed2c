package mesh

import (
	"testing"
	"testing/synctest"
	"time"

	"charms/internal/simnet"
	"charms/protocol"
)

// Nothing has told the mesh how far the server is, as behind a proxy that answers for TCP.
func TestALateAnswerShowsThatUDPWorks(t *testing.T) {
	for _, roundTrip := range []time.Duration{3500 * time.Millisecond, 4 * time.Second, 7 * time.Second} {
		synctest.Test(t, func(t *testing.T) {
			w := newWorld(t, 1, 2)
			n := w.peer(simnet.Symmetric, simnet.Link{Delay: roundTrip / 2})
			w.until(3*roundTrip, "UDP", func() bool { return n.Findings().Reach.UDP })
			w.until(6*roundTrip, "classification", func() bool { return n.Findings().Reach.Filtering == protocol.AddressAndPortDependent })
			before, _ := n.counts()
			time.Sleep(5 * time.Minute)
			if reaches, moves := n.counts(); reaches > before+2 || moves > 0 || n.Findings().Reach.Mapping != protocol.AddressAndPortDependent {
				t.Errorf("%v: %d more reports, %d moves, and %+v", roundTrip, reaches-before, moves, n.Findings())
			}
		})
	}
}

func TestANearPeerWaitsForAFarOne(t *testing.T) {
	const roundTrip = 6 * time.Second
	for _, kind := range []simnet.NAT{simnet.LinuxRouter, simnet.Symmetric} {
		synctest.Test(t, func(t *testing.T) {
			w := newWorld(t, 1, 2)
			relayer, host := w.peer(simnet.LinuxRouter, near), w.peer(kind, simnet.Link{Delay: roundTrip / 2})
			time.Sleep(time.Minute)
			tell := func(n, other *node, side protocol.Side) {
				n.Open(&protocol.Session{
					ID: 1, Side: side, CheckKey: protocol.Key("key"), Reach: other.Findings().Reach, Seen: other.site.PublicAddr(),
					Search: kind == simnet.Symmetric,
				})
			}
			tell(relayer, host, protocol.SideRelayer)
			time.Sleep(roundTrip / 2)
			tell(host, relayer, protocol.SideHost)
			time.Sleep(roundTrip / 2)
			relayer.Punch(1)
			time.Sleep(roundTrip / 2)
			host.Punch(1)
			path := map[simnet.NAT]protocol.Path{simnet.LinuxRouter: protocol.PathPublic, simnet.Symmetric: protocol.PathSearched}[kind]
			w.await(4*roundTrip, relayer, host, 1, path, 1)
		})
	}
}
