package mesh

import (
	"context"
	"crypto/tls"
	"errors"
	"net/http"
	"net/netip"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"charms/internal/control"
	"charms/internal/netio"
	"charms/internal/simnet"
	"charms/protocol"
)

// exchange is a server that passes each tunnel's frames to the other tunnel.
type exchange struct {
	options control.Options
	mu      sync.Mutex
	tunnels map[*control.Tunnel]bool
}

func (w *world) exchange() *exchange {
	key, err := control.NewKey()
	if err != nil {
		w.t.Fatal(err)
	}
	certificate, err := control.LoadKey(key)
	if err != nil {
		w.t.Fatal(err)
	}
	at := netip.AddrPortFrom(w.server.Addr(), 7443)
	listener, err := w.server.ListenTCP(at)
	if err != nil {
		w.t.Fatal(err)
	}
	x := &exchange{
		options: control.Options{Servers: []string{at.String()}, Fingerprint: protocol.FingerprintOf(certificate.Leaf)},
		tunnels: map[*control.Tunnel]bool{},
	}
	server := &http.Server{Handler: x}
	go func() { _ = server.Serve(tls.NewListener(listener, control.ServerTLS(certificate, nil))) }()
	w.t.Cleanup(func() {
		server.Close()
		x.dropAll()
	})
	return x
}

func (x *exchange) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	tunnel, err := control.AcceptTunnel(w, r, protocol.RoleHost)
	if err != nil {
		return
	}
	defer tunnel.Close()
	x.mu.Lock()
	x.tunnels[tunnel] = true
	x.mu.Unlock()
	for {
		id, data, err := tunnel.Receive(context.Background())
		if err != nil {
			break
		}
		for _, other := range x.open() {
			if other != tunnel {
				other.Send(id, data)
			}
		}
	}
	x.mu.Lock()
	delete(x.tunnels, tunnel)
	x.mu.Unlock()
}

func (x *exchange) open() (list []*control.Tunnel) {
	x.mu.Lock()
	defer x.mu.Unlock()
	for tunnel := range x.tunnels {
		list = append(list, tunnel)
	}
	return list
}

func (x *exchange) dropAll() {
	for _, tunnel := range x.open() {
		tunnel.Close()
	}
}

func (w *world) tunnelPeer(x *exchange, kind simnet.NAT) *node {
	machine, options := w.Machine(simnet.SiteConfig{NAT: kind, Link: near}), x.options
	options.Network = machine
	return classified(w.start(machine, Config{DialTunnel: func(ctx context.Context) (*control.Tunnel, error) {
		return control.DialTunnel(ctx, options, "cookie")
	}}))
}

func tunnelled(s *protocol.Session) { s.Tunnel = true }

func TestBlockedUDPTakesTheTunnelAtOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 1, 2)
		x := w.exchange()
		relayer, host := w.tunnelPeer(x, simnet.Open), w.tunnelPeer(x, simnet.UDPBlocked)
		id := w.open(relayer, host, tunnelled)
		w.await(200*time.Millisecond, relayer, host, id, protocol.PathTunnel, 1)
		w.carries(relayer, host, id, 1)

		run := []netio.Datagram{{Data: []byte("\x80one\x80two\x803"), Segment: 4}}
		if err := relayer.end(id).routes.Channels[0].Writer.WriteBatch(run); err != nil {
			t.Fatal(err)
		}
		w.until(time.Second, "segments", func() bool { return host.got("\x80one") && host.got("\x80two") && host.got("\x803") })

		x.dropAll()
		time.Sleep(time.Second)
		w.carries(relayer, host, id, 1)

		relayer.Close(id)
		host.Close(id)
		w.until(15*time.Second, "hanging up", func() bool { return len(x.open()) == 0 })
	})
}

func TestLinkMovesBetweenTunnelAndUDP(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 1, 2)
		x := w.exchange()
		relayer, host := w.tunnelPeer(x, simnet.Open), w.tunnelPeer(x, simnet.PortRestricted)
		w.Partition(relayer.site, host.site, true)
		id := w.open(relayer, host, tunnelled)
		limit := 1300 * time.Millisecond
		for range 2 {
			w.await(limit, relayer, host, id, protocol.PathTunnel, 1)
			w.carries(relayer, host, id, 1)
			time.Sleep(5 * time.Minute)

			w.Partition(relayer.site, host.site, false)
			w.await(6*time.Second, relayer, host, id, protocol.PathPublic, protocol.Channels)
			w.until(15*time.Second, "hanging up", func() bool { return len(x.open()) == 0 })
			w.carries(relayer, host, id, 1)

			w.Partition(relayer.site, host.site, true)
			limit = 4 * time.Second
		}
	})
}

func TestOpenUDPNeedsNoTunnel(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 1, 2)
		x := w.exchange()
		relayer, host := w.tunnelPeer(x, simnet.Open), w.tunnelPeer(x, simnet.Symmetric)
		id := w.open(relayer, host, tunnelled)
		time.Sleep(5 * time.Second)
		w.await(0, relayer, host, id, protocol.PathPublic, protocol.Channels)
		if n := len(x.open()); n > 0 {
			t.Errorf("%d tunnels were dialled", n)
		}
	})
}

func TestFailedTunnelGivesItsReason(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 1, 2)
		refusal := errors.New("the proxy said no")
		host := classified(w.start(w.Machine(simnet.SiteConfig{NAT: simnet.UDPBlocked}), Config{
			DialTunnel: func(context.Context) (*control.Tunnel, error) { return nil, refusal },
		}))
		id := w.open(w.peer(simnet.Open, near), host, tunnelled)
		w.until(13*time.Second, "failure", func() bool { return errors.Is(host.end(id).failed, refusal) })
	})
}
