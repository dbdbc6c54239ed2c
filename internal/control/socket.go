// Package control connects a peer to the server: XML messages over WebSocket
// over TLS, and a tunnel for datagrams where UDP is blocked.
//
//	Send ─► bounded queue ─► writer ─► WebSocket ─► reader ─► Receive
//	                        keepalive ──┘
//
// The writer runs only while something is queued, and the keepalive is a timer,
// so an idle connection costs one goroutine.
package control

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/coder/websocket"
	"golang.org/x/time/rate"

	"charms/internal/contain"
)

// The routes on the server's TLS port.
const (
	ControlPath = "/charms/v1/control"
	TunnelPath  = "/charms/v1/tunnel"
)

const (
	// A peer pings after peerIdle of silence. The server waits longer, so that
	// one ping serves both ends.
	peerIdle   = 5 * time.Second
	serverIdle = 8 * time.Second
	// deadAfter is the least silence that ends a connection. A far one gets
	// more, up to longestSilence.
	deadAfter, longestSilence = 15 * time.Second, time.Minute
)

// Why a connection ended.
var (
	errClosed = fmt.Errorf("the connection was closed: %w", net.ErrClosed)
	errSilent = errors.New("the other end has fallen silent")
	errFlood  = errors.New("the other end sends too much")
	errSlow   = errors.New("the other end does not read what it is sent")
)

// hungUp is io.EOF in plain words.
type hungUp struct{}

func (hungUp) Error() string { return "the other end closed the connection" }
func (hungUp) Unwrap() error { return io.EOF }

// watchedConn notes when bytes last arrived. Counting bytes rather than
// messages keeps a large message on a slow link from looking like silence.
type watchedConn struct {
	net.Conn
	opened time.Time
	heard  atomic.Int64 // a time.Duration since opened
	// allowance, if set, is in bytes. A connection that exceeds it is cut.
	allowance *rate.Limiter
	flooded   atomic.Bool
	// frames is nil on a peer, where the HTTP answer comes this way too.
	frames *frameCheck
}

func watch(conn net.Conn) *watchedConn { return &watchedConn{Conn: conn, opened: time.Now()} }

func (c *watchedConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if n > 0 {
		c.touch()
	}
	if !c.charge(n) {
		return 0, errFlood
	}
	if c.frames != nil && !c.frames.admits(p[:n]) {
		return 0, errOversized
	}
	return n, err
}

// charge takes bytes from the allowance, and reports whether that has held so far.
func (c *watchedConn) charge(bytes int) bool {
	if c.allowance != nil && !c.allowance.AllowN(time.Now(), bytes) {
		c.flooded.Store(true)
	}
	return !c.flooded.Load()
}

// Close skips TLS's closing alert, which can block. WebSocket frames show
// by themselves whether they are whole.
func (c *watchedConn) Close() error { return c.transport().Close() }

func (c *watchedConn) touch() { c.heard.Store(int64(time.Since(c.opened))) }

func (c *watchedConn) silence() time.Duration {
	return time.Since(c.opened) - time.Duration(c.heard.Load())
}

// transport returns the TCP connection under all layers of TLS.
func (c *watchedConn) transport() net.Conn {
	conn := c.Conn
	for {
		layer, ok := conn.(*tls.Conn)
		if !ok {
			return conn
		}
		conn = layer.NetConn()
	}
}

// socket is what Conn and Tunnel share: a WebSocket, its keepalive and its end.
type socket struct {
	ws   *websocket.Conn
	wire *watchedConn
	idle time.Duration
	way  Way
	// roundTrip is the latest measured, as a time.Duration, or 0.
	roundTrip atomic.Int64

	life      context.Context
	end       context.CancelCauseFunc
	keepalive *time.Timer
	// held is set while the reader waits for the owner, and so hears nothing.
	held atomic.Bool
}

