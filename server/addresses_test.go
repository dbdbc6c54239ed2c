package server

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"charms/internal/netio"
)

// interfaces is a network of which only the addresses are asked.
type interfaces struct {
	netio.Network
	addrs []netip.Addr
}

func (n interfaces) Addrs() (prefixes []netip.Prefix, _ error) {
	for _, addr := range n.addrs {
		prefixes = append(prefixes, netip.PrefixFrom(addr, addr.BitLen()))
	}
	return prefixes, nil
}

func parseAll(list string) (addrs []netip.Addr) {
	for text := range strings.FieldsSeq(list) {
		addrs = append(addrs, netip.MustParseAddr(text))
	}
	return addrs
}

func TestAddresses(t *testing.T) {
	// want is what invites carry, the public and local address of each STUN socket, and the way in from this machine.
	for name, c := range map[string]struct{ local, bind, public, want string }{
		"no network":     {"", "", "", "[127.0.0.1:1] [[{127.0.0.1 127.0.0.1}]] 127.0.0.1"},
		"told loopback":  {"192.0.2.1", "127.0.0.1", "", "[127.0.0.1:1] [[{127.0.0.1 127.0.0.1}]] 127.0.0.1"},
		"a bridge":       {"10.0.0.2 172.17.0.1 fe80::1", "", "", "[10.0.0.2:1 172.17.0.1:1] [[{10.0.0.2 10.0.0.2}]] 10.0.0.2"},
		"both families":  {"10.0.0.2 2001:db8::1 192.0.2.1", "", "", "[192.0.2.1:1 [2001:db8::1]:1] [[{192.0.2.1 192.0.2.1}] [{2001:db8::1 2001:db8::1}]] 192.0.2.1"},
		"two given":      {"10.0.0.2 10.0.0.3", "", "10.0.0.2 10.0.0.3", "[10.0.0.2:1 10.0.0.3:1] [[{10.0.0.2 10.0.0.2} {10.0.0.3 10.0.0.3}]] 10.0.0.2"},
		"a zone":         {"2001:db8::1", "", "2001:db8::1%eth0", "[[2001:db8::1]:1] [[{2001:db8::1 2001:db8::1}]] 2001:db8::1"},
		"one-to-one NAT": {"10.0.0.2", "", "192.0.2.1 192.0.2.2", "[192.0.2.1:1 192.0.2.2:1] [[{192.0.2.1 0.0.0.0}]] 10.0.0.2"},
	} {
		config := Config{Network: interfaces{addrs: parseAll("127.0.0.1 " + c.local)}, PublicIPs: parseAll(c.public)}
		config.Bind, _ = netip.ParseAddr(c.bind)
		a, err := findAddresses(config)
		if got := fmt.Sprint(a.servers(1), a.stunFamilies(), a.inside()); err != nil || got != c.want {
			t.Errorf("%s: got %s (%v), want %s", name, got, err, c.want)
		}
	}
}
