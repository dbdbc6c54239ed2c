// Package relay moves a peer's media: from its sources and relayers, through
// each stream's buffer, to its hosts and players.
//
//	source ─► dish ─┐                       ┌─► feed ─► host
//	main ───► pull ─┼─► merge ─► buffer.Log ┼─► feed ─► host
//	backup ─► pull ─┘                       └─► Reader ─► player
//
// Whoever has a packet takes the engine's lock and carries it all the way out,
// so no packet waits for another goroutine. Below Engine, everything is a state
// machine that is handed the time.
package relay

import (
	"context"
	"sync"
	"time"

	"charms/internal/netio"
	"charms/internal/when"
	"charms/peer/internal/envelope"
	"charms/protocol"
)

// A tick that comes lateTick late shows that this machine stood still. Its
// sockets then get stallGrace to be read, before anyone is taken to be silent.
const lateTick, stallGrace = 8 * time.Millisecond, 45 * time.Millisecond

// Config sets up an Engine.
type Config struct {
	// Latency is the longest wait for a missing packet.
	Latency time.Duration
	// MaxHosts is the most hosts fed at once; 0 sets no limit.
	MaxHosts int
}

// Engine holds a peer's streams and links. It is safe for concurrent use.
type Engine struct {
	config Config
	epoch  time.Time
	timer  *time.Timer
	// eventful holds a token while events is not empty.
	eventful chan struct{}

	mu      sync.Mutex
	self    protocol.NodeID
	streams map[protocol.StreamName]*liveStream
	ends    map[protocol.SessionID]end
	leaving bool
	events  []Event
	out     outbox
	built   builtFrame
	// wake is the earliest time asked for, and armed what the timer is set to.
	wake, armed time.Time
	// swept is the last tick that looked at every feed.
	swept time.Time
	// excused is until when silence is blamed on this machine having stood still.
	excused time.Time
	// frame, scratch and touched are reused from datagram to datagram.
	frame, scratch []byte
	touched        []*liveStream
}

// end is this node's end of a session: a feed or a pull.
type end interface {
	base() *link
	// routed follows a change of the link's routes.
	routed(now time.Time)
	// receive takes the frame of a datagram.
	receive(frame []byte, d *netio.Datagram, now time.Time)
	// signalled takes a message of the signalling channel.
	signalled(body protocol.Body, now time.Time)
}

// New returns an Engine, which keeps time once it is Run.
func New(config Config) *Engine {
	return &Engine{
		config: config, epoch: time.Now(), timer: time.NewTimer(time.Hour), eventful: make(chan struct{}, 1),
		streams: map[protocol.StreamName]*liveStream{}, ends: map[protocol.SessionID]end{},
		frame: make([]byte, 0, maxMTU),
	}
}

// Run keeps the engine's time until ctx ends, and then closes every stream.
func (e *Engine) Run(ctx context.Context) {
	defer e.timer.Stop()
	for {
		select {
		case <-e.timer.C:
			e.tick()
		case <-ctx.Done():
			now := e.lock()
			for _, s := range e.streams {
				e.drop(s, now)
			}
			e.unlock()
			return
		}
	}
}

func (e *Engine) tick() {
	now := e.lock()
	defer e.unlock()
	if !e.armed.IsZero() && now.Sub(e.armed) > lateTick {
		e.excused = now.Add(stallGrace)
	}
	e.wake, e.armed = time.Time{}, time.Time{}
	// Each packet puts a feed's next Beat off. Looking at all feeds together
	// keeps them in step, so that one tick a heartbeat serves them all.
	sweep := now.Sub(e.swept) >= heartbeat/2
	if sweep {
		e.swept = now
	}
	for _, s := range e.streams {
		s.step(now)
		for _, f := range s.feeds {
			if !now.Before(f.due) || sweep && f.playing && s.gather.until.IsZero() {
				f.tick(now)
			} else {
				e.wakeBy(f.due)
			}
		}
	}
}

// Receive takes datagrams from the network, and ignores those that no link's key opens.
func (e *Engine) Receive(batch []netio.Datagram) {
	now := e.lock()
	defer e.unlock()
	for i := range batch {
		d := &batch[i]
		id, _ := envelope.Session(d.Data)
		end := e.ends[id]
		if end == nil || len(d.Data) > maxMTU {
			continue
		}
		l := end.base()
		frame, err := l.opener.Open(e.frame, d.Data)
		if err != nil {
			continue
		}
		l.heard = now
		if envelope.Kind(frame[0]) == envelope.KindSignal {
			e.signalled(end, frame[1:], now)
		} else {
			end.receive(frame, d, now)
		}
		if s := l.stream; l.side == protocol.SideHost && !s.touched {
			s.touched, e.touched = true, append(e.touched, s)
		}
	}
	for _, s := range e.touched {
		s.touched = false
		s.step(now)
	}
	clear(e.touched)
	e.touched = e.touched[:0]
}

func (e *Engine) signalled(end end, text []byte, now time.Time) {
	message, err := protocol.Unmarshal(text)
	if err != nil {
		return
	}
	if _, closed := message.Body.(*protocol.Close); closed {
		e.lose(end, "the other end closed the link", now)
		return
	}
	end.signalled(message.Body, now)
}

func (e *Engine) lock() time.Time {
	e.mu.Lock()
	return time.Now()
}

// unlock sends what was queued, and sets the timer.
func (e *Engine) unlock() {
	e.out.flush()
	e.built.which = mediaPart{}
	if !e.wake.IsZero() && (e.armed.IsZero() || e.wake.Before(e.armed)) {
		e.armed = e.wake
		e.timer.Reset(time.Until(e.wake))
	}
	e.mu.Unlock()
}

// wakeBy asks for a tick no later than t; the zero time asks for none.
func (e *Engine) wakeBy(t time.Time) { e.wake = when.Sooner(e.wake, t) }

// passed reports whether t has come, and otherwise asks for a tick then.
func (e *Engine) passed(t, now time.Time) bool {
	if now.Before(t) {
		e.wakeBy(t)
		return false
	}
	return true
}

// overdue is passed, for something that should have arrived by t.
func (e *Engine) overdue(t, now time.Time) bool {
	if e.excused.After(t) {
		t = when.Sooner(e.excused, t.Add(silence))
	}
	return e.passed(t, now)
}
