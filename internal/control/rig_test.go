package control

import (
	"crypto/tls"
	"log/slog"
	"net/http"
	"net/netip"
	"reflect"
	"testing"
	"testing/synctest"
	"time"

	"charms/internal/simnet"
	"charms/protocol"
)

const testCookie = "the-cookie"

// rig is a server and a peer's machine on a simulated internet.
type rig struct {
	*testing.T
	internet *simnet.Internet
	key      tls.Certificate
	peer     *simnet.Machine
	options  Options
	role     protocol.NodeRole // of whoever opens a tunnel
	conns    chan *Conn
	tunnels  chan *Tunnel
}

// simulate runs a test in virtual time, which also fails if a goroutine is left over.
func simulate(t *testing.T, roundTrip time.Duration, test func(*rig)) {
	t.Setenv("HTTPS_PROXY", "")
	t.Setenv("https_proxy", "")
	t.Setenv("NO_PROXY", "")
	t.Setenv("no_proxy", "")
	synctest.Test(t, func(t *testing.T) {
		// The last cleanup lets whatever is closing finish.
		t.Cleanup(func() { time.Sleep(time.Minute) })
		r := &rig{T: t, internet: simnet.New(1), key: newTestKey(t), conns: make(chan *Conn, 8), tunnels: make(chan *Tunnel, 8)}
		r.peer = r.internet.Machine(simnet.SiteConfig{NAT: simnet.UDPBlocked, Link: simnet.Link{Delay: roundTrip / 2}})
		r.options = Options{
			Network:     r.peer,
			Servers:     []string{r.serve(ServerTLS(r.key, nil), r.accept)},
			Fingerprint: protocol.FingerprintOf(r.key.Leaf),
		}
		test(r)
	})
}

func newTestKey(t testing.TB) tls.Certificate {
	t.Helper()
	data, err := NewKey()
	if err != nil {
		t.Fatal(err)
	}
	key, err := LoadKey(data)
	if err != nil {
		t.Fatal(err)
	}
	return key
}

// serve starts a web server on a new machine, in plain HTTP without config.
func (r *rig) serve(config *tls.Config, handler http.HandlerFunc) (address string) {
	machine := r.internet.Machine(simnet.SiteConfig{})
	addr := netip.AddrPortFrom(machine.Addr(), 7443)
	listener, err := machine.ListenTCP(addr)
	if err != nil {
		r.Fatal(err)
	}
	if config != nil {
		listener = tls.NewListener(listener, config)
	}
	server := &http.Server{Handler: handler, ErrorLog: slog.NewLogLogger(slog.DiscardHandler, slog.LevelError)}
	go func() { _ = server.Serve(listener) }()
	r.Cleanup(func() { _ = server.Close() })
	return addr.String()
}

func (r *rig) accept(w http.ResponseWriter, request *http.Request) {
	if request.URL.Path == ControlPath {
		if conn, err := Accept(w, request); err == nil {
			r.Cleanup(conn.CloseNow)
			r.conns <- conn
		}
	} else if TunnelCookie(request) != testCookie {
		w.WriteHeader(http.StatusForbidden)
	} else if tunnel, err := AcceptTunnel(w, request, r.role); err == nil {
		r.Cleanup(tunnel.Close)
		r.tunnels <- tunnel
	}
}

// connect returns the two ends of a control connection.
func (r *rig) connect() (peer, server *Conn) {
	r.Helper()
	peer, err := Dial(r.Context(), r.options)
	if err != nil {
		r.Fatal(err)
	}
	r.Cleanup(peer.CloseNow)
	return peer, <-r.conns
}

func (r *rig) expect(conn *Conn, want protocol.Body) {
	r.Helper()
	if got, err := conn.Receive(r.Context()); err != nil || !reflect.DeepEqual(got, want) {
		r.Fatalf("got %.200v, %v; want %T", got, err, want)
	}
}
