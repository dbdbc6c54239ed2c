package portmap

import (
	"errors"
	"net/netip"
	"unsafe"

	"golang.org/x/sys/windows"
)

// defaultGateway returns the gateway of the adapter with the lowest metric.
func defaultGateway() (netip.Addr, error) {
	adapter, err := adapters()
	if err != nil {
		return netip.Addr{}, err
	}
	var best *windows.IpAdapterAddresses
	for ; adapter != nil; adapter = adapter.Next {
		usable := adapter.OperStatus == windows.IfOperStatusUp && adapter.FirstGatewayAddress != nil
		if usable && (best == nil || adapter.Ipv4Metric < best.Ipv4Metric) {
			best = adapter
		}
	}
	if best != nil {
		if gateway, ok := netip.AddrFromSlice(best.FirstGatewayAddress.Address.IP().To4()); ok {
			return gateway, nil
		}
	}
	return netip.Addr{}, errNoGateway
}

// adapters returns the first of a linked list.
func adapters() (*windows.IpAdapterAddresses, error) {
	for size := uint32(16 << 10); ; { // the call sets size to what it needs
		first := (*windows.IpAdapterAddresses)(unsafe.Pointer(&make([]byte, size)[0]))
		err := windows.GetAdaptersAddresses(windows.AF_INET, windows.GAA_FLAG_INCLUDE_GATEWAYS, 0, first, &size)
		if !errors.Is(err, windows.ERROR_BUFFER_OVERFLOW) {
			return first, err
		}
	}
}
