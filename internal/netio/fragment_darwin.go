package netio

import "golang.org/x/sys/unix"

// setFragment sets the option of both families; a socket may lack either.
func setFragment(fd uintptr, allow bool) {
	if !allow {
		_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_DONTFRAG, 1)
		_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_IPV6, unix.IPV6_DONTFRAG, 1)
	}
}
