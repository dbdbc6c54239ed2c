//go:build !linux

package netio

import "net"

func wrap(conn *net.UDPConn, options Options) PacketConn  { return newPortableConn(conn, options) }
func adopt(conn *net.UDPConn, options Options) PacketConn { return newPortableConn(conn, options) }
