package integration

import (
	"context"
	"errors"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"charms/internal/control"
	"charms/internal/netio"
	"charms/protocol"
)

const (
	scaleStream protocol.StreamName = "lecture"
	scaleRate   protocol.Rate       = 2_000_000
	// scaleRoundTrip is what a simulated punch takes twice, and the first packet once.
	scaleRoundTrip = 40 * time.Millisecond
	scaleProbeTime = time.Second
)

var scaleMedia = protocol.Media{Title: "Lecture", Tracks: []protocol.Track{
	{Kind: "video", Formats: []protocol.Format{{PayloadType: 96, Encoding: "H264", ClockRate: 90000, Params: "packetization-mode=1"}}},
	{Kind: "audio", Formats: []protocol.Format{{PayloadType: 97, Encoding: "opus", ClockRate: 48000, Channels: 2}}},
}}

// scalePeer speaks the real control protocol. Its punches, probes and media are only timers.
type scalePeer struct {
	name     string
	invite   protocol.Invite
	dish     bool
	maxHosts int
	// addr is a loopback address of its own, so that each peer is a site.
	addr netip.Addr
	// online counts the peers that are connected.
	online *atomic.Int64

	mu         sync.Mutex
	conn       *control.Conn
	id         protocol.NodeID
	cookie     protocol.Secret
	wants, has bool
	sessions   map[protocol.SessionID]*protocol.SessionState
	main       *protocol.SessionState
}

// scaleNetwork dials from one address.
type scaleNetwork struct {
	netio.Network
	from netip.Addr
}

func (n scaleNetwork) DialTCP(ctx context.Context, address string) (net.Conn, error) {
	dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: n.from.AsSlice()}}
	return dialer.DialContext(ctx, "tcp", address)
}

// run keeps a connection, and redials with the pauses of a real peer.
func (p *scalePeer) run(ctx context.Context) {
	const shortest, longest = 100 * time.Millisecond, 4 * time.Second
	for pause := shortest; ctx.Err() == nil; pause = min(2*pause, longest) {
		if p.converse(ctx) {
			pause = shortest
		}
		select {
		case <-time.After(pause/2 + rand.N(pause/2)):
		case <-ctx.Done():
		}
	}
}

// converse follows one connection, and reports whether it was welcomed.
func (p *scalePeer) converse(ctx context.Context) bool {
	conn, err := control.Dial(ctx, control.Options{
		Network: scaleNetwork{netio.System(), p.addr}, Servers: p.invite.Servers, Fingerprint: p.invite.Fingerprint,
	})
	if err != nil {
		return false
	}
	defer conn.CloseNow()
	conn.Send(&protocol.Hello{Secret: p.invite.Secret, Cookie: p.cookie, Name: p.name})
	body, _ := conn.Receive(ctx)
	welcome, ok := body.(*protocol.Welcome)
	if !ok {
		return false
	}
	p.attach(conn, welcome)
	p.online.Add(1)
	defer p.online.Add(-1)
	for reportAt := time.Now().Add(welcome.ReportEvery); ; {
		wait, cancel := context.WithDeadline(ctx, reportAt)
		body, err := conn.Receive(wait)
		cancel()
		switch {
		case err == nil:
			p.handle(body)
		case errors.Is(err, context.DeadlineExceeded) && conn.Err() == nil:
			reportAt = time.Now().Add(welcome.ReportEvery)
			p.report()
		default:
			return true
		}
	}
}

