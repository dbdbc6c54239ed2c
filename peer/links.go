package peer

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"time"

	"charms/internal/netio"
	"charms/peer/internal/flow"
	"charms/peer/internal/mesh"
	"charms/peer/internal/relay"
	"charms/protocol"
)

const (
	// proofMargin is how far inside a link's silence the server must have
	// answered, to show that the fault was not this node's own network.
	proofMargin = 400 * time.Millisecond
	// proofLife keeps a proof from before a later change of network from counting.
	proofLife = 5 * time.Second
	// maxUntold bounds the switches kept for a server that is away.
	maxUntold = 32
)

func (n *node) openSession(m *protocol.Session) {
	err := errors.New("this node does not have that stream")
	if in := n.streams[m.Stream]; in != nil && (in.requested || in.published) {
		err = n.engine.Open(m)
	}
	if err != nil {
		n.log.Debug("a session was refused", "stream", m.Stream, "peer", m.PeerName, "error", err)
		n.send(&protocol.SessionState{
			Session: m.ID, Stream: m.Stream, Side: m.Side, Peer: m.Peer, Role: m.Role, Fill: m.Fill,
			State: protocol.Failed, Reason: err.Error(),
		})
		return
	}
	n.mesh.Open(m)
	if m.Side == protocol.SideHost {
		n.keepStreams(n.engine.Standings()) // before its first packet
	}
	n.announce()
}

// logLink tells of a link: aloud for a host's own, and softly for the many of a relayer.
func (n *node) logLink(what string, link relay.Link, more ...any) {
	level, other := slog.LevelInfo, "relayer"
	if link.Side == protocol.SideRelayer {
		other = "host"
	}
	if link.Role == protocol.Candidate || link.Side == protocol.SideRelayer && link.Role != protocol.Main {
		level = slog.LevelDebug
	}
	n.log.Log(n.life, level, what, append([]any{"stream", link.Stream, other, link.PeerName, "role", link.Role}, more...)...)
}

// meshEvents takes the mesh's news to the engine and the server.
type meshEvents struct{ *node }

func (n meshEvents) Receive(batch []netio.Datagram) {
	n.engine.Receive(batch)
	if n.past.keeper != nil {
		n.past.keeper.Receive(batch)
	}
}

func (n meshEvents) Reached(reach protocol.Reach, moved bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if !reach.UDP && (n.profile.Reach.UDP || n.profile.Reach.Mapping == "") {
		n.log.Warn("the server does not answer over UDP, so streams take its TLS port: for advice, run `charms-peer netcheck`")
	}
	found := n.mesh.Findings()
	n.profile.Reach, n.profile.RTT, n.profile.Proofs = reach, found.RTT, found.Proofs
	if moved && n.profiled {
		n.log.Info("this peer's public address has changed, so it joins again")
		n.conn.CloseNow()
		return
	}
	n.profiled = n.conn != nil
	n.sendProfile()
	n.announce()
}

func (n meshEvents) Primed(id protocol.SessionID) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.send(&protocol.Primed{Session: id})
}

func (n meshEvents) Routed(id protocol.SessionID, routes mesh.Routes) {
	if n.past.keeper != nil {
		n.past.keeper.Routed(id, routes)
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	link, moved, ok := n.engine.Route(id, routes)
	if !ok {
		return
	}
	if moved {
		n.logLink("a link is open", link, "path", link.Path)
	}
	n.send(&link.SessionState)
}

func (n meshEvents) Failed(id protocol.SessionID, reason error) {
	if n.past.keeper != nil {
		n.past.keeper.Failed(id, reason)
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if link, ok := n.engine.Close(id); ok {
		link.State, link.Reason = protocol.Failed, reason.Error()
		n.logLink("a link did not open", link, "reason", link.Reason)
		n.send(&link.SessionState)
	}
}

// followEngine takes the engine's news to the mesh and the server.
func (n *node) followEngine(ctx context.Context) error {
	for events := n.engine.Events(ctx); ctx.Err() == nil; events = n.engine.Events(ctx) {
		n.mu.Lock()
		for _, event := range events {
			n.engineEvent(event, time.Now())
		}
		n.mu.Unlock()
	}
	return nil
}

func (n *node) engineEvent(event flow.Event, now time.Time) {
	switch e := event.(type) {
	case flow.Flowing:
		n.log.Info("the stream is coming in", "stream", e.Stream)
		n.review(now)
	case flow.Switched:
		n.log.Info("switched to another relayer", "stream", e.Stream, "relayer", mainsInWords(e.Mains), "cause", e.Cause, "pause", e.Pause.Round(time.Millisecond))
		if n.conn == nil && len(n.untold) < maxUntold {
			n.untold = append(n.untold, e.Message)
		}
		n.send(e.Message)
	case flow.Stalled:
		n.mesh.Recheck()
		nudge(n.doubt)
	case flow.Silent:
		inSilence := func(at time.Time) bool {
			return at.Sub(e.Since) > proofMargin && now.Sub(at) > proofMargin && now.Sub(at) < proofLife
		}
		if n.conn == nil || !slices.ContainsFunc(n.proofs[:], inSilence) {
			nudge(n.doubt)
		} else if link, ok := n.engine.Close(e.Session); ok {
			link.State, link.Reason = protocol.Lost, "the link fell silent"
			n.lost(link)
		}
	case flow.Lost:
		n.lost(e.Link)
	}
}

func (n *node) lost(link relay.Link) {
	n.mesh.Close(link.Session)
	n.logLink("a link has ended", link, "reason", link.Reason)
	n.send(&link.SessionState)
}
