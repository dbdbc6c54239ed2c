// Package viewers lets a browser watch with nothing installed. It serves the
// page, checks the link, has the planner place the browser as a leaf, and
// carries the signalling between the browser and its peers.
//
//	page ◄─ signalling ─► visit ─┬─► planner: SetLeaf … ─► Placed
//	                             └─► peers: Viewer … ────► Handle
//	page ◄═ media, where no peer connects ═► pipe ◄═► the last resort
//
// Each visit is one goroutine. The overlay calls in under its own lock, so
// Placed and Handle only leave word for that goroutine.
package viewers

import (
	"context"
	"net/http"
	"net/netip"
	"sync"
	"time"

	"charms/internal/when"
	"charms/protocol"
	"charms/server/internal/guard"
	"charms/server/internal/live"
	"charms/server/internal/store"
)

const (
	// A school may have a thousand tablets behind one address, each with two connections.
	maxPerAddress, maxConnections = 2_000, 20_000
	// reviewEvery is how soon a revoked link, a new programme or a new count is noticed.
	reviewEvery = time.Second
)

// Overlay is the planner, and the way to the peers. Its methods return promptly.
type Overlay interface {
	Snapshot() *live.Picture
	SetLeaf(live.Leaf)
	RemoveLeaf(live.LeafID)
	// LeafFailed says that a leaf cannot reach a node, and LeafSwitched that it has made its backup its main.
	LeafFailed(live.LeafID, protocol.NodeID)
	LeafSwitched(live.LeafID, protocol.NodeID)
	Send(protocol.NodeID, protocol.Body)
}

// Config sets up a Service.
type Config struct {
	Store *store.Store
	// WatchingIsOpen reports whether a browser may watch without a link.
	WatchingIsOpen func(context.Context) (bool, error)
	// STUN returns this server's STUN addresses.
	STUN func() []netip.AddrPort
}

// Service serves browsers while Run runs, and sends them to another server otherwise.
type Service struct {
	config    Config
	seats     guard.Seats
	access    access
	programme programme

	mu                       sync.Mutex
	term                     *term // nil while this server stands by
	lastLeaf                 live.LeafID
	visits                   map[live.LeafID]*visit
	sessions                 map[protocol.SessionID]*link
	pageTickets, peerTickets map[protocol.Secret]*pipe
}

// term is one Run.
type term struct {
	ctx     context.Context
	overlay Overlay
	workers sync.WaitGroup
}

// New returns a Service that stands by.
func New(config Config) *Service {
	return &Service{
		config: config, seats: guard.Seats{PerAddress: maxPerAddress, Total: maxConnections},
		access:    access{store: config.Store, open: config.WatchingIsOpen, grants: map[protocol.Secret]*grant{}},
		programme: programme{store: config.Store},
		visits:    map[live.LeafID]*visit{}, sessions: map[protocol.SessionID]*link{},
		pageTickets: map[protocol.Secret]*pipe{}, peerTickets: map[protocol.Secret]*pipe{},
	}
}

// Run serves browsers until ctx ends. Their peers are not told of that end, and play on.
func (s *Service) Run(ctx context.Context, overlay Overlay) {
	t := &term{ctx: ctx, overlay: overlay}
	s.mu.Lock()
	s.term = t
	s.mu.Unlock()
	t.workers.Go(func() { s.keepCounts(ctx) })
	for when.Sleep(ctx, reviewEvery) == nil {
		s.access.review(ctx)
	}
	s.mu.Lock()
	s.term = nil
	s.mu.Unlock()
	t.workers.Wait()
}

// enter counts one more worker of the term, or returns nil if there is none.
func (s *Service) enter() *term {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.term != nil {
		s.term.workers.Add(1)
	}
	return s.term
}

// seated bounds the requests that last.
func (s *Service) seated(serve http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		from := guard.Remote(r.RemoteAddr)
		if !s.seats.Take(from) {
			http.Error(w, "Too many browsers are watching. Try again shortly.", http.StatusServiceUnavailable)
			return
		}
		defer s.seats.Leave(from)
		serve(w, r)
	}
}

// Placed takes the planner's choice for a leaf. It never blocks.
func (s *Service) Placed(id live.LeafID, placement live.Placement) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if v := s.visits[id]; v != nil {
		select {
		case <-v.placements: // only the latest counts
		default:
		}
		v.placements <- placement
	}
}

// Handle takes a node's ViewerAnswer or ViewerEnd. It never blocks.
func (s *Service) Handle(from protocol.NodeID, body protocol.Body) {
	var session protocol.SessionID
	var word fromPeer
	switch m := body.(type) {
	case *protocol.ViewerAnswer:
		session, word.answer = m.Session, &m.Answer
	case *protocol.ViewerEnd:
		session = m.Session
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if word.link = s.sessions[session]; word.link != nil && word.link.node == from {
		select {
		case word.link.visit.fromPeers <- word:
		default: // the browser gives the link up by itself
		}
	}
}
