package testenv

import (
	"net"
	"net/netip"
	"runtime"
	"syscall"
	"testing"
)

// FreeAddr returns an address on loopback for a program to listen at. The network is "tcp" or "udp".
func FreeAddr(tb testing.TB, network string) netip.AddrPort {
	tb.Helper()
	// A child that a parallel test starts now would hold the socket open until it
	// has loaded its program. On other systems, package net takes this lock itself.
	if runtime.GOOS == "linux" {
		syscall.ForkLock.RLock()
		defer syscall.ForkLock.RUnlock()
	}
	if network == "udp" {
		conn, err := net.ListenPacket("udp4", "127.0.0.1:0")
		if err != nil {
			tb.Fatal(err)
		}
		defer conn.Close()
		return netip.MustParseAddrPort(conn.LocalAddr().String())
	}
	listener, err := net.Listen("tcp4", "127.0.0.1:0")
	if err != nil {
		tb.Fatal(err)
	}
	defer listener.Close()
	return netip.MustParseAddrPort(listener.Addr().String())
}
