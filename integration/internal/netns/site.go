package netns

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"sync/atomic"

	"charms/internal/simnet"
)

// SiteConfig describes a site. The zero value is one machine with a public
// address and a perfect link.
type SiteConfig struct {
	// NAT is the router's kind. FullCone and Restricted let packets in to the
	// first machine only.
	NAT simnet.NAT
	// Outer is a provider's NAT in front of the site's own.
	Outer simnet.NAT
	// Machines is how many share the LAN.
	Machines int
	// Wire can be changed later only if it is not zero here.
	Wire Wire
	// Uplink is in bit/s; 0 is no limit.
	Uplink int
	// Dish gives each machine an interface "sat0" that hears the sky.
	Dish bool
	// IPv6 adds public addresses, behind a stateful firewall unless NAT is Open.
	IPv6 bool
}

// Site is a LAN behind its router. It embeds its first machine.
type Site struct {
	*Machine
	Machines []*Machine
	// Router has the interfaces "lan" and "wan".
	Router *Namespace
	// Public is the address that other sites see.
	Public netip.Addr

	edge   *Namespace // the router on the link: Router, or the provider's
	number int
	config SiteConfig
	wire   atomic.Pointer[Wire]
}

// Machine is a computer with the interface "eth0".
type Machine struct {
	*Namespace
	// Addr and Addr6 are on the LAN, and DishAddr is on "sat0".
	Addr, Addr6, DishAddr netip.Addr
}

func addr(format string, args ...any) netip.Addr {
	return netip.MustParseAddr(fmt.Sprintf(format, args...))
}

// Site adds a site. All those behind a NAT use 192.168.1.0/24.
func (n *Internet) Site(name string, config SiteConfig) *Site {
	n.tb.Helper()
	if config.NAT == simnet.Open {
		config.NAT, config.Outer = config.Outer, simnet.Open
	}
	n.sites++
	s := &Site{Router: n.router(name + "-router"), number: n.sites, config: config, Public: addr("198.18.%d.2", n.sites)}
	s.edge = s.Router
	if config.Outer != simnet.Open {
		s.edge = n.router(name + "-provider")
		s.edge.IP("link add lan type veth peer wan netns "+pathOf(s.Router.file), "addr add 100.64.0.1/24 dev lan", "link set lan up")
		s.Router.IP("addr add 100.64.0.2/24 dev wan", "link set wan up", "route add default via 100.64.0.1")
	}
	s.buildLAN(name)
	s.buildLink()
	if config.NAT == simnet.Open {
		s.Public = s.Addr
	}
	s.loadNATs()
	if config.IPv6 {
		s.addIPv6()
	}
	if config.Uplink > 0 {
		s.LimitUplink(config.Uplink)
	}
	return s
}

// port is the core's end of the link.
func (s *Site) port() string { return "site" + strconv.Itoa(s.number) }

func (s *Site) buildLink() {
	core, gateway := s.net.core, addr("198.18.%d.1", s.number)
	if wire := s.config.Wire; wire != (Wire{}) {
		s.wire.Store(&wire)
		s.net.lay(&s.wire, uint64(s.number), core, s.port(), s.edge, "wan")
	} else {
		core.IP(fmt.Sprintf("link add %s type veth peer wan netns %s", s.port(), pathOf(s.edge.file)))
	}
	core.IP(fmt.Sprintf("addr add %s/24 dev %s", gateway, s.port()), "link set "+s.port()+" up",
		fmt.Sprintf("route add 198.19.%d.0/24 via %s", s.number, s.Public))
	s.edge.IP(fmt.Sprintf("addr add %s/24 dev wan", s.Public), "link set wan up", "route add default via "+gateway.String())
}

