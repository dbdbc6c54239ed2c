package portmap

import (
	"errors"
	"fmt"
	"net/netip"

	"charms/internal/netio"
)

var errNoGateway = errors.New("this machine has no default route for IPv4")

// DefaultRoute returns the system's way to its router. Any other network,
// such as a test's, has none: the system's gateway is not on it.
func DefaultRoute(network netio.Network) (Route, error) {
	if network != netio.System() {
		return Route{}, errNoGateway
	}
	gateway, err := defaultGateway()
	if err != nil {
		return Route{}, err
	}
	prefixes, err := network.Addrs()
	if err != nil {
		return Route{}, err
	}
	return routeTo(gateway, prefixes)
}

func routeTo(gateway netip.Addr, interfaces []netip.Prefix) (Route, error) {
	for _, prefix := range interfaces {
		if prefix.Contains(gateway) {
			return Route{Local: prefix.Addr(), Gateway: gateway}, nil
		}
	}
	return Route{}, fmt.Errorf("the gateway %v is on none of this machine's networks", gateway)
}
