package control

import (
	"bufio"
	"context"
	"fmt"
	"net"
	"net/http"
	"strings"

	"github.com/coder/websocket"
	"golang.org/x/time/rate"

	"charms/protocol"
)

const (
	// The server ends a connection that sends more bytes than this. A tunnel has
	// room for a dish that sends several streams through it.
	controlPerSecond, tunnelPerSecond, byteBurst = 1 << 20, 16 << 20, 16 << 20
	// Small things count as this many bytes more, since each costs a system call
	// or a change of goroutine: a ping or pong, and a tunnel's message or datagram.
	pingCost, frameCost = 4 << 10, 256
)

// Accept turns a request for ControlPath into a Conn, which may outlive the
// handler. On failure it has answered the request. A server that is on standby
// answers 503 instead, and the peer goes on to the next.
func Accept(w http.ResponseWriter, r *http.Request) (*Conn, error) {
	s, err := accept(w, r, rate.NewLimiter(controlPerSecond, byteBurst))
	if err != nil {
		return nil, err
	}
	return newConn(s, "", serverInbox, strangerLimit), nil
}

// TunnelCookie returns the cookie that a request for TunnelPath shows. Check it
// before AcceptTunnel, and answer 401 or 403 if it is wrong.
func TunnelCookie(r *http.Request) protocol.Secret {
	cookie, ok := strings.CutPrefix(r.Header.Get("Authorization"), bearer)
	if !ok {
		return ""
	}
	return protocol.Secret(cookie)
}

// AcceptTunnel turns a request for TunnelPath into a Tunnel, which may outlive
// the handler. On failure it has answered the request. Only the last resort,
// which feeds every host that has a tunnel, may send without limit.
func AcceptTunnel(w http.ResponseWriter, r *http.Request, role protocol.NodeRole) (*Tunnel, error) {
	var allowance *rate.Limiter
	if role != protocol.RoleLastResort {
		allowance = rate.NewLimiter(tunnelPerSecond, byteBurst)
	}
	s, err := accept(w, r, allowance)
	if err != nil {
		return nil, err
	}
	return newTunnel(s), nil
}

func accept(w http.ResponseWriter, r *http.Request, allowance *rate.Limiter) (*socket, error) {
	taker := &hijacker{ResponseWriter: w}
	ws, err := websocket.Accept(taker, r, &websocket.AcceptOptions{
		OnPingReceived: func(context.Context, []byte) bool { return taker.wire.charge(pingCost) },
		OnPongReceived: func(context.Context, []byte) { taker.wire.charge(pingCost) },
	})
	if err != nil {
		return nil, fmt.Errorf("not a request from a peer: %w", err)
	}
	taker.wire.allowance = allowance
	return newSocket(ws, taker.wire, serverIdle), nil
}

// hijacker keeps hold of the connection that the WebSocket takes over.
type hijacker struct {
	http.ResponseWriter
	wire *watchedConn
}

func (h *hijacker) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	conn, buffers, err := http.NewResponseController(h.ResponseWriter).Hijack()
	if err != nil {
		return nil, nil, err
	}
	h.wire = watch(conn)
	h.wire.frames = new(frameCheck)
	early, _ := buffers.Peek(buffers.Reader.Buffered())
	h.wire.frames.admits(early) // if not, the first read fails
	return h.wire, buffers, nil
}