func (p *scalePeer) attach(conn *control.Conn, welcome *protocol.Welcome) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.conn, p.id = conn, welcome.Node; welcome.Cookie != "" {
		p.cookie = welcome.Cookie
	}
	var resume protocol.Resume
	if p.dish || p.has {
		resume.Offers = []protocol.Offer{*p.offer()}
	}
	if p.wants {
		resume.Requests = []protocol.Request{{Stream: scaleStream}}
	}
	for _, s := range p.sessions {
		resume.Sessions = append(resume.Sessions, *s)
	}
	reach := protocol.Reach{UDP: true, NAT: true, Mapping: protocol.EndpointIndependent, Filtering: protocol.AddressAndPortDependent}
	for channel := range protocol.Channels {
		port := uint16(40000 + channel)
		reach.Endpoints = append(reach.Endpoints,
			protocol.Endpoint{Channel: channel, Addr: netip.AddrPortFrom(p.addr, port), Public: true},
			protocol.Endpoint{Channel: channel, Addr: netip.AddrPortFrom(netip.MustParseAddr("192.168.1.2"), port)})
	}
	conn.Send(&resume)
	conn.Send(&protocol.Profile{Reach: reach, Relay: true, MaxHosts: p.maxHosts, Uplink: 100_000_000, UplinkFixed: true, RTT: scaleRoundTrip})
}

func (p *scalePeer) offer() *protocol.Offer {
	offer := &protocol.Offer{Stream: scaleStream, Source: p.dish, Rate: scaleRate}
	if p.dish {
		offer.Media = scaleMedia
	}
	return offer
}

func (p *scalePeer) request() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.wants = true
	p.conn.Send(&protocol.Request{Stream: scaleStream})
}

func (p *scalePeer) report() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.dish || p.has {
		p.conn.Send(&protocol.Report{Viewers: 1, Streams: []protocol.StreamReport{{
			Stream: scaleStream, Health: protocol.Healthy, Rate: scaleRate, RTT: scaleRoundTrip, Packets: 400, ReceivedBytes: 500_000, Viewers: 1,
		}}})
	}
}

func (p *scalePeer) handle(body protocol.Body) {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch m := body.(type) {
	case *protocol.Session:
		p.sessions[m.ID] = &protocol.SessionState{
			Session: m.ID, Stream: m.Stream, Side: m.Side, Peer: m.Peer, Role: m.Role, Fill: m.Fill, State: protocol.Punching,
		}
		p.conn.Send(&protocol.Primed{Session: m.ID})
	case *protocol.Punch:
		p.later(m.Session, 2*scaleRoundTrip, func(s *protocol.SessionState) {
			s.State, s.Path, s.Channels = protocol.Active, protocol.PathPublic, protocol.Channels
			p.conn.Send(s)
			p.play(s)
		})
	case *protocol.Assign:
		if s := p.sessions[m.Session]; s != nil {
			s.Role = m.Role
			p.play(s)
		}
	case *protocol.Close:
		if p.main == p.sessions[m.Session] {
			p.main = nil
		}
		delete(p.sessions, m.Session)
	case *protocol.ProbePath:
		p.later(m.Session, scaleProbeTime, func(*protocol.SessionState) {
			p.conn.Send(&protocol.PathProbed{Session: m.Session, Available: m.Max, RTT: scaleRoundTrip})
		})
	}
}

// later takes a step after a while, if the session is still there.
func (p *scalePeer) later(id protocol.SessionID, after time.Duration, step func(*protocol.SessionState)) {
	time.AfterFunc(after, func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		if s := p.sessions[id]; s != nil {
			step(s)
		}
	})
}

func (p *scalePeer) play(s *protocol.SessionState) {
	if s.Side != protocol.SideHost || s.Role != protocol.Main || s.State != protocol.Active {
		return
	}
	p.later(s.Session, scaleRoundTrip, func(s *protocol.SessionState) {
		if old := p.main; old != nil && old != s {
			old.Role = protocol.Backup
			p.conn.Send(&protocol.Switched{Stream: scaleStream, From: old.Session, To: s.Session, Cause: protocol.CauseMoved})
		}
		if p.main = s; !p.has {
			p.has = true
			p.conn.Send(p.offer())
		}
	})
}

// feed returns the peer's own ID, and its main's or 0.
func (p *scalePeer) feed() (self, relayer protocol.NodeID) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.main != nil {
		relayer = p.main.Peer
	}
	return p.id, relayer
}
