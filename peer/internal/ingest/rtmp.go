package ingest

import (
	"cmp"
	"context"
	"crypto/subtle"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"path"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/bluenviron/gortmplib"

	"charms/internal/contain"
	"charms/internal/when"
	"charms/peer/internal/flv"
	"charms/peer/internal/stream"
)

const (
	defaultRTMPPort = 1935
	// Until a caller has shown the key it may take greetLimit and send greetSize, which is ten times what OBS does.
	greetLimit, greetSize = 10 * time.Second, 64 << 10
	// maxGreeting is how many may be doing so. One more puts the oldest out, so that idle ones cannot bar the studio.
	maxGreeting = 16
)

// rtmpPlace is where encoders call, and what they must ask for.
type rtmpPlace struct {
	addr     netip.AddrPort
	app, key string
}

func parseRTMP(text string) (location, error) {
	wrong := func(why string) (location, error) {
		return location{}, fmt.Errorf("the rtmp:// source is wrong: %s; write it like rtmp://:1935/live/KEY", why)
	}
	u, err := url.Parse(text)
	if err != nil { // it would quote the key
		return wrong("it is no URL")
	}
	addr, err := parseHostPort(u.Host, defaultRTMPPort)
	if err != nil {
		return wrong("the relayer waits for an encoder to call, on a port and an address of this machine or none")
	}
	app, key, _ := strings.Cut(cleanPath(u), "/")
	if key == "" || u.RawQuery != "" || u.Fragment != "" {
		return wrong("it needs a name and then a key, without ? or #")
	}
	return location{scheme: schemeRTMP, name: cmp.Or(tidy(app), "stream"), rtmp: rtmpPlace{addr, app, key}}, nil
}

// cleanPath forgives the slashes that people add to OBS's "Server".
func cleanPath(u *url.URL) string { return path.Clean("/" + u.Path)[1:] }

func (s *Source) runRTMP(ctx context.Context, publisher stream.Publisher) error {
	place := s.location.rtmp
	listener, err := s.config.Network.ListenTCP(place.addr)
	if err != nil {
		return fmt.Errorf("cannot listen for RTMP on port %d, which another program or source may have open, "+
			"or the address is not this machine's: %w", place.addr.Port(), err)
	}
	c := s.newConduit(publisher)
	defer c.close()
	server := rtmpServer{place: place, callers: c.newCallers(ctx)}
	defer server.callers.end()
	defer listener.Close()
	defer context.AfterFunc(server.callers.ctx, func() { _ = listener.Close() })()
	c.log.Info(fmt.Sprintf("waiting for an encoder to call rtmp://THIS-MACHINE:%d/%s with the key", place.addr.Port(), place.app))
	for {
		socket, err := listener.Accept()
		switch {
		case err == nil:
			server.admit(socket)
		case errors.Is(err, net.ErrClosed) || when.Sleep(server.callers.ctx, firstRetry) != nil: // others pass, as a lack of files does
			return server.callers.result(err)
		}
	}
}

// rtmpServer takes the stream from the encoders that know the key.
type rtmpServer struct {
	place   rtmpPlace
	callers *callers

	mu       sync.Mutex
	greeting []*rtmpSocket // oldest first
}

func (s *rtmpServer) admit(conn net.Conn) {
	socket := &rtmpSocket{Conn: conn, allowance: greetSize}
	_ = socket.SetDeadline(time.Now().Add(greetLimit))
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.greeting) == maxGreeting {
		s.greeting[0].hangUp()
		s.greeting = slices.Delete(s.greeting, 0, 1)
	}
	s.greeting = append(s.greeting, socket)
	s.callers.start(func() { s.serve(socket) })
}

func (s *rtmpServer) serve(socket *rtmpSocket) {
	c := s.callers.conduit
	defer socket.hangUp()
	defer context.AfterFunc(s.callers.ctx, socket.hangUp)()
	conn := &gortmplib.ServerConn{RW: socket}
	// A stranger's bytes must not end the source, and the studio's connection with it.
	err := contain.Run(c.log, "an RTMP caller", func() error { return s.greet(conn) })
	s.mu.Lock()
	s.greeting = slices.DeleteFunc(s.greeting, func(other *rtmpSocket) bool { return other == socket })
	s.mu.Unlock()
	var turn *connection
	if err == nil {
		turn, err = c.enter(socket.RemoteAddr().String(), socket.hangUp)
	}
	if err == nil {
		socket.trusted = true
		s.callers.leave(turn, socket.RemoteAddr(), readRTMP(conn, socket, turn))
		return
	}
	if s.callers.ctx.Err() == nil {
		c.warn(callerRefused, socket.RemoteAddr(), err)
	}
	if conn.URL != nil {
		_ = conn.RejectAction() // it is hung up on in any case
	}
}

// greet leaves out the library's errors, which quote the key.
func (s *rtmpServer) greet(conn *gortmplib.ServerConn) error {
	if conn.Initialize() != nil || conn.AcceptConn() != nil {
		return errors.New("it does not speak plain RTMP, or hung up")
	}
	switch app, key, _ := strings.Cut(cleanPath(conn.URL), "/"); {
	case !conn.Publish:
		return errors.New("it asks to play, and this port only takes a stream in")
	case app != s.place.app:
		return fmt.Errorf("the server's address there must end in /%s", s.place.app)
	case subtle.ConstantTimeCompare([]byte(key), []byte(s.place.key)) == 0:
		return errors.New("its stream key is wrong")
	}
	return nil
}

// readRTMP takes messages one by one. gortmplib's Reader would hold the first two
// seconds back, keep a single PPS, and fail at a track that starts later.
func readRTMP(conn *gortmplib.ServerConn, socket *rtmpSocket, turn *connection) error {
	_ = conn.AcceptAction() // the first read fails if this has
	for repacker := new(flv.Repacker); ; {
		_ = socket.SetDeadline(time.Now().Add(2 * silenceLimit))
		message, err := conn.Read()
		if socket.failed {
			return errors.New("it hung up, or no longer answers")
		}
		if err != nil {
			message = nil
		}
		ts, err := repacker.Repack(message, time.Now())
		if err == nil && len(ts) > 0 {
			err = turn.write(ts, 0)
		}
		if err != nil {
			return err
		}
	}
}

// rtmpSocket bounds what a stranger may send, and tells a broken connection from an unreadable message.
type rtmpSocket struct {
	net.Conn
	allowance       int
	trusted, failed bool
}

func (s *rtmpSocket) Read(p []byte) (int, error) {
	if !s.trusted && s.allowance <= 0 {
		return 0, errors.New("too much before the key")
	}
	n, err := s.Conn.Read(p)
	s.allowance, s.failed = max(s.allowance-n, 0), err != nil
	return n, err
}

func (s *rtmpSocket) hangUp() { _ = s.Close() }
