package hub

import (
	"net/http"
	"net/netip"
	"sync"

	"charms/internal/control"
	"charms/protocol"
)

// switchboard passes tunnel frames between the two ends of a session, and
// nobody else. It has a lock of its own, so that media never waits for a match.
type switchboard struct {
	mu      sync.RWMutex
	routes  map[protocol.SessionID][2]protocol.NodeID
	tunnels map[protocol.NodeID]*control.Tunnel
}

// ServeTunnel serves control.TunnelPath, and returns when the tunnel has ended.
func (h *Hub) ServeTunnel(w http.ResponseWriter, r *http.Request) {
	h.serve(w, r, func(t *term, from netip.Addr) {
		member, refusal := t.admit(protocol.Hello{Cookie: control.TunnelCookie(r)}, from)
		if refusal != nil {
			h.refused.Add(1)
			status := http.StatusUnauthorized
			if refusal.Code == protocol.CodeBusy {
				status = http.StatusServiceUnavailable
			}
			turnAway(w, status, "the tunnel needs a node's cookie")
			return
		}
		tunnel, err := control.AcceptTunnel(w, r, member.Role)
		if err != nil {
			return
		}
		t.tunnels.plug(member.ID, tunnel)
		defer t.tunnels.unplug(member.ID, tunnel)
		for {
			session, datagram, err := tunnel.Receive(t.ctx)
			if err != nil {
				return
			}
			if other := t.tunnels.otherEnd(session, member.ID); other != nil {
				other.Send(session, datagram)
				h.tunnelled.Add(uint64(len(datagram)))
			}
		}
	})
}

func (b *switchboard) otherEnd(session protocol.SessionID, from protocol.NodeID) *control.Tunnel {
	b.mu.RLock()
	defer b.mu.RUnlock()
	switch ends := b.routes[session]; from {
	case ends[0]:
		return b.tunnels[ends[1]]
	case ends[1]:
		return b.tunnels[ends[0]]
	}
	return nil
}

func (b *switchboard) open(session protocol.SessionID, one, other protocol.NodeID) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.routes == nil {
		b.routes = map[protocol.SessionID][2]protocol.NodeID{}
	}
	b.routes[session] = [2]protocol.NodeID{one, other}
}

func (b *switchboard) close(session protocol.SessionID) {
	b.mu.Lock()
	defer b.mu.Unlock()
	delete(b.routes, session)
}

// plug makes a tunnel the node's only one.
func (b *switchboard) plug(node protocol.NodeID, tunnel *control.Tunnel) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if old := b.tunnels[node]; old != nil {
		old.CloseNow()
	}
	if b.tunnels == nil {
		b.tunnels = map[protocol.NodeID]*control.Tunnel{}
	}
	b.tunnels[node] = tunnel
}

func (b *switchboard) unplug(node protocol.NodeID, tunnel *control.Tunnel) {
	tunnel.Close()
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.tunnels[node] == tunnel {
		delete(b.tunnels, node)
	}
}

func (b *switchboard) expel(node protocol.NodeID) {
	b.mu.RLock()
	defer b.mu.RUnlock()
	if tunnel := b.tunnels[node]; tunnel != nil {
		tunnel.CloseNow()
	}
}
