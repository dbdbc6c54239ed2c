package netio

import (
	"io"
	"net"
	"net/netip"
	"os"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// batchConn moves many datagrams a system call. Its calls never block, so they
// bypass the scheduler: no thread is woken to take over while one runs.
type batchConn struct {
	socket  syscall.RawConn // keeps the descriptor open during a call
	ready   syscall.RawConn // what a read waits on: socket, or an epoll set that holds it
	closers []io.Closer
	local   netip.AddrPort
	v6      bool // an AF_INET6 socket, which takes IPv4 addresses mapped
	options Options

	reader  reader
	sources sources
	dropped atomic.Uint64
	opened  time.Time
	// gsoFrom is how long after opened runs are left to the kernel to cut again.
	gsoFrom atomic.Int64
}

func wrap(conn *net.UDPConn, options Options) PacketConn {
	raw, err := conn.SyscallConn()
	if err != nil {
		return newPortableConn(conn, options)
	}
	c := &batchConn{socket: raw, ready: raw, closers: []io.Closer{conn}, local: localAddr(conn), options: options, opened: time.Now()}
	c.reader.init(c)
	_ = raw.Control(c.configure) // fails on a closed socket, as every later call will
	return c
}

// adopt is wrap for a socket that nobody else holds.
func adopt(conn *net.UDPConn, options Options) PacketConn {
	wrapped := wrap(conn, options)
	if c, ok := wrapped.(*batchConn); ok && options.Buffer > 0 && c.detach() == nil {
		_ = conn.Close()
	}
	return wrapped
}

// configure asks for each feature, and does without those that are refused.
func (c *batchConn) configure(descriptor uintptr) {
	fd := int(descriptor)
	set := func(level, name, value int) bool { return unix.SetsockoptInt(fd, level, name, value) == nil }

	domain, _ := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_DOMAIN)
	c.v6 = domain == unix.AF_INET6
	setFragment(descriptor, c.options.Fragment)
	set(unix.SOL_SOCKET, unix.SO_RXQ_OVFL, 1)
	if c.options.Timestamps {
		set(unix.SOL_SOCKET, unix.SO_TIMESTAMPNS, 1)
	}
	if size := c.options.Buffer; size > 0 {
		if !set(unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, size) {
			set(unix.SOL_SOCKET, unix.SO_RCVBUF, size)
		}
		if !set(unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, size) {
			set(unix.SOL_SOCKET, unix.SO_SNDBUF, size)
		}
		set(unix.SOL_UDP, unix.UDP_GRO, 1)
	}
	if c.local.Addr().IsUnspecified() {
		set(unix.IPPROTO_IP, unix.IP_PKTINFO, 1)
		set(unix.IPPROTO_IPV6, unix.IPV6_RECVPKTINFO, 1)
	}
	// A kernel that does not know the option would send a run as one datagram.
	if _, err := unix.GetsockoptInt(fd, unix.SOL_UDP, unix.UDP_SEGMENT); err != nil {
		c.gsoFrom.Store(never)
	}
}

// detach moves to a copy of the descriptor that Go's poller does not know.
// That poller also asks to hear when a socket can be written, which wakes a
// thread for every datagram sent. It watches instead an epoll set in which the
// socket reports input alone.
func (c *batchConn) detach() error {
	var fd int
	var dupErr error
	if err := c.socket.Control(func(old uintptr) { fd, dupErr = unix.FcntlInt(old, unix.F_DUPFD_CLOEXEC, 0) }); err != nil {
		return err
	}
	if dupErr != nil {
		return dupErr
	}
	set, err := watchInput(fd)
	if err != nil {
		_ = unix.Close(fd)
		return err
	}
	// os.NewFile leaves a blocking descriptor out of the poller. Every call
	// passes MSG_DONTWAIT.
	_ = unix.SetNonblock(fd, false)
	socket := os.NewFile(uintptr(fd), "udp")
	c.socket, _ = socket.SyscallConn() // fails only on a nil file
	c.ready, _ = set.SyscallConn()
	c.closers = []io.Closer{set, socket}
	return nil
}

func watchInput(fd int) (*os.File, error) {
	set, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, err
	}
	if err = unix.EpollCtl(set, unix.EPOLL_CTL_ADD, fd, &unix.EpollEvent{Events: unix.EPOLLIN}); err == nil {
		err = unix.SetNonblock(set, true)
	}
	if err != nil {
		_ = unix.Close(set)
		return nil, err
	}
	return os.NewFile(uintptr(set), "epoll"), nil
}

func (c *batchConn) Dropped() uint64           { return c.dropped.Load() }
func (c *batchConn) LocalAddr() netip.AddrPort { return c.local }

func (c *batchConn) Close() error {
	var result error
	for _, closer := range c.closers {
		if closer.Close() != nil {
			result = net.ErrClosed
		}
	}
	return result
}
