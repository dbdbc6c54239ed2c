package hub

import (
	"crypto/tls"
	"net/http"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"charms/internal/control"
	"charms/internal/simnet"
	"charms/protocol"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func TestPingsThatGetNoAnswerEndBeforeTheirConnection(t *testing.T) {
	t.Setenv("HTTPS_PROXY", "")
	t.Setenv("https_proxy", "")
	synctest.Test(t, func(t *testing.T) {
		defer time.Sleep(time.Minute) // lets whatever is closing finish
		internet, key := simnet.New(1), must(control.LoadKey(must(control.NewKey())))
		machine, accepted := internet.Machine(simnet.SiteConfig{}), make(chan *control.Conn, 1)
		addr := netip.AddrPortFrom(machine.Addr(), 7443)
		listener := tls.NewListener(must(machine.ListenTCP(addr)), control.ServerTLS(key, nil))
		server := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { accepted <- must(control.Accept(w, r)) })}
		go func() { _ = server.Serve(listener) }()
		defer server.Close()
		peer := must(control.Dial(t.Context(), control.Options{
			Network: internet.Machine(simnet.SiteConfig{}), Servers: []string{addr.String()}, Fingerprint: protocol.FingerprintOf(key.Leaf),
		}))
		defer peer.CloseNow()
		conn := <-accepted
		defer conn.CloseNow()
		for range 100 { // a peer whose inbox is full reads no ping
			conn.Send(&protocol.Catalog{})
		}
		time.Sleep(time.Second)

		term := newTerm(t.Context(), New(Config{}), nil)
		term.do(func(time.Time) {
			term.clients[1] = conn
			term.Ping(1)
			term.Ping(1)
		})
		owed := func() (n int) {
			term.do(func(time.Time) { n = len(term.pinged) })
			return n
		}
		for waited := time.Duration(0); waited <= pingWithin; waited += time.Second {
			if waited < pingWithin && owed() != 1 {
				t.Fatalf("after %v the ping is no longer awaited", waited)
			}
			peer.Send(&protocol.Report{})
			must(conn.Receive(t.Context()))
			time.Sleep(time.Second)
		}
		if owed() != 0 || conn.Err() != nil {
			t.Errorf("%d pings are awaited, and the connection says %v", owed(), conn.Err())
		}
	})
}
