package simnet

import (
	"bytes"
	"io"
	"net"
	"net/netip"
	"os"
	"sync"
	"syscall"
	"time"
)

const (
	// window is the most bytes that are written but not yet read.
	window     = 256 << 10
	tcpHeaders = 52
	// retransmit is Linux's least timeout.
	retransmit = 200 * time.Millisecond
)

// segment is one write, or the end of a stream, on its way.
type segment struct {
	data       []byte
	end, reset bool
	due        time.Duration
}

// stream is one end of a TCP connection.
type stream struct {
	machine       *Machine
	peer          *stream
	local, remote netip.AddrPort
	era           int // of the site, when it connected
	changed       sync.Cond

	flight   []segment // toward the peer, in order
	inFlight int
	moving   bool // an event is scheduled, or it is among the stalled
	unread   bytes.Buffer

	closed, ended, wasReset bool
	readBy, writeBy         time.Time
	// writing keeps the bytes of concurrent writes apart.
	writing bool
}

func newStream(m *Machine, local, remote netip.AddrPort) *stream {
	s := &stream{machine: m, local: local, remote: remote, era: m.site.era}
	s.changed.L = &m.net.mu
	return s
}

func (s *stream) post(g segment) {
	n, here, there := s.machine.net, s.machine.site, s.peer.machine.site
	if s.machine.crashed {
		s.inFlight += len(g.data)
		return
	}
	g.due = n.now() + delay(here, there)
	if here != there {
		here.counters.Sent += int64(len(g.data) + tcpHeaders)
		if here.happens(here.config.Link.Loss + there.config.Link.Loss) {
			g.due += retransmit + 2*delay(here, there)
		}
	}
	s.flight, s.inFlight = append(s.flight, g), s.inFlight+len(g.data)
	if !s.moving {
		s.moving = true
		n.schedule(g.due, s)
	}
}

// orphaned reports that this end's router no longer knows the connection.
func (s *stream) orphaned() bool {
	return s.era != s.machine.site.era && s.machine.site != s.peer.machine.site
}

// arrive delivers the segments that are due.
func (s *stream) arrive(now time.Duration) {
	n, near, far := s.machine.net, s.machine, s.peer.machine
	for ; len(s.flight) > 0; s.flight = s.flight[1:] {
		g := s.flight[0]
		switch {
		case g.due > now:
			n.schedule(g.due, s)
			return
		case !n.joined(near.site, far.site), far.crashed && far.site.machines[far.addrs[0]].crashed:
			if !near.crashed {
				n.stalled = append(n.stalled, s)
			}
			return
		case s.orphaned(), far.crashed, s.peer.closed && len(g.data) > 0:
			s.wasReset, s.flight = !near.crashed, nil
			s.changed.Broadcast()
			return
		case s.peer.orphaned():
			return // it goes to an address that nobody has
		}
		if near.site != far.site {
			far.site.count(near.site, len(g.data)+tcpHeaders)
		}
		s.inFlight -= len(g.data)
		s.peer.unread.Write(g.data)
		s.peer.ended, s.peer.wasReset = s.peer.ended || g.end, s.peer.wasReset || g.reset
		s.peer.changed.Broadcast()
	}
	s.moving = false
}

// resume has the stalled streams try again.
func (n *Internet) resume() {
	for _, s := range n.stalled {
		n.schedule(n.now()+delay(s.machine.site, s.peer.machine.site), s)
	}
	n.stalled = nil
}

// await waits until ready, or fails.
func (s *stream) await(op string, deadline *time.Time, ready func() bool) error {
	for {
		var cause error
		switch {
		case s.closed:
			cause = net.ErrClosed
		case !deadline.IsZero() && !time.Now().Before(*deadline):
			cause = os.ErrDeadlineExceeded
		case ready():
			return nil
		case s.wasReset:
			cause = syscall.ECONNRESET
		case deadline.IsZero():
			s.changed.Wait()
			continue
		default:
			timer := time.AfterFunc(time.Until(*deadline), func() { s.machine.site.locked(s.changed.Broadcast) })
			s.changed.Wait()
			timer.Stop()
			continue
		}
		return &net.OpError{Op: op, Net: "tcp", Source: s.LocalAddr(), Addr: s.RemoteAddr(), Err: cause}
	}
}

func (s *stream) Read(p []byte) (int, error) {
	s.machine.net.mu.Lock()
	defer s.machine.net.mu.Unlock()
	if err := s.await("read", &s.readBy, func() bool { return s.unread.Len() > 0 || s.ended || len(p) == 0 }); err != nil {
		return 0, err
	}
	if s.unread.Len() == 0 && len(p) > 0 {
		return 0, io.EOF
	}
	if s.unread.Len()+s.peer.inFlight >= window {
		s.peer.changed.Broadcast()
	}
	return s.unread.Read(p)
}

func (s *stream) Write(p []byte) (written int, err error) {
	s.machine.net.mu.Lock()
	defer s.machine.net.mu.Unlock()
	if err := s.await("write", &s.writeBy, func() bool { return !s.writing && !s.wasReset }); err != nil {
		return 0, err
	}
	room := func() int { return window - s.inFlight - s.peer.unread.Len() }
	if room() < len(p) {
		s.writing = true
		defer func() {
			s.writing = false
			s.changed.Broadcast()
		}()
	}
	for written < len(p) {
		if err := s.await("write", &s.writeBy, func() bool { return room() > 0 && !s.wasReset }); err != nil {
			return written, err
		}
		size := min(room(), len(p)-written)
		s.post(segment{data: bytes.Clone(p[written : written+size])})
		written += size
	}
	return written, nil
}

func (s *stream) Close() error {
	s.machine.net.mu.Lock()
	defer s.machine.net.mu.Unlock()
	if s.closed {
		return net.ErrClosed
	}
	s.closed = true
	if !s.wasReset {
		s.post(segment{end: true, reset: s.unread.Len() > 0})
	}
	s.changed.Broadcast()
	return nil
}

func (s *stream) LocalAddr() net.Addr  { return net.TCPAddrFromAddrPort(s.local) }
func (s *stream) RemoteAddr() net.Addr { return net.TCPAddrFromAddrPort(s.remote) }

func (s *stream) SetDeadline(t time.Time) error      { return s.setDeadlines(t, &s.readBy, &s.writeBy) }
func (s *stream) SetReadDeadline(t time.Time) error  { return s.setDeadlines(t, &s.readBy) }
func (s *stream) SetWriteDeadline(t time.Time) error { return s.setDeadlines(t, &s.writeBy) }

func (s *stream) setDeadlines(t time.Time, deadlines ...*time.Time) error {
	s.machine.site.locked(func() {
		for _, deadline := range deadlines {
			*deadline = t
		}
		s.changed.Broadcast()
	})
	return nil
}
