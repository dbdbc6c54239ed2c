package cli

import (
	"fmt"
	"math"
	"net/netip"
	"strconv"
	"strings"

	"charms/protocol"
)

// Rate is a flag such as 50M.
type Rate protocol.Rate

// UnmarshalText refuses a rate so low that its unit must have been forgotten.
func (r *Rate) UnmarshalText(text []byte) error {
	const lowest = 10_000
	rate, err := protocol.ParseRate(string(text))
	if err != nil {
		return err
	}
	if rate < lowest {
		return fmt.Errorf("%s is too little for any stream: add a unit, as in 800k or 50M", rate)
	}
	*r = Rate(rate)
	return nil
}

// Ports is a flag that fixes a peer's five UDP ports. It holds the first.
type Ports uint16

// UnmarshalText reads 5000-5004, or just 5000.
func (p *Ports) UnmarshalText(text []byte) error {
	const more = protocol.Channels - 1
	from, to, ranged := strings.Cut(string(text), "-")
	first, err := strconv.ParseUint(strings.TrimSpace(from), 10, 16)
	if err != nil || first == 0 || first+more > math.MaxUint16 {
		return fmt.Errorf("%q is not a range of five ports, such as 5000-5004", text)
	}
	if ranged && strings.TrimSpace(to) != strconv.FormatUint(first+more, 10) {
		return fmt.Errorf("a peer uses exactly five ports: write %d-%d", first, first+more)
	}
	*p = Ports(first)
	return nil
}

// Listen is a flag that says where a service listens. The zero value leaves that to the service.
type Listen struct {
	// Port is set where only a port was given, and Addr otherwise.
	Port uint16
	Addr netip.AddrPort
	Off  bool
}

// UnmarshalText reads IP:PORT, :PORT for every address, PORT, or off.
func (l *Listen) UnmarshalText(text []byte) error {
	value := strings.ToLower(strings.TrimSpace(string(text)))
	if value == "off" || value == "false" {
		*l = Listen{Off: true}
		return nil
	}
	if port, err := strconv.ParseUint(value, 10, 16); err == nil && port != 0 {
		*l = Listen{Port: uint16(port)}
		return nil
	}
	if port, ok := strings.CutPrefix(value, "localhost:"); ok {
		value = "127.0.0.1:" + port
	} else if strings.HasPrefix(value, ":") {
		value = "0.0.0.0" + value
	}
	addr, err := netip.ParseAddrPort(value)
	if err != nil {
		return fmt.Errorf("%q is not a place to listen: write a port, IP:PORT or off", text)
	}
	*l = Listen{Addr: addr}
	return nil
}

// At returns the address, with ip where only a port was given.
func (l Listen) At(ip netip.Addr) netip.AddrPort {
	if l.Port != 0 {
		return netip.AddrPortFrom(ip, l.Port)
	}
	return l.Addr
}
