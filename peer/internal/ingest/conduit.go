package ingest

import (
	"bytes"
	"errors"
	"log/slog"
	"net"
	"sync"
	"time"

	"charms/peer/internal/framing"
	"charms/peer/internal/mpeg"
	"charms/peer/internal/sdp"
	"charms/peer/internal/sequence"
	"charms/peer/internal/stream"
	"charms/protocol"
)

const (
	// staleAfter is a silence after which an encoder gives way to the next that calls.
	// That is mostly itself, after a crash or a change of address.
	staleAfter = time.Second
	// A connection must show MPEG-TS in proofSize bytes, before it has sent maxHead.
	proofSize, maxHead = 5 * mpeg.PacketSize, 64 << 10
)

var (
	errBusy     = errors.New("another encoder is sending")
	errReplaced = errors.New("it fell silent, and another connection has taken its place")
)

// conduit publishes the MPEG-TS of one connection after another as one stream.
// That is offered from its first packets on, also between connections. It is safe for concurrent use.
type conduit struct {
	source    *Source
	publisher stream.Publisher
	log       *slog.Logger

	mu      sync.Mutex
	feed    *feed
	current *connection
	remarks remarks
}

// connection is one sender's turn at a conduit. The conduit's lock guards it.
type connection struct {
	conduit *conduit
	from    string
	hangUp  func()
	heardAt time.Time
	head    []byte // all that has come, until it is proven
	proven  bool   // to be MPEG-TS
}

func (s *Source) newConduit(publisher stream.Publisher) *conduit {
	return &conduit{source: s, publisher: publisher, log: s.config.Log.With("stream", s.name), remarks: remarks{}}
}

// close withdraws the stream, once every connection has left.
func (c *conduit) close() {
	if c.feed != nil {
		c.feed.close()
	}
}

// enter gives a sender the turn, unless another is still sending. HangUp must end the sender's reading.
func (c *conduit) enter(from string, hangUp func()) (*connection, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.current != nil {
		if time.Since(c.current.heardAt) < staleAfter {
			return nil, errBusy
		}
		c.current.hangUp()
	}
	c.current = &connection{conduit: c, from: from, hangUp: hangUp, heardAt: time.Now()}
	return c.current, nil
}

// warn logs what became of a caller. Whoever can reach the port can cause that, so each thing is said once a minute.
func (c *conduit) warn(what string, caller net.Addr, why error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.remarks.due(what+why.Error(), time.Now()) {
		c.log.Warn(what, "from", caller, "why", why)
	}
}

// What is said of a caller.
const (
	callerRefused = "an encoder is refused"
	callerGone    = "the encoder has stopped sending"
)

// write takes the connection's next bytes, before which it lost some packets of its own.
func (n *connection) write(data []byte, lost int) error {
	c := n.conduit
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.current != n {
		return errReplaced
	}
	n.heardAt = time.Now()
	if n.proven {
		c.feed.takeBytes(data, framing.Break{Gap: lost > 0, Missing: lost})
		return nil
	}
	n.head = append(n.head, data...)
	switch {
	case len(n.head) >= proofSize && framing.IsTS(n.head[len(n.head)-proofSize:]):
		return n.begin()
	case len(n.head) > maxHead:
		return notTS(n.head)
	}
	return nil
}

func (n *connection) begin() (err error) {
	c := n.conduit
	if c.feed == nil {
		session := sdp.Session{Media: protocol.Media{Tracks: []protocol.Track{sequence.BareTS()}}}
		if c.feed, err = c.source.publish(c.publisher, c.source.name, session); err != nil {
			return fatalError{err}
		}
	}
	c.log.Info("receiving from " + n.from)
	c.feed.takeBytes(n.head, framing.Break{Gap: true})
	n.head, n.proven = nil, true
	return nil
}

// leave ends the turn, which failed with an error. It reports whether any of the stream came, and the best explanation.
func (n *connection) leave(err error) (heard bool, why error) {
	c := n.conduit
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.current != n {
		return n.proven, errReplaced
	}
	c.current = nil
	if len(n.head) > 0 && !framing.IsTS(n.head) && !errors.As(err, new(fatalError)) {
		err = notTS(n.head)
	}
	return n.proven, err
}

// The errors for what is often given in place of a stream.
var (
	errPlaylist    = errors.New("that is a playlist, and HLS cannot be a source: give the address of one MPEG-TS stream")
	errDescription = errors.New("that is an SDP file: download it, and give its path")
)

func notTS(head []byte) error {
	switch text := bytes.TrimLeft(head, "\ufeff \t\r\n"); {
	case bytes.HasPrefix(text, []byte("#EXTM3U")):
		return errPlaylist
	case bytes.HasPrefix(text, []byte("v=0")):
		return errDescription
	case bytes.HasPrefix(text, []byte("<")):
		return errors.New("that is a web page: give the address of the stream itself")
	}
	return errors.New("what comes is not MPEG-TS: choose that format at the sender (in Tvheadend, the profile \"pass\")")
}
