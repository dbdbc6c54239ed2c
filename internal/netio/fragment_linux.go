package netio

import "golang.org/x/sys/unix"

// setFragment sets the option of both families; a socket may lack either.
// PROBE sets DF but ignores the path MTU that the kernel has learnt from ICMP:
// links find their own, and a forged message cannot lower it.
func setFragment(fd uintptr, allow bool) {
	v4, v6 := unix.IP_PMTUDISC_PROBE, unix.IPV6_PMTUDISC_PROBE
	if allow {
		v4, v6 = unix.IP_PMTUDISC_DONT, unix.IPV6_PMTUDISC_WANT
	}
	_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, v4)
	_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_IPV6, unix.IPV6_MTU_DISCOVER, v6)
}
