//go:build linux || darwin

package control

import (
	"net"
	"syscall"

	"golang.org/x/sys/unix"
)

// limitUnsent bounds what the kernel holds back, but not what is in flight.
// Call the result before each write: it waits until there is room. Linux would
// block the write itself, but macOS heeds the limit only in poll and kqueue.
// A connection that cannot be limited still works, with more lag on a narrow link.
func limitUnsent(conn net.Conn, bytes int) (awaitRoom func()) {
	system, ok := conn.(syscall.Conn)
	if !ok {
		return func() {}
	}
	raw, err := system.SyscallConn()
	if err != nil {
		return func() {}
	}
	_ = raw.Control(func(fd uintptr) {
		_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, bytes)
	})
	return func() { _ = raw.Write(writable) } // the write that follows meets the same error
}

func writable(fd uintptr) bool {
	ready, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLOUT}}, 0)
	return ready > 0 || err != nil
}
