package server

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"

	"charms/internal/contain"
	"charms/internal/control"
	"charms/server/internal/admin"
	"charms/server/internal/guard"
	"charms/server/internal/metrics"
	"charms/server/internal/portal"
)

const (
	// headerWithin bounds the TLS handshake, and then the head of a request.
	// It allows for a 700 ms round trip and a few lost segments.
	headerWithin = 8 * time.Second
	// requestWithin adds as long again for a body, which is small, and some to spare.
	requestWithin = 20 * time.Second
	// answerWithin lets a page of the largest tree cross a slow link.
	answerWithin = time.Minute
	// idleAfter keeps a browser's connection between a page's requests, and not much longer.
	idleAfter = 15 * time.Second
	maxHeader = 16 << 10

	// These bound connections until they become a peer's. A school of 500 may arrive at once.
	maxVisitorsPerAddress = 700
	maxVisitors           = 12_000

	// healthWithin answers before a monitor gives up waiting.
	healthWithin = 2 * time.Second
)

// routes returns the handlers of the TLS port and of the plain one on loopback.
func (s *server) routes() (secure, local http.Handler) {
	auth := admin.NewAuth(s.store, s.log)
	common := http.NewServeMux()
	common.Handle(admin.APIPrefix, s.admin.API(auth))
	s.viewers.Mount(common)
	common.HandleFunc("GET /healthz", s.health)
	common.Handle("/", portal.New(portal.Config{Admin: s.admin, Auth: auth, Store: s.store, Overlay: s.hub, IsServer: s.addresses.isLocal, Log: s.log}))
	scrape := metrics.Handler(s.hub, s.journal, s.monitor)

	outer, inner := http.NewServeMux(), http.NewServeMux()
	outer.HandleFunc("GET "+control.ControlPath, s.hub.ServeControl)
	outer.HandleFunc("GET "+control.TunnelPath, s.hub.ServeTunnel)
	outer.Handle("GET /metrics", auth.Require(scrape))
	outer.Handle("/", common)
	inner.Handle("GET /metrics", scrape)
	inner.Handle("/", common)
	return outer, admin.LoopbackOnly(inner)
}

// health answers 200 while the database does, whether this server leads or not.
func (s *server) health(w http.ResponseWriter, r *http.Request) {
	ctx, cancel := context.WithTimeout(r.Context(), healthWithin)
	defer cancel()
	w.Header().Set("Cache-Control", "no-store")
	switch {
	case s.store.Ping(ctx) != nil:
		http.Error(w, "the database does not answer", http.StatusServiceUnavailable)
	case s.hub.Leading():
		fmt.Fprintln(w, "ok: leading")
	default:
		fmt.Fprintln(w, "ok: standing by")
	}
}

// serveHTTP serves until ctx ends or the listener fails. It returns when every
// connection has been closed, or taken over by the hub.
func serveHTTP(ctx context.Context, listener net.Listener, handler http.Handler, log *slog.Logger) error {
	visitors := visitors{seats: guard.Seats{PerAddress: maxVisitorsPerAddress, Total: maxVisitors}}
	server := &http.Server{
		Handler: contain.Handler(log, handler), MaxHeaderBytes: maxHeader,
		ReadHeaderTimeout: headerWithin, ReadTimeout: requestWithin, WriteTimeout: answerWithin, IdleTimeout: idleAfter,
		BaseContext: func(net.Listener) context.Context { return ctx },
		ConnState:   visitors.track,
		ErrorLog:    slog.NewLogLogger(log.Handler(), slog.LevelDebug), // every scanner fails a handshake
	}
	stop := context.AfterFunc(ctx, func() { _ = listener.Close() })
	defer stop()
	err := server.Serve(listener)
	visitors.closeAll()
	return fmt.Errorf("the TCP port %v has failed: %w", listener.Addr(), err)
}

// visitors bounds the connections that an http.Server holds.
type visitors struct {
	seats  guard.Seats
	seated sync.Map // of net.Conn
	open   sync.WaitGroup
}

func (v *visitors) track(conn net.Conn, state http.ConnState) {
	switch state {
	case http.StateNew:
		if !v.seats.Take(guard.Remote(conn.RemoteAddr().String())) {
			hangUp(conn)
			return
		}
		v.open.Add(1)
		v.seated.Store(conn, struct{}{})
	case http.StateHijacked, http.StateClosed:
		if _, seated := v.seated.LoadAndDelete(conn); seated {
			v.seats.Leave(guard.Remote(conn.RemoteAddr().String()))
			v.open.Done()
		}
	}
}

func (v *visitors) closeAll() {
	for conn := range v.seated.Range {
		hangUp(conn.(net.Conn))
	}
	v.open.Wait()
}

// hangUp skips TLS's closing alert, which waits for a client that does not read.
func hangUp(conn net.Conn) {
	if secure, ok := conn.(interface{ NetConn() net.Conn }); ok {
		conn = secure.NetConn()
	}
	_ = conn.Close()
}
