// Package recordings is the server's part in the past. It names recordings,
// knows who holds what, links hosts to holders, and sends out the timetable. No
// media passes through it, and its links are no part of the overlay's graph.
//
//	Holdings ─► register ─┬─► Recordings, to the nodes that may have them
//	                      ├─► the store, for the views and the next leader
//	Fetch ────► links ◄───┘
//
// Messages only change facts. One goroutine tells the nodes and the store.
package recordings

import (
	"context"
	"io"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"charms/nat"
	"charms/protocol"
	"charms/server/internal/live"
	"charms/server/internal/store"
)

const (
	// lookEvery is how soon a recording's end is noticed, and saveEvery how old the views may be.
	lookEvery, saveEvery = time.Second, 2 * time.Second
	// reloadEvery moves the timetable's window on.
	reloadEvery = 10 * time.Minute
	// storeWithin bounds a wait for the database.
	storeWithin = 5 * time.Second
)

// Store is what a Broker needs of a store.Store.
type Store interface {
	Upcoming(ctx context.Context, from, to time.Time) ([]store.Scheduled, error)
	Nodes(ctx context.Context) ([]store.Node, error)
	Prohibitions(ctx context.Context) ([]store.Prohibition, error)
	Recordings(ctx context.Context) ([]store.Recording, error)
	Holdings(ctx context.Context, id protocol.RecordingID) ([]store.Holding, error)
	SaveRecordings(ctx context.Context, changes store.RecordingChanges) error
}

// Conn is a node's control connection. Send does not block.
type Conn interface{ Send(protocol.Body) }

// Network tells how nodes can be joined. Contact and Verdict are called only
// from Handle, and none of the methods calls the Broker.
type Network interface {
	Contact(id protocol.NodeID) (live.Contact, bool)
	Verdict(a, b protocol.NodeID) nat.Verdict
	OpenTunnel(session protocol.SessionID, a, b protocol.NodeID)
	CloseTunnel(session protocol.SessionID)
}

// Broker is safe for concurrent use. Only Begin and Run wait for the database.
type Broker struct {
	store Store
	// random gives keys and session IDs, and must not fail.
	random io.Reader
	log    *slog.Logger
	wake   chan struct{}

	mu       sync.Mutex
	nodes    map[protocol.NodeID]*node
	register *register
	sessions map[protocol.SessionID]*session
	// programme is nil until it has been read, and reloadAt is when it is read again.
	programme *programme
	reloadAt  time.Time
	// untold are the nodes that may need a Timetable or the whole list.
	untold map[*node]bool
}

// node is a connected node that knows recordings.
type node struct {
	live.Member
	conn Conn
	// keeps is set by its first Holdings, and listed once it has had the whole list.
	keeps, listed bool
	// table is a hash of the last Timetable that it was sent, or 0.
	table    uint64
	sessions map[*session]bool
	failures map[protocol.NodeID]failure
}

func (n *node) allows(stream protocol.StreamName) bool {
	return !n.Revoked && (len(n.Streams) == 0 || slices.Contains(n.Streams, stream))
}

// New returns a Broker, on which Begin must be called first.
func New(st Store, random io.Reader, log *slog.Logger) *Broker {
	return &Broker{store: st, random: random, log: log, wake: make(chan struct{}, 1)}
}

// Begin starts a term, with no node connected and with what the last leader knew.
func (b *Broker) Begin(ctx context.Context) {
	r := newRegister()
	bounded, cancel := context.WithTimeout(ctx, storeWithin)
	defer cancel()
	if err := r.load(bounded, b.store); err != nil && ctx.Err() == nil {
		b.log.Warn("the list of recordings cannot be read, so it is made anew from what peers tell", "cause", err)
	}
	b.mu.Lock()
	b.nodes, b.sessions, b.untold = map[protocol.NodeID]*node{}, map[protocol.SessionID]*session{}, map[*node]bool{}
	b.register, b.programme, b.reloadAt = r, nil, time.Time{}
	b.mu.Unlock()
	b.reload(ctx)
}

