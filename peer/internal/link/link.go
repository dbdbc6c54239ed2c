// Package link is the transport of one session: it carries a selection of a
// stream from a relayer's buffer to a host's lanes, and repairs what is lost.
//
//	buffer.Log ─► Sender ══ media, beats, parity ══► Receiver ─► merge.Input
//	                ▲                                   │
//	                └──────── feedback, wishes ─────────┘
//
// A link knows of no other link, and does not decide what it plays. Both ends
// are state machines: they are handed the time, and Next says when to Tick them.
package link

import (
	"time"

	"charms/internal/when"
	"charms/peer/internal/envelope"
	"charms/peer/internal/mesh"
	"charms/protocol"
)

// channel is one of a link's five UDP channels.
type channel int

const (
	videoRTP channel = iota
	videoRTCP
	audioRTP
	audioRTCP
	signalling
)

const (
	// heartbeat is the longest that a playing link stays silent. It is above
	// the time between pictures, so that a running stream needs none.
	heartbeat = 50 * time.Millisecond
	// Silence is two missed heartbeats. A false alarm costs a moment of double traffic.
	Silence = 2*heartbeat + 10*time.Millisecond
	// abandoned is how long a silent link is kept while no server can replace it.
	abandoned = 10 * time.Minute
)

// End is what both ends of a session have: keys, routes and a name.
type End struct {
	ID       protocol.SessionID
	Side     protocol.Side
	Fill     bool
	Peer     protocol.NodeID
	PeerName string

	env    *Env
	tunnel bool
	sealer *envelope.Sealer
	opener *envelope.Opener
	routes mesh.Routes
	open   bool
	// heard is when the last datagram came, or the link opened.
	heard time.Time
	// warned is when the last Quiet alarm was raised.
	warned time.Time
	// due is when Tick is next needed, or zero.
	due time.Time
	// signals counts the messages sent.
	signals uint32
}

func newEnd(env *Env, session *protocol.Session) (End, error) {
	sealer, err := envelope.NewSealer(session.ID, session.SendKey)
	if err != nil {
		return End{}, err
	}
	opener, err := envelope.NewOpener(session.ReceiveKey)
	return End{
		ID: session.ID, Side: session.Side, Fill: session.Fill, Peer: session.Peer, PeerName: session.PeerName,
		env: env, tunnel: session.Tunnel, sealer: sealer, opener: opener,
	}, err
}

// State returns all of a SessionState that the link itself knows.
func (e *End) State() protocol.SessionState {
	state := protocol.SessionState{Session: e.ID, Side: e.Side, Peer: e.Peer, Fill: e.Fill, Tunnel: e.tunnel, State: protocol.Punching}
	if e.open {
		state.State, state.Path, state.Channels = protocol.Active, e.routes.Path, e.routes.Open
	}
	return state
}

// Next returns when Tick is next needed, or zero.
func (e *End) Next() time.Time { return e.due }

// route opens the link or changes its routes, and reports whether it now takes another path.
func (e *End) route(routes mesh.Routes, now time.Time) (moved bool) {
	moved = !e.open || e.routes.Path != routes.Path || e.routes.Channels[0].Addr.Addr() != routes.Channels[0].Addr.Addr()
	if !e.open {
		e.heard = now
	}
	e.routes, e.open = routes, true
	return moved
}

// unseal returns a datagram's frame, valid until the next call. It returns nil
// if the link's key does not open it, and for a signal, which goes to the Env.
func (e *End) unseal(datagram []byte, now time.Time) []byte {
	if len(datagram) > MaxDatagram {
		return nil
	}
	frame, err := e.opener.Open(e.env.opened[:0], datagram)
	if err != nil {
		return nil
	}
	e.heard = now
	if envelope.Kind(frame[0]) == envelope.KindSignal {
		e.env.Mail.receive(e.ID, frame[1:])
		return nil
	}
	return frame
}

// usesUplink is false for a neighbour on the node's own LAN.
func (e *End) usesUplink() bool { return e.routes.Path != protocol.PathLocal }

func (e *End) send(on channel, frame []byte, now time.Time) {
	if !e.open {
		return
	}
	datagram := e.env.out.reserve(e.routes.Channels[on], len(frame)+envelope.Overhead)
	if !e.sealer.Seal(datagram, frame) {
		clear(datagram)
	}
	if e.usesUplink() {
		e.env.Uplink.Spend(len(datagram), now)
	}
}

// Signal queues a message for the signalling channel.
func (e *End) Signal(body protocol.Body) { e.env.Mail.send(e, body) }

// SendSignal sends the text of a message that Signal queued.
func (e *End) SendSignal(text []byte, now time.Time) {
	if len(text) < minMTU-envelope.Overhead {
		e.send(signalling, append(append(e.env.frame(), byte(envelope.KindSignal)), text...), now)
	}
}

// SendProbe sends a packet of a bandwidth probe.
func (e *End) SendProbe(packet []byte, now time.Time) {
	e.send(signalling, append(append(e.env.frame(), byte(envelope.KindProbe)), packet...), now)
}

// watch raises an alarm once a second while the link has been unheard for limit,
// and returns when to call it again.
func (e *End) watch(limit time.Duration, now time.Time) time.Time {
	if due := when.Later(e.heard.Add(limit), e.warned.Add(time.Second)); now.Before(due) {
		return due
	}
	kind := Quiet
	if now.Sub(e.heard) > abandoned {
		kind = Dead
	}
	e.warned = now
	e.env.raise(kind, e)
	return now.Add(time.Second)
}