func (s *Site) buildLAN(name string) {
	n, lan := s.Router.net, "192.168.1"
	if s.config.NAT == simnet.Open {
		lan = fmt.Sprintf("198.19.%d", s.number)
	}
	if s.config.Machines > 1 {
		s.Router.IP("link add lan type bridge mcast_snooping 0")
	}
	for i := range max(s.config.Machines, 1) {
		label := name
		if i > 0 {
			label += strconv.Itoa(i + 1)
		}
		m := &Machine{Namespace: n.namespace(label), Addr: addr("%s.%d", lan, i+2)}
		if s.config.Machines > 1 {
			s.Router.IP(fmt.Sprintf("link add port%d type veth peer eth0 netns %s", i, pathOf(m.file)), fmt.Sprintf("link set port%d master lan up", i))
		} else {
			s.Router.IP("link add lan type veth peer eth0 netns " + pathOf(m.file))
		}
		m.IP(fmt.Sprintf("addr add %s/24 dev eth0", m.Addr), "link set eth0 up", "route add default via "+lan+".1")
		if s.config.Dish {
			dish := fmt.Sprintf("dish%d-%d", s.number, i)
			m.DishAddr = addr("10.99.%d.%d", i, s.number+1)
			n.Sky.IP("link add "+dish+" type veth peer sat0 netns "+pathOf(m.file), "link set "+dish+" master beam up")
			m.IP(fmt.Sprintf("addr add %s/16 dev sat0", m.DishAddr), "link set sat0 up")
		}
		s.Machines = append(s.Machines, m)
	}
	s.Machine = s.Machines[0]
	s.Router.IP("addr add "+lan+".1/24 dev lan", "link set lan up")
}

func (s *Site) addIPv6() {
	link, middle, lan := fmt.Sprintf("2001:db8:%d:1::", s.number), fmt.Sprintf("2001:db8:%d:2::", s.number), fmt.Sprintf("2001:db8:%d:3::", s.number)
	join := func(prefix string, above *Namespace, down string, below *Namespace) {
		above.IP("addr add "+prefix+"1/64 dev "+down, "route add "+lan+"/64 via "+prefix+"2")
		below.IP("addr add "+prefix+"2/64 dev wan", "route add default via "+prefix+"1")
	}
	join(link, s.net.core, s.port(), s.edge)
	if s.edge != s.Router {
		join(middle, s.edge, "lan", s.Router)
	}
	s.Router.IP("addr add " + lan + "1/64 dev lan")
	for i, m := range s.Machines {
		m.Addr6 = addr("%s%d", lan, i+2)
		m.IP(fmt.Sprintf("addr add %s/64 dev eth0", m.Addr6), "route add default via "+lan+"1")
	}
	if s.config.NAT != simnet.Open {
		s.Router.nft("ip6 firewall", `chain c { type filter hook forward priority 0; iifname "wan" ct state != { established, related } drop; }`)
	}
}

func (s *Site) loadNATs() {
	if s.edge != s.Router {
		s.edge.nft("ip gateway", natRules(s.config.Outer, addr("100.64.0.2")))
	}
	s.Router.nft("ip gateway", natRules(s.config.NAT, s.Addr))
}

func natRules(kind simnet.NAT, lan netip.Addr) string {
	const (
		outward = `chain outward { type nat hook postrouting priority 100; oifname "wan" masquerade; }` + "\n"
		random  = `chain outward { type nat hook postrouting priority 100; oifname "wan" masquerade fully-random; }` + "\n"
		inward  = `chain inward { type nat hook prerouting priority -100; iifname "wan" meta l4proto udp dnat to $LAN; }` + "\n"
		// Without the guard, a packet that comes in first claims its port.
		guard     = `chain guard { type filter hook input priority 0; iifname "wan" drop; }`
		noUDP     = `chain pass { type filter hook forward priority 0; meta l4proto udp drop; }`
		contacted = `set contacted { type ipv4_addr . inet_service; flags dynamic,timeout; timeout 120s; }
			chain pass { type filter hook forward priority 0;
				iifname "lan" meta l4proto udp update @contacted { ip daddr . udp sport }
				iifname "wan" ip saddr . udp dport != @contacted drop; }`
	)
	return strings.ReplaceAll(map[simnet.NAT]string{
		simnet.FullCone:       outward + inward,
		simnet.Restricted:     outward + inward + contacted,
		simnet.PortRestricted: outward + guard,
		simnet.LinuxRouter:    outward,
		simnet.Symmetric:      random + guard,
		simnet.UDPBlocked:     outward + noUDP,
	}[kind], "$LAN", lan.String())
}

