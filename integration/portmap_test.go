package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"charms/integration/internal/netns"
	"charms/internal/simnet"
	"charms/internal/testenv"
	"charms/protocol"
)

// miniupnpdConf names an outside address only because miniupnpd maps nothing
// behind a reserved one, as the test's are. Nothing is sent there: peers ignore it.
const miniupnpdConf = `ext_ifname=wan
listening_ip=lan
ext_ip=11.0.0.1
ipv6_disable=yes
secure_mode=yes
uuid=00000000-0000-0000-0000-000000000001
upnp_table_name=mapped
upnp_nat_table_name=mapped
upnp_forward_chain=pass
upnp_nat_chain=inward
upnp_nat_postrouting_chain=outward
`

const (
	byPCP  = "enable_natpmp=yes\nenable_upnp=no\n"
	byUPnP = "enable_natpmp=no\nenable_upnp=yes\n"
)

// mapsPorts runs miniupnpd on a site's router. The result counts the ports that it has mapped.
func (rig reachRig) mapsPorts(site *netns.Site, protocols string) func() int {
	program, conf := testenv.Program(rig.t, "miniupnpd"), filepath.Join(rig.Dir, site.Name+"-miniupnpd.conf")
	if err := os.WriteFile(conf, []byte(miniupnpdConf+protocols), 0o600); err != nil {
		rig.t.Fatal(err)
	}
	site.Router.Nft("mapped", `chain pass {}
		chain inward {}
		chain outward {}
		chain before { type nat hook prerouting priority -110; jump inward; }
		chain after { type nat hook postrouting priority 90; jump outward; }`)
	site.Router.Start(program, "-d", "-f", conf, "-P", conf+".pid")
	rig.Until(time.Minute, "miniupnpd", func() bool {
		sockets := site.Router.Run("ss", "-Hlun")
		return strings.Contains(sockets, ":5351") || strings.Contains(sockets, ":1900")
	})
	return func() int {
		return strings.Count(site.Router.Run("nft", "list", "chain", "inet", "mapped", "inward"), "dnat")
	}
}

func TestReachBetweenSymmetricNATsByMappedPorts(t *testing.T) {
	t.Parallel()
	for _, c := range []struct{ protocol, conf, firewall string }{
		{"PCP", byPCP, ""},
		{"NAT-PMP", byPCP, "udp dport 5351 @th,64,8 2 drop;"}, // a router from before PCP
		{"UPnP", byUPnP, ""},
	} {
		t.Run(c.protocol, func(t *testing.T) {
			testenv.Program(t, "miniupnpd")
			rig := newReachRig(t, netns.SiteConfig{})
			dish := rig.dish(netns.SiteConfig{NAT: simnet.Symmetric})
			room := rig.site("room", netns.SiteConfig{NAT: simnet.Symmetric})
			room.Router.Nft("old", "chain c { type filter hook input priority -5; "+c.firewall+" }")
			mapped, direct := rig.mapsPorts(room, c.conf), room.Watch(dish)

			sink := rig.Viewer(room.Machine, "--no-relay", "--map-ports")
			rig.awaitPath("room", protocol.PathPublic, false)
			rig.plays(sink)
			rig.playsBy(sink, direct)
			host := rig.Peers["room"]
			if mapped() != protocol.Channels || !strings.Contains(host.Output(), "by="+c.protocol) {
				t.Errorf("%d ports are mapped, or not by %s", mapped(), c.protocol)
			}
			if host.Stop(syscall.SIGTERM); mapped() != 0 {
				t.Errorf("%d ports are still mapped after the peer has stopped", mapped())
			}
		})
	}
}

func TestNetcheckSaysWhetherMappingPortsHelps(t *testing.T) {
	testenv.Program(t, "miniupnpd")
	rig := newReachRig(t, netns.SiteConfig{})
	program := netns.Program(t, "charms-peer")
	netcheck := func(site *netns.Site, want string, flags ...string) {
		t.Helper()
		report := site.Run(program, append([]string{
			"netcheck", "--json", "--max-probe-rate", "200k", "--join", rig.Invite("host"), "--state", filepath.Join(rig.Dir, site.Name),
		}, flags...)...)
		if !strings.Contains(report, want) {
			t.Errorf("%s with %v: no %s in %s", site.Name, flags, want, report)
		}
	}
	single := rig.site("single", netns.SiteConfig{NAT: simnet.Symmetric})
	double := rig.site("double", netns.SiteConfig{NAT: simnet.PortRestricted, Outer: simnet.Symmetric})
	mapped := rig.mapsPorts(single, byPCP)
	rig.mapsPorts(double, byPCP)
	netcheck(single, "--map-ports would make every link direct")
	netcheck(single, fmt.Sprintf(`"ports_mapped_by": %q`, "PCP"), "--map-ports")
	netcheck(double, "the server did not reach them", "--map-ports")
	if mapped() != 0 {
		t.Errorf("netcheck has left %d ports mapped", mapped())
	}
}
