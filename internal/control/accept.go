package control

import (
	"bufio"
	"fmt"
	"net"
	"net/http"
	"strings"

	"github.com/coder/websocket"

	"charms/protocol"
)

// Accept turns a request for ControlPath into a Conn, which may outlive the
// handler. On failure it has answered the request. A server that is on standby
// answers 503 instead, and the peer goes on to the next.
func Accept(w http.ResponseWriter, r *http.Request) (*Conn, error) {
	s, err := accept(w, r)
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
// the handler. On failure it has answered the request.
func AcceptTunnel(w http.ResponseWriter, r *http.Request) (*Tunnel, error) {
	s, err := accept(w, r)
	if err != nil {
		return nil, err
	}
	return newTunnel(s), nil
}

func accept(w http.ResponseWriter, r *http.Request) (*socket, error) {
	taker := &hijacker{ResponseWriter: w}
	ws, err := websocket.Accept(taker, r, nil)
	if err != nil {
		return nil, fmt.Errorf("not a request from a peer: %w", err)
	}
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
	return h.wire, buffers, nil
}
