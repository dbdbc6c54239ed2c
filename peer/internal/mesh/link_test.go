package mesh

import (
	"errors"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"charms/internal/simnet"
	"charms/nat"
	"charms/protocol"
)

func verdict(a, b simnet.NAT) nat.Verdict {
	typeOf := func(kind simnet.NAT) nat.Type {
		return nat.Type{Mapping: nat.Behaviour(truths[kind][0][0]), Filtering: nat.Behaviour(truths[kind][0][1])}
	}
	if a == simnet.UDPBlocked || b == simnet.UDPBlocked {
		return nat.Impossible
	}
	return nat.Compatible(typeOf(a), typeOf(b))
}

// Every pair of NATs does what the compatibility table says, whether or not the
// server could classify them in full.
func TestEveryPairOfNATs(t *testing.T) {
	for _, addresses := range []int{1, 2} {
		for _, a := range simnet.NATs() {
			for _, b := range simnet.NATs() {
				t.Run(fmt.Sprint(addresses, "/", a, "/", b), func(t *testing.T) {
					synctest.Test(t, func(t *testing.T) { testPair(newWorld(t, 1, addresses), a, b) })
				})
			}
		}
	}
}

func testPair(w *world, a, b simnet.NAT) {
	relayer, host := w.peer(a, near), w.peer(b, near)
	id := w.open(relayer, host, nil)
	if verdict(a, b) == nat.Direct {
		w.await(time.Second, relayer, host, id, protocol.PathPublic, protocol.Channels)
		w.carries(relayer, host, id, 1)
		return
	}
	w.until(4500*time.Millisecond, "failure", func() bool {
		return errors.Is(relayer.end(id).failed, errNoAnswer) && errors.Is(host.end(id).failed, errNoAnswer)
	})
	if verdict(a, b) == nat.Search {
		id = w.open(relayer, host, search)
		w.await(5*time.Second, relayer, host, id, protocol.PathSearched, 1)
		time.Sleep(time.Minute)
		w.carries(relayer, host, id, 1)
	}
}

func TestPunchUnderLoss(t *testing.T) {
	for name, link := range map[string]simnet.Link{
		"20% loss": {Delay: 20 * time.Millisecond, Jitter: 5 * time.Millisecond, Loss: 0.2},
		"700 ms":   {Delay: 350 * time.Millisecond, Loss: 0.05, Duplicate: 0.05},
	} {
		for seed := range uint64(10) {
			t.Run(fmt.Sprint(name, "/", seed), func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					w := newWorld(t, seed, 2)
					relayer, host := w.peer(simnet.LinuxRouter, simnet.Link{}), w.peer(simnet.LinuxRouter, link)
					id := w.open(relayer, host, nil)
					w.await(3*time.Second, relayer, host, id, protocol.PathPublic, 1)
					w.await(30*time.Second, relayer, host, id, protocol.PathPublic, protocol.Channels)
					w.carries(relayer, host, id, 20)
				})
			})
		}
	}
}

func TestLinuxRoutersAtAnyDistance(t *testing.T) {
	for name, site := range map[string]simnet.SiteConfig{
		"one provider": {NAT: simnet.LinuxRouter, Link: simnet.Link{Delay: near.Delay, Hops: 1}},
		"double NAT":   {NAT: simnet.LinuxRouter, Outer: simnet.LinuxRouter, Link: near},
		"far apart":    {NAT: simnet.LinuxRouter, Outer: simnet.LinuxRouter, Link: simnet.Link{Delay: near.Delay, Hops: 15}},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				w := newWorld(t, 1, 1)
				relayer, host := classified(w.start(w.Machine(site), Config{})), classified(w.start(w.Machine(site), Config{}))
				// Two sessions at once, and one after those are gone.
				first, second := w.open(relayer, host, nil), w.open(host, relayer, nil)
				for _, id := range []protocol.SessionID{first, second} {
					w.await(time.Second, relayer, host, id, protocol.PathPublic, protocol.Channels)
					host.Close(id)
				}
				time.Sleep(5 * time.Minute)
				w.await(time.Second, relayer, host, w.open(relayer, host, nil), protocol.PathPublic, protocol.Channels)
			})
		})
	}
}

