package control

import (
	"crypto/tls"
	"net/http"
	"net/http/httptest"
	"runtime"
	"testing"

	"charms/internal/netio"
	"charms/protocol"
)

// BenchmarkConnection times a whole join on loopback, and weighs the idle
// connection that it leaves. Both figures count both ends.
func BenchmarkConnection(b *testing.B) {
	key := newTestKey(b)
	accepted := make(chan *Conn)
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if conn, err := Accept(w, r); err == nil {
			accepted <- conn
		}
	}))
	server.Listener = tls.NewListener(server.Listener, ServerTLS(key, nil))
	server.Start()
	defer server.Close()
	options := Options{
		Network: netio.System(), Servers: []string{server.Listener.Addr().String()}, Fingerprint: protocol.FingerprintOf(key.Leaf),
	}
	inUse := func() float64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return float64(stats.HeapInuse + stats.StackInuse)
	}
	before := inUse()
	for b.Loop() {
		peer, err := Dial(b.Context(), options)
		if err != nil {
			b.Fatal(err)
		}
		conn := <-accepted
		b.Cleanup(peer.CloseNow)
		b.Cleanup(conn.CloseNow)
		peer.Send(&protocol.Hello{Name: "room"})
		conn.Send(&protocol.Welcome{Node: 1})
		for _, end := range []*Conn{conn, peer} {
			if _, err := end.Receive(b.Context()); err != nil {
				b.Fatal(err)
			}
		}
	}
	b.ReportMetric((inUse()-before)/float64(b.N), "idle-bytes/op")
}
