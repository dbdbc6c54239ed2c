package peer

import (
	"context"
	"sync"
	"time"

	"charms/internal/control"
	"charms/protocol"
)

// pingWait, with a few round trips, allows TCP two retransmissions.
const pingWait = 1500 * time.Millisecond

func (n *node) dialOptions() control.Options {
	s := n.identity.current()
	return control.Options{
		Network: n.config.Network, Servers: s.Servers, Fingerprint: s.Fingerprint, SystemRoots: n.config.SystemRoots, Proxy: n.config.Proxy,
	}
}

// stayConnected keeps a control connection. Streams go on without one.
func (n *node) stayConnected(ctx context.Context) error {
	return control.Client{Options: n.dialOptions, Hello: n.identity.hello, Serve: n.converse, Failed: n.noteOffline, Once: n.oneShot, Log: n.log}.Run(ctx)
}

func (n *node) noteOffline(cause error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.offline = cause
	n.announce()
}

// converse follows one connection to its end.
func (n *node) converse(ctx context.Context, conn *control.Conn, welcome *protocol.Welcome) error {
	n.attach(conn, welcome)
	var helpers sync.WaitGroup
	defer helpers.Wait()
	watching, stop := context.WithCancel(ctx)
	defer stop()
	helpers.Go(func() { n.identity.welcomed(welcome, conn.Server()) })
	helpers.Go(func() { n.watchConnection(watching, conn) })
	err := conn.Follow(ctx, n.handle)

	n.mu.Lock()
	defer n.mu.Unlock()
	n.conn, n.profiled = nil, false
	n.attachPast()
	n.announce()
	return err
}

// attach tells a new connection all that the node holds.
func (n *node) attach(conn *control.Conn, welcome *protocol.Welcome) {
	n.engine.Identify(welcome.Node)
	n.mu.Lock()
	defer n.mu.Unlock()
	now := time.Now()
	n.conn, n.welcome = conn, *welcome
	n.proved(now)
	if n.profile.Uplink == 0 {
		n.profile.Uplink = welcome.Uplink
	}
	resume := protocol.Resume{Sessions: n.engine.Sessions()}
	for _, s := range n.engine.Standings() {
		if in := n.streams[s.Stream]; in != nil && in.offers(&s) {
			resume.Offers = append(resume.Offers, *in.offer(&s))
		}
	}
	for name, in := range n.streams {
		if in.requested {
			resume.Requests = append(resume.Requests, protocol.Request{Stream: name})
		}
		in.reconnected(now)
	}
	n.send(&resume)
	for _, message := range n.untold {
		n.send(message)
	}
	if n.untold = nil; n.leaving {
		n.send(&protocol.Leave{})
	}
	if n.browsers != nil {
		n.browsers.Reconnected()
	}
	n.attachPast()
	n.mesh.Discover(welcome.STUN, conn.RoundTrip())
	n.announce()
}

// watchConnection pings the server when links fall silent. If this node's own
// address has changed, the connection is dead though TCP does not know.
func (n *node) watchConnection(ctx context.Context, conn *control.Conn) {
	for rtt := max(conn.RoundTrip(), time.Second); ; rtt = conn.RoundTrip() {
		began := time.Now()
		ping, cancel := context.WithTimeout(ctx, pingWait+4*rtt)
		_, err := conn.Ping(ping)
		cancel()
		if err != nil {
			if ctx.Err() == nil {
				conn.CloseNow()
			}
			return
		}
		n.mu.Lock()
		n.proved(began)
		n.mu.Unlock()
		select {
		case <-n.doubt:
		case <-ctx.Done():
			return
		}
	}
}

// proved notes a time at which the server was shown to answer.
func (n *node) proved(at time.Time) {
	if at.Sub(n.proofs[0]) > proofMargin {
		copy(n.proofs[1:], n.proofs[:])
		n.proofs[0] = at
	}
}
