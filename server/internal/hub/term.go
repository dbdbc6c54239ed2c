package hub

import (
	"context"
	"sync"
	"time"

	"charms/internal/contain"
	"charms/internal/control"
	"charms/protocol"
	"charms/server/internal/live"
	"charms/server/internal/overlay"
)

const (
	// A picture is made under the lock, so that of a crowd is reused for a
	// while: half a second at 10,000 nodes.
	reusePerNode = 50 * time.Microsecond
	reuseAbove   = 200
	// pingWithin ends the wait for an answer. Any later message shows life as well.
	pingWithin = 15 * time.Second
)

// term is one spell of leading. It is the overlay's Output.
type term struct {
	hub     *Hub
	ctx     context.Context
	workers sync.WaitGroup
	tunnels switchboard
	// firstVersion keeps its pictures' versions apart from those of other terms.
	firstVersion uint64

	// mu guards the rest. Nothing blocks while it is held.
	mu      sync.Mutex
	overlay *overlay.Overlay
	clients map[protocol.NodeID]*control.Conn
	// pinged holds the connections that owe an answer.
	pinged  map[*control.Conn]bool
	passes  passes
	timer   *time.Timer
	timerAt time.Time
	picture *live.Picture
}

func newTerm(ctx context.Context, h *Hub, members []live.Member) *term {
	t := &term{
		hub: h, ctx: ctx, firstVersion: h.terms.Add(1) << 48,
		clients: map[protocol.NodeID]*control.Conn{}, pinged: map[*control.Conn]bool{}, timer: time.NewTimer(0),
	}
	t.overlay = overlay.New(time.Now(), h.config.Overlay, members, t)
	return t
}

// run gives the overlay the time until the term ends, and then waits for its connections.
func (t *term) run() {
	defer t.timer.Stop()
	for t.ctx.Err() == nil {
		select {
		case <-t.timer.C:
			t.do(func(time.Time) { t.timerAt = time.Time{} })
		case <-t.ctx.Done():
		}
	}
	t.mu.Lock() // whoever has entered is counted after this
	t.picture = nil
	t.mu.Unlock()
	t.workers.Wait()
}

// enter counts one more worker, unless the term is over.
func (t *term) enter() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.ctx.Err() != nil {
		return false
	}
	t.workers.Add(1)
	return true
}

// do gives the overlay an event, and has it decide. Once the term is over it does nothing.
func (t *term) do(event func(now time.Time)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.ctx.Err() != nil {
		return
	}
	defer contain.Shared(t.overlay.Check)
	now := time.Now()
	event(now)
	if next := t.overlay.Settle(now); t.timerAt.IsZero() || next.Before(t.timerAt) {
		t.timerAt = next
		t.timer.Reset(next.Sub(now))
	}
}

func (t *term) snapshot() *live.Picture {
	t.mu.Lock()
	defer t.mu.Unlock()
	now, version, p := time.Now(), t.firstVersion+t.overlay.Version(), t.picture
	switch {
	case p != nil && p.Version == version:
		same := *p
		same.At = now
		return &same
	case p != nil && len(p.Nodes) > reuseAbove && now.Sub(p.At) < time.Duration(len(p.Nodes))*reusePerNode:
		return p
	}
	t.picture = t.overlay.Picture(now)
	t.picture.Version = version
	return t.picture
}

// Send implements overlay.Output.
func (t *term) Send(to protocol.NodeID, body protocol.Body) {
	if conn := t.clients[to]; conn != nil {
		conn.Send(body)
	}
}

// Ping implements overlay.Output. A connection has one ping under way at a time.
func (t *term) Ping(node protocol.NodeID) {
	conn := t.clients[node]
	if conn == nil || t.pinged[conn] {
		return
	}
	t.pinged[conn] = true
	t.workers.Go(func() {
		ctx, cancel := context.WithTimeout(t.ctx, pingWithin)
		defer cancel()
		_, err := conn.Ping(ctx)
		t.do(func(now time.Time) {
			delete(t.pinged, conn)
			if err == nil && t.clients[node] == conn {
				t.overlay.Alive(now, node)
			}
		})
	})
}

// Expel implements overlay.Output.
func (t *term) Expel(node protocol.NodeID, why *protocol.Error) {
	if conn := t.clients[node]; conn != nil {
		delete(t.clients, node)
		conn.Send(why)
		t.workers.Go(conn.Close)
	}
}

// OpenTunnel implements overlay.Output.
func (t *term) OpenTunnel(session protocol.SessionID, a, b protocol.NodeID) {
	t.tunnels.open(session, a, b)
}

// CloseTunnel implements overlay.Output.
func (t *term) CloseTunnel(session protocol.SessionID) { t.tunnels.close(session) }

// AdmitProbe implements overlay.Output.
func (t *term) AdmitProbe(grant *protocol.MeasureGrant) {
	t.hub.config.Probes.Admit(grant.Ticket, time.Now().Add(grant.Valid))
}
