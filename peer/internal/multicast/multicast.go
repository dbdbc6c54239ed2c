// Package multicast joins groups on the system's interfaces, and finds out why
// nothing arrives. Each socket holds one group on one interface, so that what
// it reads can have come from nowhere else.
package multicast

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"

	"charms/internal/netio"
	"charms/peer/internal/sdp"
)

// Buffer is the receive buffer to ask for, in bytes. It holds 300 ms at
// 20 Mbit/s several times over, as the kernel charges far more than a datagram's size.
const Buffer = 4 << 20

// maxInterfaces bounds the search on machines with many containers.
const maxInterfaces = 32

// Group is a multicast address with the senders wanted on it.
type Group struct {
	Addr   netip.AddrPort
	Filter sdp.Filter
}

// Resolve returns the name of the interface that has this name or address.
func Resolve(nameOrAddr string) (string, error) {
	all, err := net.Interfaces()
	if err != nil {
		return "", fmt.Errorf("cannot list the network interfaces: %w", err)
	}
	var names []string
	for _, ifi := range all {
		names = append(names, ifi.Name)
	}
	if slices.Contains(names, nameOrAddr) {
		return nameOrAddr, nil
	}
	wanted, _ := netip.ParseAddr(nameOrAddr) // a name has no address to match
	for _, ifi := range all {
		if strings.EqualFold(ifi.Name, nameOrAddr) || wanted.IsValid() && hasAddr(ifi, wanted) {
			return ifi.Name, nil
		}
	}
	return "", fmt.Errorf("this machine has no interface %q: it has %s; name one of them with --interface, "+
		"or leave that out to have it found", nameOrAddr, strings.Join(names, ", "))
}

func hasAddr(ifi net.Interface, wanted netip.Addr) bool {
	addrs, _ := ifi.Addrs() // one that has just gone away has none
	return slices.ContainsFunc(addrs, func(addr net.Addr) bool {
		prefix, err := netip.ParsePrefix(addr.String())
		return err == nil && prefix.Addr() == wanted.WithZone("")
	})
}

// Interfaces returns the named interface if it exists just now. Without a
// name it returns those that are up, the likeliest to lead to a dish first.
func Interfaces(name string) []net.Interface {
	all, _ := net.Interfaces() // callers ask again
	all = slices.DeleteFunc(all, func(ifi net.Interface) bool {
		if name != "" {
			return ifi.Name != name
		}
		return ifi.Flags&net.FlagUp == 0
	})
	unlikely := func(ifi net.Interface) int {
		if strings.HasPrefix(ifi.Name, "veth") || ifi.Flags&net.FlagRunning == 0 {
			return 1
		}
		return 0
	}
	slices.SortStableFunc(all, func(a, b net.Interface) int { return unlikely(a) - unlikely(b) })
	return all[:min(len(all), maxInterfaces)]
}

// Join opens a socket for a group on one interface. Other programs may have
// the same group. The caller must still apply the filter to what it reads, since
// not every system can.
func Join(group Group, ifi net.Interface, options netio.Options) (netio.PacketConn, error) {
	conn, err := bind(group.Addr, ifi)
	if err != nil {
		return nil, fmt.Errorf("cannot listen to %s: %w", group.Addr, err)
	}
	// Wrapping sets the buffer, which must be there before the first burst.
	wrapped := netio.Wrap(conn, options)
	if err := join(conn, group, &ifi); err != nil {
		_ = wrapped.Close()
		return nil, fmt.Errorf("cannot join %s on %s: %w", group.Addr.Addr(), ifi.Name, err)
	}
	return wrapped, nil
}

// membership is what the sockets of both families have in common.
type membership interface {
	JoinGroup(ifi *net.Interface, group net.Addr) error
	JoinSourceSpecificGroup(ifi *net.Interface, group, source net.Addr) error
	ExcludeSourceSpecificGroup(ifi *net.Interface, group, source net.Addr) error
}

func join(conn *net.UDPConn, group Group, ifi *net.Interface) error {
	var member membership = ipv6.NewPacketConn(conn)
	if group.Addr.Addr().Is4() {
		member = ipv4.NewPacketConn(conn)
	}
	udp := func(addr netip.Addr) net.Addr { return &net.UDPAddr{IP: addr.AsSlice()} }
	addr := udp(group.Addr.Addr())
	joined := 0
	for _, sender := range group.Filter.Include {
		err := member.JoinSourceSpecificGroup(ifi, addr, udp(sender))
		switch {
		case err == nil:
			joined++
		case joined > 0:
			return err
		}
	}
	if joined > 0 {
		return nil
	}
	if err := member.JoinGroup(ifi, addr); err != nil {
		return err
	}
	for _, sender := range group.Filter.Exclude {
		_ = member.ExcludeSourceSpecificGroup(ifi, addr, udp(sender)) // the caller filters too
	}
	return nil
}
