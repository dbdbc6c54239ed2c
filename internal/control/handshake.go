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

	"github.com/coder/websocket"
)

// maxResponse bounds the HTTP answer of a server or proxy.
const maxResponse = 64 << 10

// connect opens one WebSocket in three round trips: TCP, TLS and the upgrade.
func (o Options) connect(parent context.Context, server, path string, header http.Header) (*socket, error) {
	ctx, cancel := context.WithTimeout(parent, dialTimeout)
	defer cancel()
	host, _, err := net.SplitHostPort(server)
	if err != nil {
		return nil, err
	}
	proxy, err := proxyFor(server)
	if err != nil {
		return nil, err
	}
	tcp, err := o.Network.DialTCP(ctx, proxy.firstHop(server))
	if err != nil {
		return nil, proxy.unreachable(err)
	}
	stop := context.AfterFunc(ctx, func() { _ = tcp.Close() })

	var ws *websocket.Conn
	var wire *watchedConn
	through, err := proxy.open(tcp, server)
	if err == nil {
		wire = watch(tls.Client(through, o.clientTLS(host)))
		ws, err = upgrade(ctx, wire, "wss://"+server+path, header)
	}
	if !stop() {
		if err == nil {
			_ = ws.CloseNow()
		}
		err = proxy.unreachable(ctx.Err())
	}
	if err != nil {
		_ = tcp.Close()
		return nil, err
	}
	return newSocket(ws, wire, peerIdle), nil
}

func upgrade(ctx context.Context, wire *watchedConn, url string, header http.Header) (*websocket.Conn, error) {
	trip := &upgradeTrip{wire: wire}
	ws, _, err := websocket.Dial(ctx, url, &websocket.DialOptions{
		HTTPClient: &http.Client{Transport: trip},
		HTTPHeader: header,
	})
	if trip.err != nil {
		return nil, trip.err
	}
	return ws, err
}

// upgradeTrip makes one request on a connection that is open already. Unlike
// http.Transport, it starts no goroutine and leaves the connection in our hands.
type upgradeTrip struct {
	wire *watchedConn
	err  error // kept, since the layers above bury it in their own words
}

func (t *upgradeTrip) RoundTrip(request *http.Request) (*http.Response, error) {
	response, rest, err := exchange(t.wire, request)
	switch {
	case errors.Is(err, ErrFingerprint):
		t.err = err
	case err != nil:
		t.err = fmt.Errorf("%w (%w): check that this is the server's TLS port", errUnreachable, err)
	case response.StatusCode == http.StatusServiceUnavailable:
		t.err = ErrStandby
	case response.StatusCode != http.StatusSwitchingProtocols:
		t.err = fmt.Errorf("%w (%s)", ErrRefused, statusOf(response))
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
