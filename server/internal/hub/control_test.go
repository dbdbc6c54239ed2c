package hub

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"log/slog"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"charms/internal/contain"
	"charms/internal/control"
	"charms/internal/simnet"
	"charms/protocol"
	"charms/server/internal/live"
	"charms/server/internal/overlay"
	"charms/server/internal/store"
)

// faultyRecorder panics, inside the overlay, when a node reports an uplink.
type faultyRecorder struct{ live.Recorder }

func (faultyRecorder) Event(live.Event)                        {}
func (faultyRecorder) Measured(protocol.NodeID, protocol.Rate) { panic("a fault in the overlay") }

func TestAPanicAtOneNodesMessageEndsOnlyItsConnection(t *testing.T) {
	t.Setenv("HTTPS_PROXY", "")
	t.Setenv("https_proxy", "")
	synctest.Test(t, func(t *testing.T) {
		defer time.Sleep(time.Minute) // lets whatever is closing finish
		var said strings.Builder
		names, log := []string{"sound", "faulty", "faulty at its Hello"}, slog.New(slog.NewTextHandler(&said, nil))
		h := New(Config{
			Overlay: overlay.Config{UplinkShare: 1, Rand: rand.Reader, Recorder: faultyRecorder{}}, Log: log,
			Directions: func(netip.Addr) ([]string, []netip.AddrPort) { return nil, nil },
			Join: func(_ context.Context, hello protocol.Hello, _ netip.Addr) (store.Node, protocol.Secret, error) {
				i := slices.Index(names, hello.Name)
				return store.Node{ID: protocol.NodeID(i + 1), Name: names[:2][i], Role: protocol.RoleHost}, protocol.Secret(hello.Name), nil
			},
		})
		h.strangers.Total = 1
		ctx, stop := context.WithCancel(t.Context())
		defer h.Lead(ctx, nil, nil)()
		defer stop()
		internet, key := simnet.New(1), must(control.LoadKey(must(control.NewKey())))
		machine := internet.Machine(simnet.SiteConfig{})
		addr := netip.AddrPortFrom(machine.Addr(), 7443)
		listener := tls.NewListener(must(machine.ListenTCP(addr)), control.ServerTLS(key, nil))
		server := &http.Server{Handler: contain.Handler(log, http.HandlerFunc(h.ServeControl))}
		go func() { _ = server.Serve(listener) }()
		defer server.Close()

		for i, name := range slices.Backward(names) {
			conn := must(control.Dial(ctx, control.Options{
				Network: internet.Machine(simnet.SiteConfig{}), Servers: []string{addr.String()}, Fingerprint: protocol.FingerprintOf(key.Leaf),
			}))
			defer conn.CloseNow()
			conn.Send(&protocol.Hello{Secret: "any", Name: name})
			conn.Send(&protocol.Resume{})
			conn.Send(&protocol.Profile{Uplink: protocol.Rate(i) * 1e6})
			time.Sleep(time.Second)
			online := slices.ContainsFunc(h.Snapshot().Nodes, func(n live.Node) bool { return n.Name == name && n.Online })
			if sound := i == 0; online != sound || (conn.Err() == nil) != sound {
				t.Errorf("%s: online is %v, and its connection says %v", name, online, conn.Err())
			}
		}
		if traces := strings.Count(said.String(), "level=ERROR"); traces != 2 || !strings.Contains(said.String(), "faultyRecorder.Measured") {
			t.Errorf("the log says %s", &said)
		}
	})
}
