package portmap

import (
	"net/netip"
	"syscall"

	"golang.org/x/net/route"
	"golang.org/x/sys/unix"
)

func defaultGateway() (netip.Addr, error) {
	table, err := route.FetchRIB(syscall.AF_INET, route.RIBTypeRoute, 0)
	if err != nil {
		return netip.Addr{}, err
	}
	messages, err := route.ParseRIB(route.RIBTypeRoute, table)
	if err != nil {
		return netip.Addr{}, err
	}
	for _, message := range messages {
		// Each interface has a default route of its own scope; the system's has none.
		m, ok := message.(*route.RouteMessage)
		if !ok || m.Flags&(unix.RTF_GATEWAY|unix.RTF_IFSCOPE) != unix.RTF_GATEWAY || len(m.Addrs) <= unix.RTAX_GATEWAY {
			continue
		}
		destination, _ := m.Addrs[unix.RTAX_DST].(*route.Inet4Addr)
		gateway, _ := m.Addrs[unix.RTAX_GATEWAY].(*route.Inet4Addr)
		if destination != nil && gateway != nil && destination.IP == [4]byte{} {
			return netip.AddrFrom4(gateway.IP), nil
		}
	}
	return netip.Addr{}, errNoGateway
}
