package portmap

import (
	"encoding/binary"
	"fmt"
	"math"
	"net/netip"
	"os"
	"strings"
)

func defaultGateway() (netip.Addr, error) {
	table, err := os.ReadFile("/proc/net/route")
	if err != nil {
		return netip.Addr{}, err
	}
	return gatewayIn(string(table))
}

// gatewayIn returns the gateway of the default route with the lowest metric.
func gatewayIn(table string) (best netip.Addr, err error) {
	lowest, err := int64(math.MaxInt64), errNoGateway
	for line := range strings.Lines(table) {
		var name string
		var destination, gateway, flags, mask uint32
		var references, uses, metric int64
		_, malformed := fmt.Sscanf(line, "%s %x %x %x %d %d %d %x", &name, &destination, &gateway, &flags, &references, &uses, &metric, &mask)
		if malformed == nil && mask == 0 && gateway != 0 && metric < lowest {
			best, lowest, err = netip.AddrFrom4([4]byte(binary.NativeEndian.AppendUint32(nil, gateway))), metric, nil
		}
	}
	return best, err
}
