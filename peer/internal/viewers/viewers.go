// Package viewers sends a stream to the browsers that the server names, over
// WebRTC or, from the last resort, through the server.
//
//	reader ─► cutter ─► reel ─┬─► splice ─► wire ─► browser      cut once for all
//	                          └─► splice ─► wire ─► browser
//	reader ─► a cutter that leaves pictures out ─► wire ─► a browser that cannot keep up
//
// Each browser has a goroutine and a cursor of its own, and so delays nobody.
// Nothing is opened before the first one comes.
package viewers

import (
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"sync"
	"time"

	"charms/internal/contain"
	"charms/internal/control"
	"charms/internal/netio"
	"charms/peer/internal/play/hls"
	"charms/peer/internal/stream"
	"charms/peer/internal/uplink"
	"charms/peer/internal/viewers/rtc"
	"charms/protocol"
)

const (
	// connectWithin covers a punch and two handshakes at a round trip of over a second.
	connectWithin = 12 * time.Second
	// orphanedFor lets a browser find a server that has restarted, and be given new peers.
	orphanedFor = 15 * time.Second
)

var (
	errDismissed = errors.New("the server has taken the browser away")
	errOrphaned  = errors.New("the server no longer knows the browser")
)

// Config sets up a Service.
type Config struct {
	Library stream.Library
	Uplink  *uplink.Uplink
	// Max is the most browsers at once, those that stand by included.
	Max int
	// Network, Port, Loopback and STUN are as in rtc.Config.
	Network  netio.Network
	Port     uint16
	Loopback bool
	STUN     func() netip.AddrPort
	// DialFeed connects to the server, for a browser that comes with a ticket.
	DialFeed func(context.Context, protocol.Secret) (*control.Feed, error)
	// Send tells the server. It is never called from one of the Service's methods.
	Send func(protocol.Body)
	Log  *slog.Logger
}

// Service is safe for concurrent use. Only Close blocks.
type Service struct {
	config  Config
	reels   *reels
	hls     *hls.Service
	running sync.WaitGroup

	mu       sync.Mutex
	endpoint *rtc.Endpoint
	sessions map[protocol.SessionID]context.CancelCauseFunc // nil once closed
	nearby   map[protocol.StreamName]int
}

// New returns a service that runs nothing yet.
func New(config Config) *Service {
	return &Service{
		config: config, reels: newReels(config.Library, config.Log), hls: hls.New(config.Library),
		sessions: map[protocol.SessionID]context.CancelCauseFunc{}, nearby: map[protocol.StreamName]int{},
	}
}

// Close ends every session, and waits for that.
func (s *Service) Close() {
	s.mu.Lock()
	for _, end := range s.sessions {
		end(errors.New("the peer is stopping"))
	}
	s.sessions = nil
	s.mu.Unlock()
	s.running.Wait()
	s.reels.wait()
	s.hls.Close()
	if s.endpoint != nil {
		s.endpoint.Close()
	}
}

// Start serves a browser. It reports whether there was room.
func (s *Service) Start(m *protocol.Viewer) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.sessions == nil || len(s.sessions) >= s.config.Max || s.sessions[m.Session] != nil {
		return false
	}
	ctx, end := context.WithCancelCause(context.Background())
	s.sessions[m.Session] = end
	s.running.Go(func() {
		end(contain.Run(s.config.Log, "a browser's playback", func() error { return s.serve(ctx, m) }))
		s.mu.Lock()
		delete(s.sessions, m.Session)
		s.mu.Unlock()
		cause := context.Cause(ctx)
		s.config.Log.Debug("a browser has left", "stream", m.Stream, "cause", cause)
		if !errors.Is(cause, errDismissed) {
			s.config.Send(&protocol.ViewerEnd{Session: m.Session, Reason: cause.Error()})
		}
	})
	return true
}

// End stops serving a browser.
func (s *Service) End(session protocol.SessionID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if end := s.sessions[session]; end != nil {
		end(errDismissed)
	}
}

// Reconnected says that there is a new control connection. The browsers from
// before it play on for a while, since the server can no longer end them.
func (s *Service) Reconnected() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, end := range s.sessions {
		time.AfterFunc(orphanedFor, func() { end(errOrphaned) })
	}
}

// Nearby returns how many browsers on this machine's LAN play a stream.
func (s *Service) Nearby(name protocol.StreamName) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.nearby[name]
}

func (s *Service) countNearby(name protocol.StreamName, more int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.nearby[name] += more; s.nearby[name] == 0 {
		delete(s.nearby, name)
	}
}

// serve returns why the session has ended.
func (s *Service) serve(ctx context.Context, m *protocol.Viewer) error {
	c, err := s.connect(ctx, m)
	if err != nil {
		return err
	}
	line := s.config.Uplink
	if c.IsLocal() {
		line = uplink.New(time.Now()) // which has no rate, and so lets nothing wait
	}
	return newSession(s, m.Stream, newWire(c, line)).run(ctx)
}

func (s *Service) connect(ctx context.Context, m *protocol.Viewer) (conn, error) {
	ctx, cancel := context.WithTimeout(ctx, connectWithin)
	defer cancel()
	if m.Ticket != "" {
		feed, err := s.config.DialFeed(ctx, m.Ticket)
		return feedConn{feed}, err
	}
	endpoint, err := s.listen()
	if err != nil {
		return nil, err
	}
	return endpoint.Accept(ctx, m.Offer, func(answer protocol.WebRTC) {
		s.config.Send(&protocol.ViewerAnswer{Session: m.Session, Answer: answer})
	})
}

func (s *Service) listen() (_ *rtc.Endpoint, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if c := s.config; s.endpoint == nil {
		s.endpoint, err = rtc.Listen(rtc.Config{Network: c.Network, Port: c.Port, Loopback: c.Loopback, STUN: c.STUN, Log: c.Log})
	}
	return s.endpoint, err
}

// feedConn is the last resort's way to a browser.
type feedConn struct{ *control.Feed }

func (feedConn) IsLocal() bool { return false }
func (f feedConn) Close()      { f.CloseNow() }
