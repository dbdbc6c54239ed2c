package control

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"net/http"
	"time"

	"github.com/coder/websocket"
)

// maxResponse bounds the HTTP answer of a server or proxy.
const maxResponse = 64 << 10

// Way says what stands between a node and the server.
type Way struct {
	Proxy bool
	// Inspected is set where the certificate was not the invite's, but one that the system trusts.
	Inspected bool
}

// handshake is one try at one server.
type handshake struct {
	Options
	server, path string
	header       http.Header
	proxy        proxy
	// unmarked leaves pinnedMark out.
	unmarked bool

	// What the try came to: whether TLS was begun, and the key in the invite shown.
	begun, pinned bool
}

// connect opens one WebSocket, and tries at once what else may work when it is refused.
func (o Options) connect(ctx context.Context, server, path string, header http.Header) (*socket, error) {
	proxy, err := o.proxyFor(server)
	if err != nil {
		return nil, err
	}
	h := handshake{Options: o, server: server, path: path, header: header, proxy: proxy}
	s, err := h.try(ctx)
	if errors.Is(err, errLogin) && len(proxy.logins) > 1 {
		h.proxy.logins = proxy.logins[1:]
		s, err = h.try(ctx)
	}
	// A proxy that passes the mark on is shown the server's own key, which it does not trust.
	if err != nil && o.SystemRoots && h.begun && !h.pinned && ctx.Err() == nil {
		h.unmarked = true
		s, err = h.try(ctx)
	}
	return s, err
}

// try takes three round trips: TCP, TLS and the upgrade.
func (h *handshake) try(parent context.Context) (*socket, error) {
	host, _, err := net.SplitHostPort(h.server)
	if err != nil {
		return nil, err
	}
	began := time.Now()
	dialling, cancel := context.WithTimeout(parent, min(h.patience(), longestConnect))
	defer cancel()
	tcp, err := h.Network.DialTCP(dialling, h.proxy.firstHop(h.server))
	if err != nil {
		return nil, h.proxy.unreachable(err)
	}
	ctx, cancel := context.WithTimeout(parent, h.patience()+lossyRoundTrips*time.Since(began))
	defer cancel()
	stop := context.AfterFunc(ctx, func() { _ = tcp.Close() })

	var ws *websocket.Conn
	var wire *watchedConn
	through, err := h.proxy.open(tcp, h.server)
	if err == nil {
		h.begun, began = true, time.Now()
		wire = watch(tls.Client(through, h.clientTLS(host)))
		ws, err = h.upgrade(ctx, wire)
	}
	if !stop() {
		if err == nil {
			_ = ws.CloseNow()
		}
		err = h.proxy.unreachable(ctx.Err())
	}
	if err != nil {
		_ = tcp.Close()
		return nil, err
	}
	s := newSocket(ws, wire, peerIdle)
	s.way = Way{Proxy: h.proxy.used(), Inspected: !h.pinned}
	s.roundTrip.Store(int64(time.Since(began) / 2))
	return s, nil
}

func (h *handshake) clientTLS(host string) *tls.Config {
	protocols := []string{"http/1.1", pinnedMark}
	if h.unmarked {
		protocols = protocols[:1]
	}
	return &tls.Config{
		ServerName: host,
		MinVersion: tls.VersionTLS12,
		NextProtos: protocols,
		// Without a post-quantum share, the hello is cheap and fits one packet on any path.
		CurvePreferences: []tls.CurveID{tls.X25519, tls.CurveP256},
		// The usual check is replaced by verify, not dropped.
		InsecureSkipVerify: true,
		VerifyConnection: func(state tls.ConnectionState) (err error) {
			h.pinned, err = h.verify(host, state.PeerCertificates, h.proxy.used())
			return err
		},
	}
}

func (h *handshake) upgrade(ctx context.Context, wire *watchedConn) (*websocket.Conn, error) {
	trip := &upgradeTrip{handshake: h, wire: wire}
	ws, _, err := websocket.Dial(ctx, "wss://"+h.server+h.path, &websocket.DialOptions{
		HTTPClient: &http.Client{Transport: trip},
		HTTPHeader: h.header,
	})
	if trip.err != nil {
		return nil, trip.err
	}
	return ws, err
}

// upgradeTrip makes one request on a connection that is open already. Unlike
// http.Transport, it starts no goroutine and leaves the connection in our hands.
type upgradeTrip struct {
	handshake *handshake
	wire      *watchedConn
	err       error // kept, since the layers above bury it in their own words
}

func (t *upgradeTrip) RoundTrip(request *http.Request) (*http.Response, error) {
	response, rest, err := exchange(t.wire, request)
	switch {
	case errors.Is(err, ErrFingerprint):
		t.err = err
	case err != nil:
		t.err = fmt.Errorf("%w (%w): check that this is the server's TLS port", errUnreachable, err)
	case response.StatusCode != http.StatusSwitchingProtocols:
		t.err = refusal(response, t.handshake.pinned)
	default:
		response.Body = struct {
			io.Reader
			io.WriteCloser
		}{rest, t.wire}
		return response, nil
	}
	return nil, t.err
}

// exchange returns the head of the response, and a reader of all that follows it.
func exchange(conn net.Conn, request *http.Request) (*http.Response, *bufio.Reader, error) {
	if err := request.Write(conn); err != nil {
		return nil, nil, err
	}
	limited := &io.LimitedReader{R: conn, N: maxResponse}
	rest := bufio.NewReaderSize(limited, 512)
	response, err := http.ReadResponse(rest, request)
	limited.N = math.MaxInt64
	return response, rest, err
}

// statusOf uses none of the other end's own words.
func statusOf(response *http.Response) string {
	return fmt.Sprintf("HTTP %d %s", response.StatusCode, http.StatusText(response.StatusCode))
}
