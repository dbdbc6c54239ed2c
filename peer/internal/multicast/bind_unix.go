//go:build unix

package multicast

import (
	"net"
	"net/netip"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// bind binds to the group itself, which keeps out other groups and unicast on
// the same port. Package net would bind to the wildcard instead.
func bind(group netip.AddrPort, ifi net.Interface) (*net.UDPConn, error) {
	family, port := unix.AF_INET6, int(group.Port())
	var local unix.Sockaddr = &unix.SockaddrInet6{Addr: group.Addr().As16(), Port: port, ZoneId: scope(group.Addr(), ifi)}
	if group.Addr().Is4() {
		family, local = unix.AF_INET, &unix.SockaddrInet4{Addr: group.Addr().As4(), Port: port}
	}
	fd, err := newSocket(family)
	if err != nil {
		return nil, err
	}
	file := os.NewFile(uintptr(fd), "multicast")
	defer func() { _ = file.Close() }()

	// A refusal to share the port shows in the bind, if it matters.
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1)
	prepare(fd, family, ifi)
	if err := unix.Bind(fd, local); err != nil {
		return nil, os.NewSyscallError("bind", err)
	}
	conn, err := net.FilePacketConn(file)
	if err != nil {
		return nil, err
	}
	udp, _ := conn.(*net.UDPConn) // it is a UDP socket
	return udp, nil
}

// scope is the zone that a group needs when it means something else on every link.
func scope(group netip.Addr, ifi net.Interface) uint32 {
	if group.IsLinkLocalMulticast() || group.IsInterfaceLocalMulticast() {
		return uint32(ifi.Index)
	}
	return 0
}

func newSocket(family int) (int, error) {
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	fd, err := unix.Socket(family, unix.SOCK_DGRAM, unix.IPPROTO_UDP)
	if err != nil {
		return 0, os.NewSyscallError("socket", err)
	}
	unix.CloseOnExec(fd)
	return fd, nil
}
