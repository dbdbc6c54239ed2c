package server

import (
	"net/netip"
	"strings"
	"testing"

	"charms/internal/netio"
)

// machineWith is a network of which only the addresses are asked.
type machineWith struct {
	netio.Network
	addrs string
}

func (m machineWith) Addrs() (prefixes []netip.Prefix, _ error) {
	for text := range strings.FieldsSeq("127.0.0.1 " + m.addrs) {
		prefixes = append(prefixes, netip.PrefixFrom(netip.MustParseAddr(text), 24))
	}
	return prefixes, nil
}

func TestWhichChangesOfAddressTheServerFollows(t *testing.T) {
	given := []netip.Addr{netip.MustParseAddr("192.0.2.1")}
	for name, c := range map[string]struct {
		public        []netip.Addr
		before, after string
		follows       bool
	}{
		"a new lease":             {nil, "192.0.2.1", "192.0.2.2", true},
		"DHCP after boot":         {nil, "", "10.0.0.2", true},
		"a public address":        {nil, "10.0.0.2", "10.0.0.2 192.0.2.1", true},
		"IPv6 comes":              {nil, "192.0.2.1", "192.0.2.1 2001:db8::1", true},
		"a temporary address":     {nil, "192.0.2.1 2001:db8::1", "192.0.2.1 2001:db8::2 2001:db8::1", false},
		"a container's bridge":    {nil, "10.0.0.2", "10.0.0.2 172.17.0.1", false},
		"the cable is out":        {nil, "192.0.2.1", "", false},
		"a new lease behind NAT":  {given, "10.0.0.2", "10.0.0.3", true},
		"the given address comes": {given, "10.0.0.2", "10.0.0.2 192.0.2.1", true},
		"given, and another":      {given, "192.0.2.1", "192.0.2.1 10.0.0.2", false},
	} {
		before, _ := findAddresses(Config{PublicIPs: c.public, Network: machineWith{addrs: c.before}})
		after, _ := findAddresses(Config{PublicIPs: c.public, Network: machineWith{addrs: c.after}})
		if before.outdatedBy(after) != c.follows || after.outdatedBy(after) {
			t.Errorf("%s: follows is %v, and afterwards %v", name, before.outdatedBy(after), after.outdatedBy(after))
		}
	}
}
