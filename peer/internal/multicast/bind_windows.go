package multicast

import (
	"context"
	"net"
	"net/netip"
)

// bind binds to the wildcard with the port shared, as package net does for a
// group. Windows cannot bind to a group, and gives a socket only those that it has joined.
func bind(group netip.AddrPort, _ net.Interface) (*net.UDPConn, error) {
	network := "udp6"
	if group.Addr().Is4() {
		network = "udp4"
	}
	var config net.ListenConfig
	conn, err := config.ListenPacket(context.Background(), network, group.String())
	if err != nil {
		return nil, err
	}
	udp, _ := conn.(*net.UDPConn) // it is a UDP socket
	return udp, nil
}
