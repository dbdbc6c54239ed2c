package netio

import (
	"context"
	"fmt"
	"iter"
	"net"
	"net/netip"
)

// maxDatagram holds any UDP payload.
const maxDatagram = 1 << 16

// System returns the operating system's network.
func System() Network { return system{} }

// Wrap gives batched reads and writes to a socket that the caller has set up,
// such as one that has joined a multicast group. The caller may go on changing
// its socket options, but must not read from it or set deadlines. Closing
// either closes both.
func Wrap(conn *net.UDPConn, options Options) PacketConn { return wrap(conn, options) }

// Segments yields the datagrams that d stands for.
func (d Datagram) Segments() iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		data := d.Data
		for d.Segment > 0 && len(data) > d.Segment {
			if !yield(data[:d.Segment:d.Segment]) {
				return
			}
			data = data[d.Segment:]
		}
		yield(data[:len(data):len(data)])
	}
}

type system struct{}

func (system) ListenUDP(local netip.AddrPort, options Options) (PacketConn, error) {
	local = unmap(local)
	conn, err := net.ListenUDP("udp"+family(local.Addr()), net.UDPAddrFromAddrPort(local))
	if err != nil {
		return nil, err
	}
	return adopt(conn, options), nil
}

func (system) ListenTCP(local netip.AddrPort) (net.Listener, error) {
	local = unmap(local)
	listener, err := net.ListenTCP("tcp"+family(local.Addr()), net.TCPAddrFromAddrPort(local))
	if err != nil {
		return nil, err
	}
	return listener, nil
}

func (system) DialTCP(ctx context.Context, address string) (net.Conn, error) {
	var dialer net.Dialer
	return dialer.DialContext(ctx, "tcp", address)
}

func (system) Addrs() ([]netip.Prefix, error) {
	interfaces, err := net.Interfaces()
	if err != nil {
		return nil, fmt.Errorf("listing the network interfaces: %w", err)
	}
	var prefixes []netip.Prefix
	for _, ifi := range interfaces {
		if ifi.Flags&net.FlagUp == 0 {
			continue
		}
		addrs, err := ifi.Addrs()
		if err != nil {
			continue // it has just gone away
		}
		for _, addr := range addrs {
			if prefix, err := netip.ParsePrefix(addr.String()); err == nil {
				prefixes = append(prefixes, prefix)
			}
		}
	}
	return prefixes, nil
}

// family is the suffix of the network name. With none, package net binds both
// families, or IPv4 alone on a machine without IPv6.
func family(addr netip.Addr) string {
	switch {
	case addr.Is4():
		return "4"
	case addr.Is6():
		return "6"
	}
	return ""
}

func unmap(a netip.AddrPort) netip.AddrPort { return netip.AddrPortFrom(a.Addr().Unmap(), a.Port()) }

func localAddr(conn *net.UDPConn) netip.AddrPort {
	addr, _ := conn.LocalAddr().(*net.UDPAddr)
	return unmap(addr.AddrPort())
}

func checkTTL(ttl int) error {
	if ttl < 1 || ttl > 255 {
		return fmt.Errorf("hop limit %d is not between 1 and 255", ttl)
	}
	return nil
}
