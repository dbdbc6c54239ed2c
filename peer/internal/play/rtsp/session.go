package rtsp

import (
	"bufio"
	"context"
	"crypto/rand"
	"log/slog"
	"net"
	"strings"
	"time"

	"github.com/bluenviron/gortsplib/v5/pkg/base"

	"charms/internal/contain"
	"charms/peer/internal/stream"
	"charms/protocol"
)

const (
	// firstTimeout is how long a new connection may take over its first request.
	firstTimeout = 10 * time.Second
	// idleTimeout ends a session that is not playing; players are told to speak each 60 s.
	idleTimeout = 90 * time.Second
	// writeTimeout drops a player that has stopped reading.
	writeTimeout = 30 * time.Second
)

// session is one player's connection. Its fields belong to serve, except that
// the tracks and the sockets are lent to the playback while there is one.
type session struct {
	conn    net.Conn
	library stream.Library
	log     *slog.Logger
	id      string

	name   protocol.StreamName
	held   stream.Reader // keeps the subscription; never read
	media  protocol.Media
	tracks []*track // by index; nil where not set up
	// described is unset for a player that sets up without asking for the SDP, as
	// by SAT>IP. It expects the whole stream as one track of MPEG-TS.
	described bool
	udp       *portPair
	stop      func() // ends the playback; nil where there is none
}

func newSession(conn net.Conn, library stream.Library, log *slog.Logger) *session {
	return &session{conn: conn, library: library, log: log, id: rand.Text()[:16]}
}

func (s *session) serve(ctx context.Context) {
	ctx, cancel := context.WithCancel(ctx)
	requests := make(chan *base.Request)
	context.AfterFunc(ctx, func() { _ = s.conn.Close() })
	go func() {
		defer close(requests)
		defer cancel() // a player that leaves during a request ends it
		contain.Do(s.log, "an RTSP player", func() { readRequests(ctx, s.conn, requests) })
	}()
	idle := time.AfterFunc(firstTimeout, cancel)
	defer s.release()
	defer idle.Stop()
	defer cancel()
	for request := range requests {
		idle.Stop()
		response, after := s.answer(ctx, request)
		if s.respond(request, response) != nil {
			cancel()
		}
		if after != nil {
			after()
		}
		if s.stop == nil {
			idle.Reset(idleTimeout)
		}
	}
}

// readRequests skips the receiver reports that come between requests.
func readRequests(ctx context.Context, conn net.Conn, requests chan<- *base.Request) {
	in := bufio.NewReader(conn)
	for {
		first, err := in.Peek(1)
		if err != nil {
			return
		}
		switch first[0] {
		case base.InterleavedFrameMagicByte:
			err = new(base.InterleavedFrame).Unmarshal(in)
		case '\r', '\n':
			_, err = in.Discard(1)
		default:
			request := new(base.Request)
			if err = request.Unmarshal(in); err == nil {
				select {
				case requests <- request:
				case <-ctx.Done():
					return
				}
			}
		}
		if err != nil {
			return
		}
	}
}

func (s *session) respond(request *base.Request, response base.Response) error {
	if response.Header == nil {
		response.Header = base.Header{}
	}
	response.Header["Server"] = base.HeaderValue{"CHARMS"}
	if number := header(request, "CSeq"); number != "" && strings.Trim(number, "0123456789") == "" {
		response.Header["CSeq"] = base.HeaderValue{number}
	}
	if s.isSetUp() {
		response.Header["Session"] = base.HeaderValue{s.id + ";timeout=60"}
	}
	data, err := response.Marshal()
	if err != nil {
		return err
	}
	return writeAll(s.conn, data)
}

// writeAll sends whole messages. A connection keeps concurrent writes apart.
func writeAll(conn net.Conn, data []byte) error {
	if err := conn.SetWriteDeadline(time.Now().Add(writeTimeout)); err != nil {
		return err
	}
	_, err := conn.Write(data)
	return err
}

func header(request *base.Request, name string) string {
	if values := request.Header[name]; len(values) > 0 {
		return strings.TrimSpace(values[0])
	}
	return ""
}

func (s *session) isSetUp() bool { return s.tracks != nil }

func (s *session) pause() {
	if s.stop != nil {
		s.stop()
		s.stop = nil
	}
}

// release lets go of the stream and the ports.
func (s *session) release() {
	s.pause()
	if s.held != nil {
		s.held.Close()
	}
	if s.udp != nil {
		s.udp.close()
	}
	s.name, s.held, s.tracks, s.described, s.udp = "", nil, nil, false, nil
}
