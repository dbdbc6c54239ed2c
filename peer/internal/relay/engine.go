// Package relay is the shell around a peer's streams: it gives each flow.Flow a
// lock and a timer, hands it its datagrams, and lets players read from it.
//
//	sockets ─► Engine.Receive ─┐           ┌─► sockets
//	sources ─► Publication ────┼─► runner ─┼─► Reader ─► player
//	timer ─────────────────────┘           └─► Events ─► the node
//
// Whoever has a packet takes its stream's lock and carries it all the way out,
// so no packet waits for another goroutine, nor for another stream. The
// Engine's own lock guards only its tables, and is never taken under a stream's.
package relay

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"charms/internal/netio"
	"charms/peer/internal/envelope"
	"charms/peer/internal/flow"
	"charms/peer/internal/link"
	"charms/peer/internal/uplink"
	"charms/protocol"
)

// Standing and Link are what the Engine tells of a stream and of a session.
type (
	Standing = flow.Standing
	Link     = flow.Link
)

// Config sets up an Engine.
type Config struct {
	// Latency is the longest wait for a missing packet.
	Latency time.Duration
	// MaxHosts is the most hosts fed at once; 0 sets no limit.
	MaxHosts int
	// Uplink schedules what is sent. Without one, nothing waits.
	Uplink *uplink.Uplink
}

// Engine holds a peer's streams and links. It is safe for concurrent use.
type Engine struct {
	node   link.Node
	events eventQueue
	strain strain

	mu       sync.RWMutex
	self     protocol.NodeID
	streams  map[protocol.StreamName]*runner
	sessions map[protocol.SessionID]*runner
	leaving  bool
}

// New returns an Engine.
func New(config Config) *Engine {
	return &Engine{
		node:    link.Node{Latency: config.Latency, MaxHosts: config.MaxHosts, Uplink: cmp.Or(config.Uplink, uplink.New(time.Now()))},
		events:  eventQueue{waiting: make(chan struct{}, 1)},
		streams: map[protocol.StreamName]*runner{}, sessions: map[protocol.SessionID]*runner{},
	}
}

// Run waits until ctx ends, and then ends every stream, and with that its timer.
func (e *Engine) Run(ctx context.Context) {
	<-ctx.Done()
	for _, r := range e.runners() {
		e.end(r)
	}
}

// Receive takes datagrams from the network, and ignores those that no link's key opens.
func (e *Engine) Receive(batch []netio.Datagram) {
	for len(batch) > 0 {
		r, run := e.firstRun(batch)
		if r != nil {
			r.receive(batch[:run])
		}
		batch = batch[run:]
	}
}

// firstRun returns the stream of the first datagram, and how many in a row are of it.
func (e *Engine) firstRun(batch []netio.Datagram) (first *runner, run int) {
	e.mu.RLock()
	defer e.mu.RUnlock()
	for ; run < len(batch); run++ {
		id, _ := envelope.Session(batch[run].Data)
		if r := e.sessions[id]; run == 0 {
			first = r
		} else if r != first {
			break
		}
	}
	return first, run
}

func (e *Engine) runners() []*runner {
	e.mu.RLock()
	defer e.mu.RUnlock()
	return slices.SortedFunc(maps.Values(e.streams), func(a, b *runner) int { return cmp.Compare(a.name, b.name) })
}

func (e *Engine) stream(name protocol.StreamName) *runner {
	e.mu.RLock()
	defer e.mu.RUnlock()
	return e.streams[name]
}

// Standings describes every stream that the node holds, by name.
func (e *Engine) Standings() (all []Standing) {
	for _, r := range e.runners() {
		r.look(func(f *flow.Flow, now time.Time) {
			standing := f.Standing(now)
			standing.Viewers = r.viewers()
			all = append(all, standing)
		})
	}
	return all
}

// Load returns the number of hosts being fed, and the rate sent to them.
func (e *Engine) Load() (hosts int, rate protocol.Rate) {
	for _, r := range e.runners() {
		r.look(func(f *flow.Flow, _ time.Time) {
			fed, sent := f.Load()
			hosts, rate = hosts+fed, rate+sent
		})
	}
	return hosts, rate
}

// Overloaded reports whether the node has for some seconds been short of CPU.
// It is to be asked about once a second.
func (e *Engine) Overloaded() bool {
	overloaded := e.strain.judge(time.Now())
	e.node.Overloaded.Store(overloaded)
	return overloaded
}
