//go:build !linux && !darwin

package control

import "net"

// limitUnsent shrinks the whole send buffer, for want of a finer limit. That
// holds what is in flight too, so it is left room for 10 Mbit/s at 200 ms.
func limitUnsent(conn net.Conn, bytes int) (awaitRoom func()) {
	const inFlight = 256 << 10
	if tcp, ok := conn.(*net.TCPConn); ok {
		_ = tcp.SetWriteBuffer(bytes + inFlight)
	}
	return func() {}
}
