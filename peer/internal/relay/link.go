package relay

import (
	"time"

	"charms/internal/when"
	"charms/peer/internal/envelope"
	"charms/peer/internal/mesh"
	"charms/peer/internal/stream"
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

// forsaken is how long a silent link is kept while no server can replace it.
const forsaken = 10 * time.Minute

// link is what both ends of a session have: keys, routes and a name.
type link struct {
	engine   *Engine
	stream   *liveStream
	id       protocol.SessionID
	side     protocol.Side
	role     protocol.SessionRole
	fill     bool
	tunnel   bool
	peer     protocol.NodeID
	peerName string

	sealer *envelope.Sealer
	opener *envelope.Opener
	routes mesh.Routes
	open   bool
	// heard is when the last datagram came, or the link opened.
	heard time.Time
	// toldSilent is when the last Silent event was raised.
	toldSilent time.Time
	signals    uint32
}

func newLink(s *liveStream, session *protocol.Session) (link, error) {
	sealer, err := envelope.NewSealer(session.ID, session.SendKey)
	if err != nil {
		return link{}, err
	}
	opener, err := envelope.NewOpener(session.ReceiveKey)
	return link{
		engine: s.engine, stream: s, id: session.ID, side: session.Side, role: session.Role,
		fill: session.Fill, tunnel: session.Tunnel, peer: session.Peer, peerName: session.PeerName,
		sealer: sealer, opener: opener,
	}, err
}

func (l *link) base() *link { return l }

// Link is a session's state, and the name of its other end.
type Link struct {
	protocol.SessionState
	PeerName string
}

func (l *link) state() Link {
	state := protocol.SessionState{
		Session: l.id, Stream: l.stream.name, Side: l.side, Peer: l.peer, Role: l.role,
		Fill: l.fill, Tunnel: l.tunnel, State: protocol.Punching,
	}
	if l.open {
		state.State, state.Path, state.Channels = protocol.Active, l.routes.Path, l.routes.Open
	}
	return Link{state, l.peerName}
}

func (l *link) send(on channel, frame []byte) {
	if !l.open {
		return
	}
	datagram := l.engine.out.reserve(l.routes.Channels[on], len(frame)+envelope.Overhead)
	if !l.sealer.Seal(datagram, frame) {
		clear(datagram)
	}
}

// begin returns scratch space for a frame, good until the next call.
func (l *link) begin() []byte {
	if l.engine.scratch == nil {
		l.engine.scratch = make([]byte, 0, maxMTU)
	}
	return l.engine.scratch[:0]
}

// signalFrame encodes a message for the signalling channel.
func (l *link) signalFrame(body protocol.Body) []byte {
	l.signals++
	text, err := protocol.Marshal(protocol.Message{Seq: l.signals, Body: body})
	if err != nil { // only a message past the size limit, which these never are
		return []byte{byte(envelope.KindSignal)}
	}
	return append([]byte{byte(envelope.KindSignal)}, text...)
}

func (l *link) signal(body protocol.Body) { l.send(signalling, l.signalFrame(body)) }

// watch raises Silent once a link has been unheard for limit. It returns when
// to call it again, or zero if the link is gone.
func (l *link) watch(self end, limit time.Duration, now time.Time) time.Time {
	if due := when.Later(l.heard.Add(limit), l.toldSilent.Add(time.Second)); now.Before(due) {
		return due
	}
	if now.Sub(l.heard) > forsaken {
		l.engine.lose(self, "the link has long been silent", now)
		return time.Time{}
	}
	l.toldSilent = now
	l.engine.emit(Silent{l.id, l.heard})
	return now.Add(time.Second)
}

// channelOf returns a lane's channel: sound has its own, and all else shares video's.
func channelOf(media protocol.Media, lane stream.Lane) channel {
	on := videoRTP
	if media.Tracks[lane.Track()].Kind == "audio" {
		on = audioRTP
	}
	if lane.IsControl() {
		on++
	}
	return on
}
