package peer

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"charms/internal/control"
	"charms/internal/when"
	"charms/protocol"
)

const (
	// Reconnecting waits between these, at random, so that a restarted server
	// is found within seconds and a crowd does not come in step.
	minRedial, maxRedial = 100 * time.Millisecond, 4 * time.Second
	// welcomeWait allows for a server that a crowd is joining.
	welcomeWait = 20 * time.Second
	// pingWait, with a few round trips, allows TCP two retransmissions.
	pingWait = 1500 * time.Millisecond
	// complainEvery is how often an unchanged failure is logged again.
	complainEvery = time.Minute
)

func (n *node) dialOptions() control.Options {
	s := n.identity.current()
	return control.Options{Network: n.config.Network, Servers: s.Servers, Fingerprint: s.Fingerprint, SystemRoots: n.config.SystemRoots}
}

// stayConnected keeps a control connection. Streams go on without one.
func (n *node) stayConnected(ctx context.Context) error {
	var complained time.Time
	joined, wait := false, minRedial
	n.log.Info("connecting to the server", "at", n.dialOptions().Servers)
	for {
		conn, welcome, err := n.connect(ctx)
		if err == nil {
			began := time.Now()
			n.log.Info("joined", "as", welcome.Name, "server", conn.Server())
			err = n.converse(ctx, conn, welcome)
			if joined, complained = true, (time.Time{}); time.Since(began) > maxRedial {
				wait = minRedial
			}
		}
		switch {
		case ctx.Err() != nil:
			return nil
		case final(err, joined) || n.oneShot:
			return err
		case time.Since(complained) > complainEvery:
			complained = time.Now()
			n.log.Warn("no contact with the server; streams go on, and the peer keeps trying", "error", err)
		}
		if when.Sleep(ctx, wait/2+rand.N(wait/2)) != nil {
			return nil
		}
		wait = min(2*wait, maxRedial)
	}
}

// final reports whether trying again is pointless. A peer that has been running
// outlasts a captive portal, or a server that was restored from an old backup.
// Any peer waits for its clock to be set, as one without a battery is after it boots.
func final(err error, joined bool) bool {
	refusal, ok := errors.AsType[*protocol.Error](err)
	if !ok {
		return !joined && errors.Is(err, control.ErrFingerprint) && !outOfDate(err)
	}
	return refusal.Code == protocol.CodeRevoked || refusal.Code == protocol.CodeReplaced ||
		!joined && refusal.Code != protocol.CodeBusy
}

func (n *node) connect(ctx context.Context) (*control.Conn, *protocol.Welcome, error) {
	conn, err := control.Dial(ctx, n.dialOptions())
	if err != nil {
		return nil, nil, n.blameClock(err)
	}
	ctx, cancel := context.WithTimeout(ctx, welcomeWait)
	defer cancel()
	conn.Send(n.identity.hello())
	body, err := conn.Receive(ctx)
	switch m := body.(type) {
	case *protocol.Welcome:
		return conn, m, nil
	case *protocol.Error:
		err = fmt.Errorf("the server refused this peer: %w", m)
	case nil:
		err = fmt.Errorf("the server did not answer: %w", err)
	default:
		err = fmt.Errorf("the server answered with %T in place of a welcome", m)
	}
	conn.CloseNow()
	return nil, nil, err
}

// converse follows one connection to its end.
func (n *node) converse(ctx context.Context, conn *control.Conn, welcome *protocol.Welcome) error {
	n.attach(conn, welcome)
	var helpers sync.WaitGroup
	helpers.Go(func() { n.identity.welcomed(welcome, conn.Server()) })
	helpers.Go(func() { n.watchConnection(ctx, conn) })
	defer func() {
		n.mu.Lock()
		n.conn, n.profiled = nil, false
		n.announce()
		n.mu.Unlock()
		if ctx.Err() != nil {
			conn.Close()
		}
		conn.CloseNow()
		helpers.Wait()
	}()
	for {
		body, err := conn.Receive(ctx)
		if err == nil {
			err = n.handle(body)
		}
		if err != nil && !errors.Is(err, control.ErrMalformed) {
			return err
		}
	}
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
	for i := range n.untold {
		n.send(&n.untold[i])
	}
	if n.untold = nil; n.leaving {
		n.send(&protocol.Leave{})
	}
	n.mesh.Discover(welcome.STUN)
	n.announce()
}

// watchConnection pings the server when links fall silent. If this node's own
// address has changed, the connection is dead though TCP does not know.
func (n *node) watchConnection(ctx context.Context, conn *control.Conn) {
	rtt := time.Second
	for {
		began := time.Now()
		ping, cancel := context.WithTimeout(ctx, pingWait+4*rtt)
		took, err := conn.Ping(ping)
		cancel()
		if err != nil {
			if ctx.Err() == nil {
				conn.CloseNow()
			}
			return
		}
		rtt = min(rtt, took)
		n.mu.Lock()
		n.proved(began)
		n.mu.Unlock()
		select {
		case <-n.doubt:
		case <-conn.Done():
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
