package mesh

import (
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"charms/internal/netio"
	"charms/internal/simnet"
	"charms/peer/internal/portmap"
	"charms/protocol"
)

func TestAMappingIsTrustedOnlyWhileTheServerReachesIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 1, 2)
		site := w.Site(simnet.SiteConfig{NAT: simnet.PortRestricted, Link: near})
		machine, router := site.Machine(), site.Machine()
		granting := serveNATPMP(t, router)
		n := w.start(machine, Config{MapPorts: true, route: func() (portmap.Route, error) {
			return portmap.Route{Local: machine.Addr(), Gateway: router.Addr()}, nil
		}})
		expect := func(what string, mapping PortMapping) {
			t.Helper()
			time.Sleep(3 * time.Minute)
			if got := n.Findings(); got.PortMapping != mapping || (got.Reach.Filtering == protocol.EndpointIndependent) != (mapping.Protocol != "") {
				t.Fatalf("%s: %+v", what, got)
			}
		}
		expect("a router that only says so", PortMapping{Trouble: errNotReached.Error()})
		site.SetNAT(simnet.FullCone)
		time.Sleep(time.Minute)
		expect("ports that let the server in", PortMapping{Protocol: "NAT-PMP"})
		w.server.Site().Unplug(true)
		expect("the server is away", PortMapping{Protocol: "NAT-PMP"})
		w.server.Site().Unplug(false)
		granting.Store(false)
		time.Sleep(3 * time.Minute)
		if got := n.Findings().PortMapping; !strings.Contains(got.Trouble, "not allowed") {
			t.Errorf("the router refuses: %+v", got)
		}
	})
}

// serveNATPMP grants every port as it is while the result is set, and changes nothing in the NAT.
func serveNATPMP(t *testing.T, router *simnet.Machine) *atomic.Bool {
	conn, err := router.ListenUDP(netip.AddrPortFrom(router.Addr(), 5351), netio.Options{})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	var granting atomic.Bool
	granting.Store(true)
	go func() {
		for batch, err := conn.ReadBatch(); err == nil; batch, err = conn.ReadBatch() {
			for _, d := range batch {
				answer := slices.Concat([]byte{0, 0x81, 0, 0, 0, 0, 0, 0}, d.Data[4:6], d.Data[4:6], d.Data[8:12])
				if d.Data[0] != 0 {
					answer[3] = 1 // another version
				} else if !granting.Load() {
					answer[3] = 2
				}
				_ = conn.WriteBatch([]netio.Datagram{{Data: answer, Addr: d.Addr}})
			}
		}
	}()
	return &granting
}