// SecondAddr gives the first machine another address, as RFC 5780 needs of a server.
func (s *Site) SecondAddr() netip.Addr {
	bytes := s.Addr.As4()
	bytes[3] = 200
	second := netip.AddrFrom4(bytes)
	s.IP(fmt.Sprintf("addr add %s/24 dev eth0", second))
	return second
}

// SetWire changes the delay and the loss.
func (s *Site) SetWire(wire Wire) {
	s.net.tb.Helper()
	if s.wire.Swap(&wire) == nil {
		s.net.tb.Fatalf("%s was made without a wire: give SiteConfig.Wire a delay", s.Name)
	}
}

// LimitUplink shapes what the site sends to so many bit/s, with a queue of 100 ms.
func (s *Site) LimitUplink(rate int) { s.edge.shape("wan", rate) }

// LimitDownlink does the same to what the site receives.
func (s *Site) LimitDownlink(rate int) { s.net.core.shape(s.port(), rate) }

func (ns *Namespace) shape(device string, rate int) {
	ns.Run("tc", "qdisc", "replace", "dev", device, "root", "tbf", "rate", strconv.Itoa(rate)+"bit", "burst", "4kb", "latency", "100ms")
}

// Unplug cuts or restores the link, in silence.
func (s *Site) Unplug(cut bool) {
	rules := ""
	if cut {
		rules = "chain c { type filter hook forward priority -10; policy drop; }"
	}
	s.edge.Nft("cut", rules)
}

// Fade has the dish lose a percentage of what it hears.
func (m *Machine) Fade(percent int) {
	rule := ""
	if percent > 0 {
		rule = fmt.Sprintf(`iifname "sat0" numgen random mod 100 <= %d drop;`, percent-1)
	}
	m.Nft("fade", "chain c { type filter hook prerouting priority -300; "+rule+" }")
}

// Narrow has the link carry no larger packet, no fragment, and no ICMP that would say so.
func (s *Site) Narrow(mtu int) {
	const mute = "chain mute { type filter hook output priority 0; icmp type destination-unreachable drop; icmpv6 type packet-too-big drop; }\n"
	s.net.core.IP(fmt.Sprintf("link set %s mtu %d", s.port(), mtu))
	s.net.core.Nft("mute", mute)
	s.edge.IP(fmt.Sprintf("link set wan mtu %d", mtu))
	s.edge.Nft("narrow", mute+fmt.Sprintf(`chain whole { type filter hook prerouting priority -450; ip frag-off & 0x3fff != 0 drop; exthdr frag exists drop; }
		chain clamp { type filter hook forward priority -5; tcp flags syn tcp option maxseg size set %d; }`, mtu-60))
}

// Renumber gives a site behind a NAT another public address.
func (s *Site) Renumber() {
	old := s.Public
	s.Public = old.Next()
	s.edge.IP(fmt.Sprintf("addr del %s/24 dev wan", old), fmt.Sprintf("addr add %s/24 dev wan", s.Public),
		fmt.Sprintf("route replace default via 198.18.%d.1", s.number))
}

// Counters returns the bytes that have crossed the link.
func (s *Site) Counters() simnet.Counters {
	s.net.tb.Helper()
	var links []struct {
		Stats64 struct{ Rx, Tx struct{ Bytes int64 } }
	}
	s.must(json.Unmarshal([]byte(s.edge.Run("ip", "-j", "-s", "link", "show", "wan")), &links))
	return simnet.Counters{Sent: links[0].Stats64.Tx.Bytes, Received: links[0].Stats64.Rx.Bytes}
}

// Watch returns a function that gives the bytes come from another site since this call.
func (s *Site) Watch(other *Site) func() int64 {
	table := "from" + strconv.Itoa(other.number)
	s.edge.Nft(table, fmt.Sprintf("counter n {}\nchain c { type filter hook forward priority 10; ip saddr %s counter name n; }", other.Public))
	return func() int64 {
		var listing struct {
			Nftables []struct{ Counter struct{ Bytes int64 } }
		}
		s.must(json.Unmarshal([]byte(s.edge.Run("nft", "-j", "list", "counter", "inet", table, "n")), &listing))
		return listing.Nftables[len(listing.Nftables)-1].Counter.Bytes
	}
}
