// Package relaytest lends a peer's state machines to this module's simulation.
// Importing it sets replay.NewPeer. It exports nothing, and so promises nothing.
package relaytest

import (
	"time"

	"charms/internal/netio"
	"charms/internal/replay"
	"charms/peer/internal/envelope"
	"charms/peer/internal/flow"
	"charms/peer/internal/link"
	"charms/peer/internal/mesh"
	"charms/peer/internal/stream"
	"charms/peer/internal/uplink"
	"charms/protocol"
)

type peer struct {
	replay.PeerConfig
	flow *flow.Flow
	// played is how far each lane has been played.
	played []uint32
	heard  []stream.Heard
}

func init() { replay.NewPeer = newPeer }

func newPeer(config replay.PeerConfig, now time.Time) replay.Peer {
	node := &link.Node{Latency: config.Latency, MaxHosts: config.MaxHosts, Uplink: uplink.New(now)}
	node.Uplink.SetRate(config.Uplink)
	p := &peer{PeerConfig: config, flow: flow.New(node, config.Stream, config.Media, config.Source, now)}
	p.flow.Identify(config.Node)
	p.played = p.flow.Log().LiveEdge()
	return p
}

func (p *peer) Handle(body protocol.Body, now time.Time) {
	switch m := body.(type) {
	case *protocol.Session:
		if err := p.flow.Open(m); err != nil {
			p.Tell(&protocol.SessionState{
				Session: m.ID, Stream: m.Stream, Side: m.Side, Peer: m.Peer, Role: m.Role, Fill: m.Fill, State: protocol.Failed, Reason: err.Error(),
			})
		}
	case *protocol.Assign:
		p.flow.Assign(m.Session, m.Role)
	case *protocol.Shares:
		p.flow.Order(m.Mains)
	case *protocol.Close:
		p.flow.Close(m.Session, now)
	}
	p.Tick(now)
}

func (p *peer) Connect(id protocol.SessionID, now time.Time) {
	routes := mesh.Routes{Open: protocol.Channels, Path: protocol.PathPublic}
	for i := range routes.Channels {
		routes.Channels[i].Writer = p
	}
	p.flow.Route(id, routes, now)
	if l, ok := p.flow.Link(id); ok {
		p.Tell(&l.SessionState)
	}
	p.Tick(now)
}

func (p *peer) Lose(id protocol.SessionID, now time.Time) {
	if l, ok := p.flow.Close(id, now); ok {
		l.State, l.Reason = protocol.Lost, "the link fell silent"
		p.Tell(&l.SessionState)
	}
	p.Tick(now)
}

func (p *peer) Hear(packets []replay.Packet, now time.Time) {
	p.heard = p.heard[:0]
	for _, h := range packets {
		packet := stream.Packet{Lane: stream.MediaLane(h.Track), Data: h.Data, ID: stream.ID(h.Name), At: h.At, Key: h.Key, Gap: h.Gap}
		p.heard = append(p.heard, stream.Heard{Packet: packet, Missing: h.Missing})
	}
	p.flow.Write(p.heard, now)
	p.Tick(now)
}

func (p *peer) Receive(datagram []byte, now time.Time) {
	id, _ := envelope.Session(datagram)
	p.flow.Receive(id, &netio.Datagram{Data: datagram, At: now}, now)
	p.Tick(now)
}

func (p *peer) Tick(now time.Time) {
	p.flow.Step(now)
	for mail := p.flow.TakeMail(); !mail.Empty(); mail = p.flow.TakeMail() {
		flow.Transcribe(mail)(p.flow, now)
		p.flow.Step(now)
	}
	for _, event := range p.flow.TakeEvents() {
		switch e := event.(type) {
		case flow.Switched:
			p.Tell(e.Message)
		case flow.Lost:
			p.Tell(&e.SessionState)
		case flow.Silent:
			p.Silent(e.Session, e.Since)
		case flow.Flowing:
			if !p.Source {
				p.Tell(&protocol.Offer{Stream: p.Stream, Rate: p.Report(now).Rate})
			}
		}
	}
	p.play()
}

func (p *peer) play() {
	log := p.flow.Log()
	for lane := range log.Lanes() {
		for ; p.played[lane] != log.Next(lane); p.played[lane]++ {
			if e := log.At(lane, p.played[lane]); e != nil {
				p.Play(replay.Packet{
					Track: lane.Track(), Data: e.Data, Name: uint64(e.ID), Opening: e.Opening,
					Key: e.Flags&envelope.Key != 0, Gap: e.Flags&envelope.Gap != 0, Thinned: e.Flags&envelope.Thinned != 0,
				})
			}
		}
	}
}

func (p *peer) Next() time.Time { return p.flow.Next() }

func (p *peer) Sessions() (states []protocol.SessionState) {
	for _, l := range p.flow.Links() {
		states = append(states, l.SessionState)
	}
	return states
}

func (p *peer) Report(now time.Time) protocol.StreamReport { return p.flow.Standing(now).StreamReport }

// WriteBatch makes the peer the socket of its own links.
func (p *peer) WriteBatch(batch []netio.Datagram) error {
	for _, run := range batch {
		for datagram := range run.Segments() {
			id, _ := envelope.Session(datagram)
			p.Send(id, datagram)
		}
	}
	return nil
}
