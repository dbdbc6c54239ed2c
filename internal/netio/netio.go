// Package netio is the one way from the programs to the network, so that the
// same code runs on the system's sockets and on a simulated network.
package netio

import (
	"context"
	"net"
	"net/netip"
	"time"
)

// Network opens sockets. System returns the real one.
type Network interface {
	// ListenUDP binds a socket. The zero Addr means every address of both
	// families, and port 0 any port. The socket never fragments what it sends,
	// unless Options says so.
	ListenUDP(local netip.AddrPort, options Options) (PacketConn, error)
	ListenTCP(local netip.AddrPort) (net.Listener, error)
	// DialTCP connects to host:port.
	DialTCP(ctx context.Context, address string) (net.Conn, error)
	// Addrs lists the addresses of the interfaces that are up, loopback included.
	Addrs() ([]netip.Prefix, error)
}

// Options sets up a UDP socket. The zero value suits one that carries little.
type Options struct {
	// Buffer is the kernel buffer wanted in each direction, in bytes. A socket
	// with one also reads in larger batches.
	Buffer int
	// Fragment lets the system split datagrams that exceed the link's MTU.
	Fragment bool
	// Timestamps has Datagram.At taken by the kernel, where it can.
	Timestamps bool
}

// Datagram is one UDP datagram or, when written with Segment set, a run of them.
type Datagram struct {
	Data []byte
	// Addr is the other end. IPv4 addresses are never mapped into IPv6.
	Addr netip.AddrPort
	// Segment cuts Data into datagrams of this size; the last may be shorter.
	// Data may be of any length. Reads leave it 0.
	Segment int
	// At is the time of arrival.
	At time.Time
}

// Writer sends datagrams.
type Writer interface {
	// WriteBatch never blocks, keeps no Data, and is safe for concurrent use.
	// It drops what cannot be sent, goes on, and returns the first error.
	WriteBatch(batch []Datagram) error
}

// PacketConn is a UDP socket.
type PacketConn interface {
	Writer
	// ReadBatch waits for at least one datagram. The result is valid until the
	// next call. It rides out passing errors, and fails only with net.ErrClosed.
	ReadBatch() ([]Datagram, error)
	// WriteTTL sends one datagram with a hop limit, leaving other writes alone.
	WriteTTL(data []byte, to netip.AddrPort, ttl int) error
	// Dropped counts the datagrams lost so far to a full receive buffer. It is cheap.
	Dropped() uint64
	LocalAddr() netip.AddrPort
	Close() error
}
