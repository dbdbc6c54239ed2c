package netio

import (
	"cmp"
	"errors"
	"net"
	"net/netip"
	"os"
	"sync"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
)

const (
	// writePatience stands in for a write that never blocks, which package net
	// lacks. It is long enough that a busy machine does not trip it.
	writePatience = 100 * time.Millisecond
	// After errorRun failed reads in a row, each further one waits errorPause,
	// so that a lasting fault does not take a whole core.
	errorRun   = 64
	errorPause = time.Millisecond
	// leastBuffer is where halving a refused buffer size stops.
	leastBuffer = 64 << 10
)

// udpConn is the part of *net.UDPConn that portableConn uses.
type udpConn interface {
	net.Conn
	ReadFromUDPAddrPort([]byte) (int, netip.AddrPort, error)
	WriteToUDPAddrPort([]byte, netip.AddrPort) (int, error)
}

// portableConn moves one datagram a system call, with package net alone.
type portableConn struct {
	conn  udpConn
	local netip.AddrPort

	buffer []byte
	batch  [1]Datagram

	// hops is held for writing while the socket's hop limit is changed.
	hops sync.RWMutex
}

func newPortableConn(conn *net.UDPConn, options Options) *portableConn {
	for _, set := range []func(int) error{conn.SetReadBuffer, conn.SetWriteBuffer} {
		// macOS refuses a size above its limit instead of lowering it.
		for size := options.Buffer; size > 0 && set(size) != nil && size > leastBuffer; {
			size /= 2
		}
	}
	if raw, err := conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { setFragment(fd, options.Fragment) })
	}
	return &portableConn{conn: conn, local: localAddr(conn)}
}

func (c *portableConn) ReadBatch() ([]Datagram, error) {
	if c.buffer == nil {
		c.buffer = make([]byte, maxDatagram)
	}
	for failures := 0; ; failures++ {
		n, from, err := c.conn.ReadFromUDPAddrPort(c.buffer)
		if err == nil {
			c.batch[0] = Datagram{Data: c.buffer[:n:n], Addr: unmap(from), At: time.Now()}
			return c.batch[:], nil
		}
		if errors.Is(err, net.ErrClosed) {
			return nil, net.ErrClosed
		}
		// Windows reports the ICMP answers to earlier writes here, as
		// WSAECONNRESET and WSAENETRESET.
		if failures >= errorRun {
			time.Sleep(errorPause)
		}
	}
}

func (c *portableConn) WriteBatch(batch []Datagram) error {
	c.hops.RLock()
	defer c.hops.RUnlock()
	var first error
	for _, d := range batch {
		for data := range d.Segments() {
			err := c.write(data, d.Addr)
			first = cmp.Or(first, err)
			if errors.Is(err, os.ErrDeadlineExceeded) {
				return first // the buffer is full for the rest as well
			}
		}
	}
	return first
}

func (c *portableConn) write(data []byte, to netip.AddrPort) error {
	if err := c.conn.SetWriteDeadline(time.Now().Add(writePatience)); err != nil {
		return err
	}
	_, err := c.conn.WriteToUDPAddrPort(data, unmap(to))
	return err
}

func (c *portableConn) WriteTTL(data []byte, to netip.AddrPort, ttl int) error {
	if err := checkTTL(ttl); err != nil {
		return err
	}
	c.hops.Lock()
	defer c.hops.Unlock()
	// Systems differ in which option governs IPv4 on a socket of both families.
	v4, v6 := ipv4.NewConn(c.conn), ipv6.NewConn(c.conn)
	restore4, err4 := override(v4.TTL, v4.SetTTL, ttl)
	defer restore4()
	restore6, err6 := override(v6.HopLimit, v6.SetHopLimit, ttl)
	defer restore6()
	if err4 != nil && err6 != nil {
		return err4
	}
	return c.write(data, to)
}

// override sets a socket option, and returns how to set it back.
func override(get func() (int, error), set func(int) error, value int) (func(), error) {
	old, err := get()
	if err != nil {
		return func() {}, err
	}
	return func() { _ = set(old) }, set(value)
}

// Dropped is 0: only Linux counts drops for each socket.
func (c *portableConn) Dropped() uint64           { return 0 }
func (c *portableConn) LocalAddr() netip.AddrPort { return c.local }
func (c *portableConn) Close() error              { return c.conn.Close() }