func newSocket(ws *websocket.Conn, wire *watchedConn, idle time.Duration) *socket {
	s := &socket{ws: ws, wire: wire, idle: idle}
	s.life, s.end = context.WithCancelCause(context.Background())
	wire.touch()
	// The timer is armed only once it is stored, since check uses it.
	s.keepalive = time.AfterFunc(time.Hour, s.check)
	s.keepalive.Reset(idle)
	return s
}

func (s *socket) check() {
	if s.life.Err() != nil {
		return
	}
	if s.held.Load() {
		s.wire.touch()
	}
	silence := s.wire.silence()
	if silence < s.idle {
		s.keepalive.Reset(s.idle - silence)
		return
	}
	limit := min(max(deadAfter, s.idle+lossyRoundTrips*s.RoundTrip()), longestSilence)
	if silence >= limit {
		s.fail(errSilent)
		return
	}
	ctx, cancel := context.WithTimeout(s.life, limit-silence)
	defer cancel()
	if _, err := s.Ping(ctx); err != nil && ctx.Err() == nil {
		// The ping could not be sent, and the reader is about to learn why.
		s.keepalive.Reset(time.Second)
		return
	}
	s.keepalive.Reset(0)
}

// fail ends the connection without blocking. The first cause is kept.
func (s *socket) fail(cause error) {
	if errors.Is(cause, io.EOF) || websocket.CloseStatus(cause) == websocket.StatusNormalClosure {
		cause = hungUp{}
	}
	s.end(cause)
	s.keepalive.Stop()
	_ = s.wire.Close()
}

// readAll is the reader: it passes on each message until the connection ends.
func (s *socket) readAll(handle func(websocket.MessageType, []byte) error) {
	defer func() { _ = s.ws.CloseNow() }()
	for s.life.Err() == nil {
		kind, data, err := s.ws.Read(context.Background())
		if err == nil {
			err = contain.Run(nil, "a connection", func() error { return handle(kind, data) })
		}
		if err != nil {
			s.fail(err)
		}
	}
}

// deliver waits until the owner has room for item, or the connection ends.
func deliver[T any](s *socket, inbox chan<- T, item T) {
	select {
	case inbox <- item:
		return
	default:
	}
	s.held.Store(true)
	select {
	case inbox <- item:
	case <-s.life.Done():
	}
	s.wire.touch()
	s.held.Store(false)
}

// take returns the next item. The reader closes inbox, so whatever arrived
// before the end of the connection is still returned.
func take[T any](ctx context.Context, s *socket, inbox <-chan T) (item T, err error) {
	select {
	case item, open := <-inbox:
		if !open {
			return item, s.Err()
		}
		return item, nil
	case <-ctx.Done():
		return item, ctx.Err()
	}
}

// Ping measures the round trip to the other end.
func (s *socket) Ping(ctx context.Context) (time.Duration, error) {
	start := time.Now()
	if err := s.ws.Ping(ctx); err != nil {
		return 0, fmt.Errorf("no answer to a ping: %w", err)
	}
	took := time.Since(start)
	s.roundTrip.Store(int64(took))
	return took, nil
}

// RoundTrip is the latest that a ping or the dialling has measured, or 0.
func (s *socket) RoundTrip() time.Duration { return time.Duration(s.roundTrip.Load()) }

// Way says how a node has reached the server.
func (s *socket) Way() Way { return s.way }

// CloseNow ends the connection at once, and drops what is queued. It never blocks.
func (s *socket) CloseNow() { s.fail(errClosed) }

// Done is closed when the connection has ended.
func (s *socket) Done() <-chan struct{} { return s.life.Done() }

// Err says why the connection ended, and is nil until then.
func (s *socket) Err() error { return context.Cause(s.life) }

// LocalAddr is this end of the TCP connection.
func (s *socket) LocalAddr() netip.AddrPort { return addrPortOf(s.wire.LocalAddr()) }

func addrPortOf(addr net.Addr) netip.AddrPort {
	parsed, _ := netip.ParseAddrPort(addr.String())
	return netip.AddrPortFrom(parsed.Addr().Unmap(), parsed.Port())
}
