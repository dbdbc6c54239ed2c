package peer

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"time"

	"golang.org/x/net/netutil"

	"charms/internal/contain"
	"charms/peer/internal/play/rtsp"
	"charms/peer/internal/play/web"
)

const (
	rtspPort, pagePort = 8554, 8580
	// maxPageConnections serves a school's phones, at a few connections each.
	maxPageConnections = 1024
	// slowClient is how long a request may take to arrive, or a connection stay idle.
	slowClient = 10 * time.Second
)

// openServers listens for players.
func (n *node) openServers() (tasks []task, err error) {
	players, rtspAt, err := n.listen(n.config.RTSP, rtspPort, "--rtsp")
	if err != nil {
		return nil, err
	}
	pages, pageAt, err := n.listen(n.config.HTTP, pagePort, "--http")
	if err != nil {
		return nil, err
	}
	if players != nil {
		tasks = append(tasks, func(ctx context.Context) error { return rtsp.Serve(ctx, players, library{n}, n.log) })
		n.log.Info("players can open rtsp://" + n.reachable(rtspAt).String() + "/NAME")
	}
	if pages != nil {
		tasks = append(tasks, func(ctx context.Context) error { return n.servePages(ctx, pages, rtspAt) })
		n.log.Info("browsers can open http://" + n.reachable(pageAt).String() + "/")
	}
	if n.config.ServeLAN {
		n.served.page, n.served.rtsp = pageAt, rtspAt
	} else {
		n.profile.LocalPage = n.reachable(pageAt)
	}
	return tasks, nil
}

// listen returns no listener for a service that is off.
func (n *node) listen(where Listen, usual uint16, flag string) (net.Listener, netip.AddrPort, error) {
	if where.Off {
		return nil, netip.AddrPort{}, nil
	}
	addr := where.Addr
	if !addr.IsValid() {
		if addr = netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, 1}), usual); n.config.ServeLAN {
			addr = netip.AddrPortFrom(netip.IPv4Unspecified(), usual)
		}
	}
	listener, err := n.config.Network.ListenTCP(addr)
	if err != nil && !where.Addr.IsValid() {
		n.log.Info("the usual port is taken, so a free one is used", "port", usual, "for", flag)
		listener, err = n.config.Network.ListenTCP(netip.AddrPortFrom(addr.Addr(), 0))
	}
	if err != nil {
		return nil, addr, fmt.Errorf("%s cannot listen on %v, which another program may be using: %w", flag, addr, err)
	}
	n.closers = append(n.closers, func() { _ = listener.Close() })
	bound, err := netip.ParseAddrPort(listener.Addr().String())
	return listener, netip.AddrPortFrom(addr.Addr(), bound.Port()), err
}

// reachable puts an address of this machine in the place of a wildcard: the
// one that leads to the server, or else a private one.
func (n *node) reachable(at netip.AddrPort) netip.AddrPort {
	if !at.Addr().IsUnspecified() {
		return at
	}
	best := netip.AddrFrom4([4]byte{127, 0, 0, 1})
	if n.conn != nil && n.conn.LocalAddr().Addr().Is4() {
		return netip.AddrPortFrom(n.conn.LocalAddr().Addr(), at.Port())
	}
	prefixes, _ := n.config.Network.Addrs() // without any, loopback is all there is
	for _, prefix := range prefixes {
		if addr := prefix.Addr(); addr.Is4() && addr.IsGlobalUnicast() && (best.IsLoopback() || addr.IsPrivate() && !best.IsPrivate()) {
			best = addr
		}
	}
	return netip.AddrPortFrom(best, at.Port())
}

func (n *node) servePages(ctx context.Context, listener net.Listener, rtspAt netip.AddrPort) error {
	lan := n.config.ServeLAN || n.config.HTTP.Addr.IsValid() && !n.config.HTTP.Addr.Addr().IsLoopback()
	archive, downloads := n.past.forPages()
	site := web.Handler(web.Config{
		Library: library{n}, Archive: archive, Downloads: downloads, Timetable: n.past.timetable,
		RTSP: rtspAt, LAN: lan, Name: n.identity.name, Log: n.log,
	})
	mux := http.NewServeMux()
	mux.Handle("/", site)
	mux.Handle("GET /metrics", web.Guard(lan, n.metrics()))
	mux.Handle("GET /healthz", web.Guard(lan, http.HandlerFunc(n.healthz)))
	server := &http.Server{
		Handler: contain.Handler(n.log, mux), ReadHeaderTimeout: slowClient, IdleTimeout: slowClient, MaxHeaderBytes: 16 << 10,
		ErrorLog: slog.NewLogLogger(n.log.Handler(), slog.LevelDebug),
	}
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(netutil.LimitListener(listener, maxPageConnections)) }()
	defer site.Close()
	select {
	case err := <-failed:
		return fmt.Errorf("the page can no longer be served: %w", err)
	case <-ctx.Done():
		_ = server.Close()
		if err := <-failed; !errors.Is(err, http.ErrServerClosed) {
			return err
		}
		return nil
	}
}
