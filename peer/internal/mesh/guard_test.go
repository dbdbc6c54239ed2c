package mesh

import (
	"bytes"
	"errors"
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"charms/internal/simnet"
	"charms/nat"
	"charms/protocol"
)

func TestClaimedAddressGetsFewChecks(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 1, 2)
		n, liar := w.peer(simnet.Open, near), w.peer(simnet.PortRestricted, near)
		bystander := w.Machine(simnet.SiteConfig{})
		reach := liar.Findings().Reach
		reach.Mapping, reach.Endpoints = apd, nil
		for channel := range protocol.Channels {
			reach.Endpoints = append(reach.Endpoints, protocol.Endpoint{Channel: channel, Addr: netip.AddrPortFrom(bystander.Addr(), 6000), Public: true})
		}
		n.Open(&protocol.Session{ID: 1, Reach: reach, Seen: liar.site.PublicAddr(), Search: true})
		n.Punch(1)
		time.Sleep(time.Minute)
		if got := bystander.Site().ReceivedFrom(n.site); got == 0 || got > 2500 || n.end(1).failed == nil {
			t.Errorf("the bystander got %d bytes; the link: %+v", got, n.end(1))
		}
	})
}

func TestUnsafeClaimsAreRefused(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		machine := simnet.New(1).Machine(simnet.SiteConfig{NAT: simnet.PortRestricted})
		session := &protocol.Session{Reach: protocol.Reach{Endpoints: []protocol.Endpoint{
			{},
			{Channel: protocol.Channels, Addr: netip.MustParseAddrPort("192.168.1.3:5000")},
			{Channel: -1, Addr: netip.MustParseAddrPort("192.168.1.3:5000")},
		}}}
		for _, claim := range []string{"239.1.1.1:5000", "0.0.0.0:5000", "255.255.255.255:5000", "192.168.1.255:5000",
			"169.254.1.1:5000", "[::]:5000", "[ff02::1]:5000", "[fe80::1%eth0]:5000", "[::ffff:127.0.0.1]:5000",
			"192.168.1.3:0", "192.168.1.3:53", "192.168.1.2:7000", "127.0.0.1:5000", "192.168.1.3:5000"} {
			session.Reach.Endpoints = append(session.Reach.Endpoints, protocol.Endpoint{Addr: netip.MustParseAddrPort(claim)})
		}
		for loopback, want := range map[bool]string{false: "192.168.1.3:5000", true: "127.0.0.1:5000"} {
			m, err := New(Config{Network: machine, FirstPort: 7000, Loopback: loopback})
			if err != nil {
				t.Fatal(err)
			}
			m.readInterfaces()
			if got := m.candidates(session, m.sockets); len(got) != 1 || got[0].Addr.String() != want {
				t.Errorf("loopback %v: %v, want only %s", loopback, got, want)
			}
			m.sockets.close()
		}
	})
}

func TestReplayedChecksGetNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 1, 2)
		relayer, host := w.peer(simnet.Open, near), w.peer(simnet.Open, near)
		var mu sync.Mutex
		var recorded []simnet.Packet
		w.Tap(func(p *simnet.Packet) bool {
			mu.Lock()
			defer mu.Unlock()
			if _, isCheck := nat.SessionOf(p.Data); isCheck {
				recorded = append(recorded, simnet.Packet{From: p.From, To: p.To, Data: bytes.Clone(p.Data)})
			}
			return true
		})
		id := w.open(relayer, host, nil)
		time.Sleep(time.Second)
		w.Tap(nil)
		before := [2]end{relayer.end(id), host.end(id)}

		stranger := w.Machine(simnet.SiteConfig{})
		mu.Lock()
		for _, p := range recorded {
			from := netip.AddrPortFrom(stranger.Addr(), p.From.Port())
			altered := bytes.Clone(p.Data)
			altered[11] += 100 // a serial not yet seen
			w.Inject(simnet.Packet{From: from, To: p.To, Data: p.Data})
			w.Inject(simnet.Packet{From: from, To: p.From, Data: p.Data})
			w.Inject(simnet.Packet{From: from, To: p.To, Data: altered})
		}
		mu.Unlock()
		time.Sleep(time.Second)
		if got := stranger.Site().Counters().Received; len(recorded) == 0 || got > 0 || before != [2]end{relayer.end(id), host.end(id)} {
			t.Errorf("after %d replays the stranger got %d bytes; routes %+v", len(recorded), got, relayer.end(id))
		}
	})
}

func TestSearchIsBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 1, 2)
		prober := w.peer(simnet.PortRestricted, near)
		var probes atomic.Int64
		from := prober.site.PublicAddr()
		w.Tap(func(p *simnet.Packet) bool {
			if _, isCheck := nat.SessionOf(p.Data); isCheck && p.From.Addr() == from {
				probes.Add(1)
				return false
			}
			return true
		})
		opener := w.peer(simnet.Symmetric, near)
		id := w.open(prober, opener, search)
		time.Sleep(time.Second)
		first := probes.Load()
		w.until(7*time.Second, "failure", func() bool {
			return errors.Is(prober.end(id).failed, errNotFound) && errors.Is(opener.end(id).failed, errNotFound)
		})
		if all := probes.Load(); first > 560 || all < 2048 || all > 2200 {
			t.Errorf("%d checks in the first second, %d in all", first, all)
		}
	})
}

func TestSearchCanBeForbidden(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 1, 2)
		prober := w.peer(simnet.PortRestricted, near)
		opener := classified(w.start(w.Machine(simnet.SiteConfig{NAT: simnet.Symmetric, Link: near}), Config{NoPortSearch: true}))
		id := w.open(prober, opener, search)
		time.Sleep(10 * time.Second)
		if got := opener.site.ReceivedFrom(prober.site); got > 10_000 || !errors.Is(prober.end(id).failed, errNoAnswer) {
			t.Errorf("%d bytes arrived; the link: %+v", got, prober.end(id))
		}
	})
}

func TestSearchesTakeTurnsAndCloseTheirSockets(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 1, 2)
		opener := w.peer(simnet.Symmetric, near)
		spares := func() int {
			count := make(chan int)
			opener.post(func(time.Time) {
				n := 0
				for _, l := range opener.Mesh.links {
					n += len(l.ports.spares)
				}
				count <- n
			})
			return <-count
		}
		hosts := map[protocol.SessionID]*node{}
		for id := range protocol.SessionID(4) {
			hosts[id+1] = w.peer(simnet.LinuxRouter, near)
		}
		for id, host := range hosts {
			opener.Open(&protocol.Session{ID: id, Side: protocol.SideRelayer, Search: true, Reach: host.Findings().Reach, Seen: host.site.PublicAddr()})
			host.Open(&protocol.Session{ID: id, Side: protocol.SideHost, Search: true, Reach: opener.Findings().Reach, Seen: opener.site.PublicAddr()})
		}
		w.until(11*time.Second, "four links", func() bool {
			if n := spares(); n > maxSearches*256+len(hosts) {
				t.Fatalf("%d spare sockets at once", n)
			}
			open := 0
			for id, host := range hosts {
				if opener.end(id).primed {
					opener.Punch(id)
					host.Punch(id)
				}
				open += opener.end(id).routes.Open
			}
			return open == len(hosts)
		})
		if n := spares(); n != len(hosts) {
			t.Errorf("%d spare sockets are left for %d links", n, len(hosts))
		}
	})
}
