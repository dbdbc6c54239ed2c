// Package matchtest lends a server's matching to this module's simulation.
// Importing it sets replay.NewServer. It exports nothing, and so promises nothing.
package matchtest

import (
	"time"

	"charms/internal/replay"
	"charms/protocol"
	"charms/server/internal/live"
	"charms/server/internal/overlay"
)

type server struct {
	*overlay.Overlay
	arrivals map[protocol.NodeID]overlay.Arrival
}

func init() { replay.NewServer = newServer }

func newServer(config replay.ServerConfig, now time.Time) replay.Server {
	s := &server{arrivals: map[protocol.NodeID]overlay.Arrival{}}
	var members []live.Member
	for _, m := range config.Members {
		member := live.Member{ID: m.ID, Name: m.Name, Role: m.Role}
		members = append(members, member)
		s.arrivals[m.ID] = overlay.Arrival{Member: member, Acts: m.Role, Features: m.Features, Seen: m.Addr}
	}
	out := output{config}
	s.Overlay = overlay.New(now, overlay.Config{UplinkShare: config.UplinkShare, Rand: config.Rand, Recorder: out}, members, out)
	return s
}

func (s *server) Connect(node protocol.NodeID, now time.Time) {
	s.Overlay.Connect(now, s.arrivals[node])
}
func (s *server) Alive(node protocol.NodeID, now time.Time) { s.Overlay.Alive(now, node) }

func (s *server) Disconnect(node protocol.NodeID, now time.Time) {
	s.Overlay.Disconnect(now, node, "the connection has ended")
}

func (s *server) Handle(from protocol.NodeID, body protocol.Body, now time.Time) {
	s.Overlay.Handle(now, from, body)
}

// output passes on messages and pings. A simulation has no tunnels, uplink probes, browsers or history.
type output struct{ config replay.ServerConfig }

func (o output) Send(to protocol.NodeID, body protocol.Body) { o.config.Send(to, body) }
func (o output) Ping(node protocol.NodeID)                   { o.config.Ping(node) }

func (output) Expel(protocol.NodeID, *protocol.Error)                          {}
func (output) OpenTunnel(protocol.SessionID, protocol.NodeID, protocol.NodeID) {}
func (output) CloseTunnel(protocol.SessionID)                                  {}
func (output) AdmitProbe(*protocol.MeasureGrant)                               {}
func (output) Place(live.LeafID, live.Placement)                               {}
func (output) SessionOpened(live.Session)                                      {}
func (output) SessionEnded(live.Session, time.Time, string)                    {}
func (output) Sample(live.Sample)                                              {}
func (output) Event(live.Event)                                                {}
func (output) Measured(protocol.NodeID, protocol.Rate)                         {}