func TestOneLANUsesLocalAddresses(t *testing.T) {
	for _, kind := range []simnet.NAT{simnet.PortRestricted, simnet.Symmetric, simnet.UDPBlocked} {
		synctest.Test(t, func(t *testing.T) {
			w := newWorld(t, 1, 2)
			site := w.Site(simnet.SiteConfig{NAT: kind, Link: near})
			relayer, host := classified(w.start(site.Machine(), Config{})), classified(w.start(site.Machine(), Config{}))
			id := w.open(relayer, host, nil)
			w.await(time.Second, relayer, host, id, protocol.PathLocal, protocol.Channels)
			site.Unplug(true)
			w.carries(relayer, host, id, 1)
		})
	}
}

func TestSitesThatShareARangeAreNotNeighbours(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 1, 2)
		site, same := simnet.SiteConfig{NAT: simnet.PortRestricted, Link: near}, Config{FirstPort: 5000}
		relayer, host := classified(w.start(w.Machine(site), same)), classified(w.start(w.Machine(site), same))
		id := w.open(relayer, host, nil)
		time.Sleep(10 * time.Second)
		w.await(0, relayer, host, id, protocol.PathPublic, protocol.Channels)
		w.carries(relayer, host, id, 1)
	})
}

func TestIdleLinkOutlivesAForgetfulNAT(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 1, 2)
		site := simnet.SiteConfig{NAT: simnet.LinuxRouter, Timeout: 15 * time.Second, Link: simnet.Link{Delay: near.Delay, Loss: 0.03}}
		relayer, host := classified(w.start(w.Machine(site), Config{})), classified(w.start(w.Machine(site), Config{}))
		id := w.open(relayer, host, nil)
		time.Sleep(10 * time.Second)

		const idle = 600
		fromRelayer, fromServer := host.site.ReceivedFrom(relayer.site), host.site.ReceivedFrom(w.server.Site())
		time.Sleep(idle * time.Second)
		fromRelayer = (host.site.ReceivedFrom(relayer.site) - fromRelayer) / idle
		fromServer = (host.site.ReceivedFrom(w.server.Site()) - fromServer) / idle
		t.Logf("%d bytes a second from the relayer, %d from the server", fromRelayer, fromServer)
		if _, moves := host.counts(); fromRelayer > 150 || fromServer > 80 || moves > 0 {
			t.Errorf("too much traffic, or %d moves", moves)
		}
		w.await(0, relayer, host, id, protocol.PathPublic, protocol.Channels)
		w.carries(relayer, host, id, 5)
	})
}

func TestClosedChannelFoldsAndReturns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 1, 2)
		relayer := classified(w.start(w.Machine(simnet.SiteConfig{Link: near}), Config{FirstPort: 5000}))
		host := w.peer(simnet.PortRestricted, near)
		w.Tap(func(p *simnet.Packet) bool { return p.To.Port() != 5000 })
		id := w.open(relayer, host, nil)
		w.await(time.Second, relayer, host, id, protocol.PathPublic, protocol.Channels-1)
		time.Sleep(10 * time.Second)
		w.carries(relayer, host, id, 1)
		w.Tap(nil)
		w.await(10*time.Second, relayer, host, id, protocol.PathPublic, protocol.Channels)
	})
}

func TestLinkFollowsAHostThatMoves(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 1, 2)
		relayer, host := w.peer(simnet.Open, near), w.peer(simnet.PortRestricted, near)
		id := w.open(relayer, host, nil)
		time.Sleep(2 * time.Second)
		w.server.Crash()
		host.site.Renumber()
		host.Recheck()
		time.Sleep(100 * time.Millisecond)
		w.carries(relayer, host, id, 1)
	})
}

func TestLinkThatIsNeverStartedFails(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 1, 2)
		n, other := w.peer(simnet.Open, near), w.peer(simnet.LinuxRouter, near)
		n.Open(&protocol.Session{ID: 1, Reach: other.Findings().Reach, Seen: other.site.PublicAddr()})
		w.until(15*time.Second, "failure", func() bool { return n.end(1).failed != nil })
		if bytes := other.site.ReceivedFrom(n.site); bytes > 0 {
			t.Errorf("%d bytes arrived before the Punch", bytes)
		}
	})
}
