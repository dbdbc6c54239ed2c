//go:build unix && !linux

package multicast

import (
	"net"

	"golang.org/x/sys/unix"
)

// prepare shares the port in the way of the BSDs, which give a socket only what it has joined.
func prepare(fd, _ int, _ net.Interface) {
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEPORT, 1)
}
