package out

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"

	"charms/internal/netio"
)

// sendBuffer holds a keyframe's burst while a slow interface drains it.
const sendBuffer = 1 << 20

// openSocket returns an unconnected socket, so that a port where nobody listens is no error.
func openSocket(network netio.Network, to netip.Addr, interfaceName string, ttl int) (netio.PacketConn, error) {
	if to.IsMulticast() {
		return openGroupSocket(to, cmp.Or(interfaceName, to.Zone()), ttl)
	}
	var local netip.Addr
	switch {
	case to.IsLoopback() && to.Is4():
		local = netip.AddrFrom4([4]byte{127, 0, 0, 1})
	case to.IsLoopback():
		local = netip.IPv6Loopback()
	}
	return network.ListenUDP(netip.AddrPortFrom(local, 0), netio.Options{Buffer: sendBuffer, Fragment: true})
}

// groupOptions is what ipv4.PacketConn and ipv6.PacketConn share.
type groupOptions interface {
	SetMulticastInterface(*net.Interface) error
	SetMulticastLoopback(bool) error
}

// openGroupSocket sends multicast, which only the system's network has.
func openGroupSocket(group netip.Addr, interfaceName string, ttl int) (netio.PacketConn, error) {
	via, err := findInterface(interfaceName)
	if err != nil {
		return nil, err
	}
	family := "udp6"
	if group.Is4() {
		family = "udp4"
	}
	conn, err := net.ListenUDP(family, nil)
	if err != nil {
		return nil, err
	}
	var options groupOptions
	if group.Is4() {
		p := ipv4.NewPacketConn(conn)
		options, err = p, p.SetMulticastTTL(ttl)
	} else {
		p := ipv6.NewPacketConn(conn)
		options, err = p, p.SetMulticastHopLimit(ttl)
	}
	if err == nil && via != nil {
		err = options.SetMulticastInterface(via)
	}
	if err := errors.Join(err, options.SetMulticastLoopback(true)); err != nil { // players on this machine listen too
		_ = conn.Close()
		return nil, err
	}
	return netio.Wrap(conn, netio.Options{Buffer: sendBuffer, Fragment: true}), nil
}

// findInterface returns nil for the empty name.
func findInterface(name string) (*net.Interface, error) {
	var found *net.Interface
	if name == "" {
		return found, nil
	}
	all, err := net.Interfaces()
	if err != nil {
		return nil, err
	}
	names := make([]string, len(all))
	for i := range all {
		if names[i] = all[i].Name; names[i] == name {
			return &all[i], nil
		}
	}
	return nil, fmt.Errorf("there is no interface %q: try one of %s", name, strings.Join(names, ", "))
}
