package integration

import (
	"net/netip"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"charms/integration/internal/netns"
	"charms/internal/simnet"
	"charms/protocol"
)

// A peer with IPv6 connects to the server by it, so its IPv4 address shows only over UDP.

func TestReachByAPortSearchFromASiteThatConnectsByIPv6(t *testing.T) {
	rig := newReachRig(t, netns.SiteConfig{IPv6: true})
	rig.dish(netns.SiteConfig{NAT: simnet.PortRestricted})
	room := rig.site("room", netns.SiteConfig{NAT: simnet.Symmetric, IPv6: true})
	room.Router.Nft("web", `chain c { type filter hook forward priority -5; meta nfproto ipv4 meta l4proto tcp drop; }`)
	sink := rig.Viewer(room.Machine, "--no-relay")
	rig.awaitPath("room", protocol.PathSearched, false)
	rig.plays(sink)
}

func TestReachFromADualStackPCToAnIPv4OneOnItsLAN(t *testing.T) {
	rig := newReachRig(t, netns.SiteConfig{IPv6: true})
	rig.dish(netns.SiteConfig{NAT: simnet.PortRestricted})
	school := rig.site("room", netns.SiteConfig{NAT: simnet.PortRestricted, IPv6: true, Machines: 2})
	dual, old := school.Machines[0], school.Machines[1]
	dual.Nft("web", `chain c { type filter hook output priority 0; meta nfproto ipv4 tcp dport 7443 drop; }`)
	old.IP("addr del " + old.Addr6.String() + "/64 dev eth0")
	rig.Viewer(dual, "--uplink", "50M")
	sink := rig.Viewer(old, "--uplink", "50M")
	rig.Until(time.Minute, "local main", func() bool {
		return len(rig.Query("SELECT host FROM v_sessions WHERE role = 'main' AND state = 'active' AND path = 'local'")) == 1
	})
	rig.plays(sink)
}

func TestReachByAPortSearchFromBehindAProxyElsewhere(t *testing.T) {
	rig := newReachRig(t, netns.SiteConfig{})
	rig.dish(netns.SiteConfig{NAT: simnet.PortRestricted})
	room, district := rig.site("room", netns.SiteConfig{NAT: simnet.Symmetric}), rig.site("district", netns.SiteConfig{})
	proxy := serveConnectProxy(t, district.Namespace, netip.AddrPortFrom(district.Addr, 3128))
	sink := rig.Viewer(room.Machine, "--no-relay", "--proxy", proxy)
	rig.awaitPath("room", protocol.PathSearched, false)
	rig.plays(sink)
}

func TestABandwidthServerIsKnownByItsUDPAddresses(t *testing.T) {
	t.Parallel()
	for _, way := range []string{"IPv6", "a proxy"} {
		t.Run(way, func(t *testing.T) {
			rig := newReachRig(t, netns.SiteConfig{IPv6: true})
			wide, room := rig.site("wide", netns.SiteConfig{IPv6: true}), rig.site("room", netns.SiteConfig{NAT: simnet.PortRestricted})
			flags := []string{"probe", "--join", rig.Invite("probe"), "--state", filepath.Join(rig.Dir, "wide"), "--name", "wide"}
			if way == "IPv6" {
				wide.Nft("web", `chain c { type filter hook output priority 0; meta nfproto ipv4 tcp dport 7443 drop; }`)
			} else {
				district := rig.site("district", netns.SiteConfig{})
				flags = append(flags, "--proxy", serveConnectProxy(t, district.Namespace, netip.AddrPortFrom(district.Addr, 3128)))
			}
			wide.Start(netns.Program(t, "charms-server"), flags...)
			rig.Until(time.Minute, "bandwidth server", func() bool { return len(rig.Query("SELECT name FROM v_nodes WHERE name = 'wide' AND udp")) > 0 })

			probes := wide.Watch(room)
			report := room.Run(netns.Program(t, "charms-peer"), "netcheck", "--json", "--max-probe-rate", "1M", "--join", rig.Invite("host"), "--state", filepath.Join(rig.Dir, "room"))
			if strings.Contains(report, `"uplink_bps": 0`) || probes() < 5_000 {
				t.Errorf("a site with IPv4 alone sent it %d bytes, and found %s", probes(), report)
			}
		})
	}
}
