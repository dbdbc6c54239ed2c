package mesh

import (
	"fmt"
	"net/netip"
	"reflect"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"charms/internal/netio"
	"charms/internal/simnet"
	"charms/protocol"
)

const (
	ei      = protocol.EndpointIndependent
	ad      = protocol.AddressDependent
	apd     = protocol.AddressAndPortDependent
	unknown = protocol.Unknown
)

// truths holds mapping and filtering as a server with two addresses tells them,
// and as one with one address does.
var truths = map[simnet.NAT][2][2]protocol.Behaviour{
	simnet.Open:           {{ei, ei}, {ei, unknown}},
	simnet.FullCone:       {{ei, ei}, {unknown, unknown}},
	simnet.Restricted:     {{ei, ad}, {unknown, unknown}},
	simnet.PortRestricted: {{ei, apd}, {unknown, apd}},
	simnet.LinuxRouter:    {{ei, apd}, {unknown, apd}},
	simnet.Symmetric:      {{apd, apd}, {apd, apd}},
	simnet.UDPBlocked:     {{unknown, unknown}, {unknown, unknown}},
}

func TestClassification(t *testing.T) {
	links := map[string]simnet.Link{
		"near":  near,
		"far":   {Delay: 350 * time.Millisecond, Jitter: 20 * time.Millisecond, Duplicate: 0.1},
		"lossy": {Delay: 20 * time.Millisecond, Loss: 0.1},
	}
	for kind, truth := range truths {
		for name, link := range links {
			for i, addresses := range []int{2, 1} {
				t.Run(fmt.Sprint(kind, "/", name, "/", addresses), func(t *testing.T) {
					synctest.Test(t, func(t *testing.T) {
						reach := newWorld(t, 1, addresses).peer(kind, link).Findings().Reach
						passes := kind != simnet.UDPBlocked
						if [2]protocol.Behaviour{reach.Mapping, reach.Filtering} != truth[i] ||
							reach.UDP != passes || reach.NAT != (passes && kind != simnet.Open) {
							t.Errorf("found %+v, want %v", reach, truth[i])
						}
					})
				})
			}
		}
	}
}

func TestFirstReachTakesTwoRoundTrips(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 1, 2)
		n := w.start(w.Machine(simnet.SiteConfig{NAT: simnet.LinuxRouter, Link: simnet.Link{Delay: 20 * time.Millisecond}}), Config{})
		w.until(90*time.Millisecond, "Reached", func() bool { reaches, _ := n.counts(); return reaches > 0 })
		if r := n.Findings().Reach; r.Mapping != ei || r.Filtering != unknown || len(r.Endpoints) != 2*protocol.Channels {
			t.Errorf("first reach: %+v", r)
		}
	})
}

func TestHops(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 1, 1)
		single := w.peer(simnet.LinuxRouter, near).Findings().Hops
		site := simnet.SiteConfig{NAT: simnet.LinuxRouter, Outer: simnet.LinuxRouter, Link: near}
		double := classified(w.start(w.Machine(site), Config{})).Findings().Hops
		if single != 1 || double <= single {
			t.Errorf("one NAT is %d hops away, and the outer of two %d", single, double)
		}
	})
}

func TestOutsideServerFillsTheGaps(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 1, 1)
		_, outside := w.stunServer(2)
		for server, want := range map[string][2]protocol.Behaviour{
			outside.String():            {ei, ad},
			outside.Addr().String():     {ei, ad},
			"203.0.113.99:3478":         {unknown, unknown},
			"127.0.0.1:3478":            {unknown, unknown},
			"203.0.113.99:not-a-number": {unknown, unknown},
		} {
			n := classified(w.start(w.Machine(simnet.SiteConfig{NAT: simnet.Restricted, Link: near}), Config{OutsideSTUN: server}))
			if r := n.Findings().Reach; [2]protocol.Behaviour{r.Mapping, r.Filtering} != want {
				t.Errorf("with %s: %+v, want %v", server, r, want)
			}
		}
	})
}

func TestBlockedUDPIsReportedAndCorrected(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 1, 2)
		n := w.start(w.Machine(simnet.SiteConfig{NAT: simnet.UDPBlocked, Link: near}), Config{})
		w.until(1300*time.Millisecond, "Reached", func() bool { reaches, _ := n.counts(); return reaches > 0 })
		time.Sleep(time.Minute)
		if reaches, _ := n.counts(); reaches != 1 || n.Findings().Reach.UDP {
			t.Fatalf("%d reports, the last %+v", reaches, n.Findings().Reach)
		}
		n.site.SetNAT(simnet.PortRestricted)
		w.until(15*time.Second, "correction", func() bool { return n.Findings().Reach.Filtering == apd })
	})
}

func TestServerOutageChangesNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 1, 2)
		n := classified(w.start(w.Machine(simnet.SiteConfig{NAT: simnet.PortRestricted, Timeout: 15 * time.Second, Link: near}), Config{}))
		before := n.Findings().Reach
		reaches, _ := n.counts()

		w.server.Site().Unplug(true)
		n.Recheck()
		time.Sleep(time.Minute)
		w.server.Site().Unplug(false)
		n.Discover([]netip.AddrPort{w.stun}, 0)
		time.Sleep(time.Minute)
		if now, moves := n.counts(); now != reaches+1 || moves != 0 || !reflect.DeepEqual(n.Findings().Reach, before) {
			t.Errorf("%d more reports and %d moves; reach %+v, was %+v", now-reaches, moves, n.Findings().Reach, before)
		}
	})
}

func TestRecheckIsRateLimited(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 1, 2)
		n := w.peer(simnet.PortRestricted, near)
		before := n.site.Counters().Sent
		for range 1000 {
			n.Recheck()
			time.Sleep(10 * time.Millisecond)
		}
		if sent := n.site.Counters().Sent - before; sent == 0 || sent > 4000 { // ten rounds of five requests, and a little
			t.Errorf("sent %d bytes in 10 s", sent)
		}
	})
}

// The old link's datagrams reach the relayer's Linux router from the new address
// first, and must not keep the next link from opening.
func TestMoveIsNoticedAndLinksOpenAgain(t *testing.T) {
	for name, limit := range map[string]time.Duration{"asked": 200 * time.Millisecond, "by itself": 13 * time.Second} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				w := newWorld(t, 1, 2)
				relayer, host := w.peer(simnet.LinuxRouter, near), w.peer(simnet.LinuxRouter, near)
				old := w.open(relayer, host, nil)
				w.await(time.Second, relayer, host, old, protocol.PathPublic, protocol.Channels)

				host.site.Renumber()
				if name == "asked" {
					host.Recheck()
				}
				w.until(limit, "move", func() bool { _, moves := host.counts(); return moves == 1 })
				if got := host.Findings().Reach.Endpoints[0].Addr.Addr(); got != host.site.PublicAddr() {
					t.Fatalf("reported %v, not %v", got, host.site.PublicAddr())
				}
				id := w.open(relayer, host, nil)
				w.await(time.Second, relayer, host, id, protocol.PathPublic, protocol.Channels)

				host.Close(old)
				time.Sleep(2 * watchGap)
				if host.end(old).routes.Channels[0].Writer.WriteBatch([]netio.Datagram{{Data: []byte{0x80}, Addr: w.stun}}) == nil {
					t.Error("the old sockets are still open")
				}
				w.carries(relayer, host, id, 1)
			})
		})
	}
}

func TestNewInterfaceAddressIsReported(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 1, 2)
		machine := w.Machine(simnet.SiteConfig{NAT: simnet.PortRestricted, Link: near})
		n := classified(w.start(machine, Config{}))
		added := machine.AddAddr()
		w.until(watchGap+time.Second, "new endpoint", func() bool {
			endpoints := n.Findings().Reach.Endpoints
			return endpoints[len(endpoints)-1].Addr.Addr() == added
		})
	})
}

func TestFixedPorts(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 1, 2)
		machine := w.Machine(simnet.SiteConfig{})
		for _, e := range classified(w.start(machine, Config{FirstPort: 5000})).Findings().Reach.Endpoints {
			if int(e.Addr.Port()) != 5000+e.Channel {
				t.Errorf("channel %d is on %v", e.Channel, e.Addr)
			}
		}
		for first, want := range map[uint16]string{4997: "port 5000", 65533: "65533-65537"} {
			if _, err := New(Config{Network: machine, FirstPort: first}); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("from port %d: %v, want a word of %s", first, err, want)
			}
		}
		if _, err := machine.ListenUDP(netip.AddrPortFrom(netip.Addr{}, 4997), netio.Options{}); err != nil {
			t.Errorf("a failed New keeps its ports: %v", err)
		}
	})
}

func TestProofsAreRenewedBeforeTheyExpire(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := newWorld(t, 1, 1).peer(simnet.Symmetric, near)
		for range 3 {
			if got := signer.Proven(n.Findings().Proofs, time.Now()); len(got) != 1 || got[0].Addr != n.site.PublicAddr() {
				t.Fatalf("proven: %v", got)
			}
			time.Sleep(61 * time.Minute)
		}
		if reaches, _ := n.counts(); reaches < 4 || reaches > 8 {
			t.Errorf("%d reports in three hours", reaches)
		}
	})
}
