package netio

import "golang.org/x/sys/windows"

// dontFragment is both IP_DONTFRAGMENT and IPV6_DONTFRAG.
const dontFragment = 14

// setFragment sets the option of both families; a socket may lack either.
func setFragment(fd uintptr, allow bool) {
	if !allow {
		_ = windows.SetsockoptInt(windows.Handle(fd), windows.IPPROTO_IP, dontFragment, 1)
		_ = windows.SetsockoptInt(windows.Handle(fd), windows.IPPROTO_IPV6, dontFragment, 1)
	}
}
