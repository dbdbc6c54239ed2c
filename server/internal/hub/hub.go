// Package hub connects peers to the overlay. It admits control connections,
// feeds their messages and the time to the state machine, delivers what that
// decides, and switches tunnel frames.
//
//	control connection ─► admit ─► rate limit ─┐
//	admin, portal ─────────────────────────────┼─► overlay ─► each node's queue
//	timer ─────────────────────────────────────┘      └─────► tunnel routes
//
// All of this lives for one term: a spell in which this server leads.
package hub

import (
	"context"
	"log/slog"
	"maps"
	"net/http"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"charms/bwprobe"
	"charms/internal/when"
	"charms/protocol"
	"charms/server/internal/guard"
	"charms/server/internal/live"
	"charms/server/internal/overlay"
	"charms/server/internal/recordings"
	"charms/server/internal/store"
)

// A school has up to 500 nodes behind one address, each with a control
// connection, perhaps a tunnel, and perhaps a dead one of each that is not yet noticed.
const (
	maxPerAddress  = 2_500
	maxConnections = 60_000
	// The same bounds for connections that have not said Hello yet.
	maxStrangersPerAddress = 600
	maxStrangers           = 12_000
)

// Config sets up a Hub.
type Config struct {
	Overlay overlay.Config
	// Join admits the sender of a Hello, as store.Store.Join does.
	Join func(ctx context.Context, hello protocol.Hello, from netip.Addr) (store.Node, protocol.Secret, error)
	// Directions gives a node's Welcome its Servers and STUN. beside is the
	// address at which a node on this machine connected, and is not valid for others.
	Directions func(beside netip.Addr) (servers []string, stun []netip.AddrPort)
	// Proven returns those of a Profile's proofs that are true. If it is nil, none is.
	Proven func([]protocol.Proof) []protocol.Proof
	// Viewers and Past may be nil.
	Viewers Viewers
	Past    *recordings.Broker
	Probes  *bwprobe.Server
	Log     *slog.Logger
}

// Hub serves peers while Lead runs, and turns them away otherwise. It is a live.Overlay.
type Hub struct {
	config Config
	term   atomic.Pointer[term]
	terms  atomic.Uint64

	connections, strangers guard.Seats
	guesses                guard.Guesses

	refused, tunnelled atomic.Uint64
	// complain keeps a crowd that cannot join from filling the log.
	complain rate.Sometimes
}

// New returns a Hub that stands by.
func New(config Config) *Hub {
	return &Hub{
		config:      config,
		complain:    rate.Sometimes{Interval: 10 * time.Second},
		connections: guard.Seats{PerAddress: maxPerAddress, Total: maxConnections},
		strangers:   guard.Seats{PerAddress: maxStrangersPerAddress, Total: maxStrangers},
	}
}

// Lead begins a term, and returns a function that waits for its end. When ctx
// ends, every connection is dropped without a word, so that peers keep their
// sessions and take them to the next leader.
func (h *Hub) Lead(ctx context.Context, members []live.Member, endings []live.Ending) (wait func()) {
	t := newTerm(ctx, h, members)
	t.overlay.RestoreEndings(endings)
	h.term.Store(t)
	done := make(chan struct{})
	go func() {
		defer close(done)
		t.run()
		h.term.CompareAndSwap(t, nil)
	}()
	return func() { <-done }
}

// Leading reports whether a term is under way.
func (h *Hub) Leading() bool {
	t := h.term.Load()
	return t != nil && t.ctx.Err() == nil
}

// Regreet has every node connect again, one after another, so that each gets a
// new Welcome. Their sessions are not affected. It returns when all have been told.
func (h *Hub) Regreet() {
	const gap = 5 * time.Millisecond // 200 handshakes a second leave time for matching
	t := h.term.Load()
	if t == nil {
		return
	}
	t.mu.Lock()
	conns := slices.Collect(maps.Values(t.clients))
	t.mu.Unlock()
	for _, conn := range conns {
		if when.Sleep(t.ctx, gap) != nil {
			return
		}
		conn.CloseNow()
	}
}

// Refused counts the connections that were turned away or cut off.
func (h *Hub) Refused() uint64 { return h.refused.Load() }

// Tunnelled counts the bytes that were switched between tunnels.
func (h *Hub) Tunnelled() uint64 { return h.tunnelled.Load() }

// serve runs a peer's request within the current term and the limits of its address.
func (h *Hub) serve(w http.ResponseWriter, r *http.Request, handle func(t *term, from netip.Addr)) {
	t, from := h.term.Load(), guard.Remote(r.RemoteAddr)
	if t == nil || !t.enter() {
		turnAway(w, http.StatusServiceUnavailable, "this server stands by")
		return
	}
	defer t.workers.Done()
	if !h.connections.Take(from) {
		h.refused.Add(1)
		turnAway(w, http.StatusServiceUnavailable, "too many connections")
		return
	}
	defer h.connections.Leave(from)
	handle(t, from)
}

func turnAway(w http.ResponseWriter, status int, reason string) {
	w.Header().Set("Connection", "close")
	http.Error(w, reason, status)
}

// Snapshot implements live.Overlay.
func (h *Hub) Snapshot() *live.Picture {
	if t := h.term.Load(); t != nil && t.ctx.Err() == nil {
		return t.snapshot()
	}
	return &live.Picture{At: time.Now()}
}

// NodeChanged implements live.Overlay.
func (h *Hub) NodeChanged(member live.Member) {
	h.do(func(o *overlay.Overlay, now time.Time) { o.NodeChanged(now, member) })
	if h.config.Past != nil {
		h.config.Past.NodeChanged(member)
	}
	if t := h.term.Load(); t != nil && member.Revoked {
		t.tunnels.expel(member.ID)
	}
}

// EndStream implements live.Overlay.
func (h *Hub) EndStream(name protocol.StreamName) (known bool) {
	h.do(func(o *overlay.Overlay, now time.Time) { known = o.EndStream(now, name) })
	return known
}

// ResumeStream implements live.Overlay.
func (h *Hub) ResumeStream(name protocol.StreamName) (ended bool) {
	h.do(func(o *overlay.Overlay, now time.Time) { ended = o.ResumeStream(now, name) })
	return ended
}

// ScheduleChanged implements live.Overlay.
func (h *Hub) ScheduleChanged(events []live.Booking) {
	h.do(func(o *overlay.Overlay, now time.Time) { o.ScheduleChanged(now, events) })
	if h.config.Past != nil {
		h.config.Past.ScheduleChanged()
	}
}

func (h *Hub) do(event func(o *overlay.Overlay, now time.Time)) {
	if t := h.term.Load(); t != nil {
		t.do(func(now time.Time) { event(t.overlay, now) })
	}
}
