package server

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"charms/protocol"
	"charms/server/internal/udp"
)

// maxAdvertised bounds the interfaces' addresses in an invite, which is pasted by hand.
const maxAdvertised = 4

// addresses says where a server listens, and where peers find it.
type addresses struct {
	bind netip.Addr
	// public holds IPv4 before IPv6, and local the interfaces' addresses.
	public, local []netip.Addr
	// given is unset where public was taken from the interfaces.
	given bool
	names []string
}

func findAddresses(c Config) (addresses, error) {
	a := addresses{given: len(c.PublicIPs) > 0, names: c.Names}
	if !c.Bind.IsUnspecified() {
		a.bind = c.Bind.Unmap()
	}
	prefixes, err := c.Network.Addrs()
	if err != nil {
		return a, err
	}
	for _, prefix := range prefixes {
		a.local = append(a.local, prefix.Addr())
	}
	for _, ip := range c.PublicIPs {
		if ip = ip.Unmap().WithZone(""); !ip.IsGlobalUnicast() && !ip.IsLoopback() {
			return a, fmt.Errorf("peers cannot reach a server at %v: give --public-ip the address that they see", ip)
		}
		if !slices.Contains(a.public, ip) {
			a.public = append(a.public, ip)
		}
	}
	switch {
	case a.given:
	case a.bind.IsValid():
		a.public = []netip.Addr{a.bind}
	default:
		a.public = advertisable(a.local)
	}
	slices.SortStableFunc(a.public, func(x, y netip.Addr) int { return cmp.Compare(x.BitLen(), y.BitLen()) })
	for _, name := range a.names {
		if err := checkName(name); err != nil {
			return a, err
		}
	}
	return a, nil
}

// advertisable returns the interfaces' public addresses or, where IPv4 has
// none, its private ones too. A machine with no network is left loopback.
func advertisable(local []netip.Addr) []netip.Addr {
	public := func(ip netip.Addr) bool { return ip.IsGlobalUnicast() && !ip.IsPrivate() }
	hasPublic4 := slices.ContainsFunc(local, func(ip netip.Addr) bool { return ip.Is4() && public(ip) })
	var v4, v6 []netip.Addr
	for _, ip := range local {
		switch {
		case ip.Is4() && (public(ip) || ip.IsPrivate() && !hasPublic4) && len(v4) < maxAdvertised-1:
			v4 = append(v4, ip)
		case ip.Is6() && ip.IsGlobalUnicast() && (len(v6) == 0 || public(ip) && !public(v6[0])):
			v6 = []netip.Addr{ip}
		}
	}
	if len(v6) > 0 && !public(v6[0]) && len(v4) > 0 {
		v6 = nil
	}
	if len(v4)+len(v6) == 0 {
		return []netip.Addr{loopback}
	}
	return append(v4, v6...)
}

var loopback = netip.AddrFrom4([4]byte{127, 0, 0, 1})

// checkName accepts a name that comes back unchanged from an invite.
func checkName(name string) error {
	server := withPort(name, defaultPort)
	invite, err := protocol.ParseInvite(protocol.Invite{Servers: []string{server}, Secret: "any"}.URL())
	if err != nil || !slices.Equal(invite.Servers, []string{server}) {
		return fmt.Errorf("%q is not a name that peers can connect to: give HOST or HOST:PORT, such as charms.example.org", name)
	}
	return nil
}

func withPort(name string, port uint16) string {
	if _, _, err := net.SplitHostPort(name); err == nil {
		return name
	}
	return net.JoinHostPort(strings.Trim(name, "[]"), strconv.Itoa(int(port)))
}

// servers returns what invites carry. Names come first, since they outlast addresses.
func (a addresses) servers(port uint16) []string {
	var servers []string
	for _, name := range a.names {
		servers = append(servers, withPort(name, port))
	}
	for _, ip := range a.public {
		servers = append(servers, netip.AddrPortFrom(ip, port).String())
	}
	return servers
}

func (a addresses) isLocal(ip netip.Addr) bool {
	if a.bind.IsValid() {
		return ip == a.bind || ip.IsLoopback() && a.bind.IsLoopback()
	}
	return ip.IsLoopback() || slices.Contains(a.local, ip)
}

// inside returns an address at which a program on this machine reaches the
// server even if the router does not loop traffic back. It is loopback only
// for want of another, since a peer whose server is there stays there.
func (a addresses) inside() netip.Addr {
	if a.bind.IsValid() {
		return a.bind
	}
	if i := slices.IndexFunc(a.public, a.isLocal); i >= 0 {
		return a.public[i]
	}
	return advertisable(a.local)[0]
}

// stunFamilies chooses the one or two addresses of each family that answer
// STUN. A second that peers cannot reach would make every NAT look strict, so
// it must be local, and given or public.
func (a addresses) stunFamilies() [][]udp.Address {
	var families [][]udp.Address
	for _, wildcard := range []netip.Addr{netip.IPv4Unspecified(), netip.IPv6Unspecified()} {
		var family []udp.Address
		for _, ip := range a.public {
			switch {
			case ip.Is4() != wildcard.Is4() || a.bind.IsValid() && a.bind.Is4() != ip.Is4():
			case len(family) == 0 && !a.isLocal(ip):
				family = append(family, udp.Address{Public: ip, Local: cmp.Or(a.bind, wildcard)})
			case len(family) == 0,
				len(family) == 1 && a.isLocal(ip) && a.isLocal(family[0].Public) && (a.given || !ip.IsPrivate()):
				family = append(family, udp.Address{Public: ip, Local: ip})
			}
		}
		if family != nil {
			families = append(families, family)
		}
	}
	return families
}