// Run works until the term ends with ctx.
func (b *Broker) Run(ctx context.Context) {
	var saver sync.WaitGroup
	defer saver.Wait()
	saver.Go(func() { b.keepStored(ctx) })
	ticker := time.NewTicker(lookEvery)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			b.tellChanges(time.Now())
		case <-b.wake:
		}
		for ctx.Err() == nil && b.tellOne() {
		}
	}
}

// keepStored does all that waits for the database.
func (b *Broker) keepStored(ctx context.Context) {
	ticker := time.NewTicker(lookEvery)
	defer ticker.Stop()
	var saved time.Time
	for {
		select {
		case <-ctx.Done():
			return
		case now := <-ticker.C:
			if b.reload(ctx); now.Sub(saved) >= saveEvery {
				saved = now
				b.save(ctx)
			}
		}
	}
}

// save tries again later what fails. The mirror logs a database that is in trouble.
func (b *Broker) save(ctx context.Context) {
	b.mu.Lock()
	keys := b.register.unsaved
	changes := b.register.changes()
	b.register.unsaved = map[rowKey]bool{}
	b.mu.Unlock()
	if len(keys) > 0 && b.store.SaveRecordings(ctx, changes) != nil {
		b.mu.Lock()
		defer b.mu.Unlock()
		maps.Copy(b.register.unsaved, keys)
	}
}

// greet has a node told what it does not know yet.
func (b *Broker) greet(n *node) {
	b.untold[n] = true
	select {
	case b.wake <- struct{}{}:
	default:
	}
}

// Connect takes a node that has been welcomed and has FeatureRecordings.
func (b *Broker) Connect(member live.Member, conn Conn) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if old := b.nodes[member.ID]; old != nil {
		b.remove(old)
	}
	n := &node{Member: member, conn: conn, sessions: map[*session]bool{}, failures: map[protocol.NodeID]failure{}}
	b.nodes[member.ID] = n
	b.greet(n)
}

// Disconnect takes the end of any control connection.
func (b *Broker) Disconnect(id protocol.NodeID, conn Conn) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if n := b.nodes[id]; n != nil && n.conn == conn {
		b.remove(n)
	}
}

func (b *Broker) remove(n *node) {
	for s := range n.sessions {
		b.close(s, n, n.Name+" has lost its connection to the server")
	}
	delete(b.nodes, n.ID)
	delete(b.untold, n)
	b.register.left(n.ID, time.Now())
}

// NodeChanged takes a node's new name or rights.
func (b *Broker) NodeChanged(member live.Member) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if member.Revoked && b.register != nil {
		b.register.forgetNode(member.ID)
	}
	n := b.nodes[member.ID]
	if n == nil {
		return
	}
	n.Member, n.listed = member, false
	for s := range n.sessions {
		if !n.allows(s.record.Stream) || n.Drained && s.holder == n {
			b.close(s, nil, "an admin has changed what "+n.Name+" may do")
		}
	}
	b.greet(n)
}

// ScheduleChanged has the events and the prohibitions read again.
func (b *Broker) ScheduleChanged() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.reloadAt = time.Time{}
}

// Handle takes a node's message, and reports whether it was about the past.
func (b *Broker) Handle(id protocol.NodeID, body protocol.Body, network Network) bool {
	switch body.(type) {
	case *protocol.Clock, *protocol.Holdings, *protocol.Fetch, *protocol.Primed, *protocol.Close:
	default:
		return false
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	n, now := b.nodes[id], time.Now()
	if n == nil {
		return false
	}
	switch m := body.(type) {
	case *protocol.Clock:
		n.conn.Send(&protocol.Clock{Asked: m.Asked, Now: protocol.InstantOf(now)})
	case *protocol.Holdings:
		b.holdings(n, m, now)
	case *protocol.Fetch:
		b.fetch(n, m, network, now)
	case *protocol.Primed:
		return b.primed(n, m.Session)
	case *protocol.Close:
		return b.closed(n, m, now)
	}
	return true
}
